//! Several replicas write one user.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use futures_util::future::join_all;
use tokio::sync::Notify;
use tower_keycloak_tests::{eventually, on_every_keycloak, serve, settle};

use super::*;

on_every_keycloak!(
    a_write_that_lands_after_its_replica_died_costs_no_change,
    busy_replicas_lose_no_change,
    each_replica_hears_its_own_refusal,
);

const ADA: &str = "ada@x.test";

/// A proxy that holds the first `PUT` up, and delivers it even if its sender has gone.
#[derive(Default)]
struct SlowPut {
    is_spent: AtomicBool,
    reached: Notify,
    resumed: Notify,
    landed: Notify,
}

impl SlowPut {
    async fn replica(self: &Arc<Self>, world: &World) -> Accounts {
        let slow = self.clone();
        let forward = async move |request: Request| {
            let (head, body) = request.into_parts();
            let is_held = head.method == "PUT" && !slow.is_spent.swap(true, Ordering::Relaxed);
            let request = Request::from_parts(head, to_bytes(body, usize::MAX).await.unwrap());
            let call = tokio::spawn(async move {
                if is_held {
                    slow.reached.notify_one();
                    slow.resumed.notified().await;
                }
                let reply = tower_keycloak_tests::client()
                    .execute(request.try_into().unwrap())
                    .await;
                if is_held {
                    slow.landed.notify_one();
                }
                axum::http::Response::from(reply.unwrap()).map(Body::new)
            });
            call.await.unwrap()
        };
        let proxy = reqwest::Proxy::all(serve(Router::new().fallback(forward)).await).unwrap();
        let client = reqwest::Client::builder().proxy(proxy).build().unwrap();
        let config = world.realm.config("api").http_client(client);
        World::builder_on(&config, world.store.clone())
            .build()
            .unwrap()
    }
}

async fn with_ada(keycloak: &Keycloak) -> (World, Account) {
    let world = World::new(keycloak).await;
    register(ADA, NEW_PASSWORD)
        .to(&router(&world.accounts()))
        .await
        .expect(200);
    let ada = world.row(ADA).await;
    (world, ada)
}

async fn assert_both_have(world: &World, name: &str, value: &str) {
    let (row, user) = (world.row(ADA).await, world.user(ADA).await.unwrap());
    assert_eq!(
        (row.field(name), user.attribute(name)),
        (Some(value), Some(value)),
        "{name}"
    );
}

async fn a_write_that_lands_after_its_replica_died_costs_no_change(keycloak: Keycloak) {
    let (world, ada) = with_ada(&keycloak).await;
    let slow = Arc::<SlowPut>::default();
    let dying = slow.replica(&world).await;
    tokio::select! {
        _ = dying.update_profile(ada.id, [("city", "Oslo")], Writer::User) => panic!("it was not held up"),
        () = slow.reached.notified() => {}
    }
    // For this one, the lease has run out.
    let later = world
        .realm
        .config("api")
        .clock(|| SystemTime::now() + Duration::from_secs(60));
    let next = World::builder_on(&later, world.store.clone())
        .build()
        .unwrap();
    let changes = [("city", "Rome"), ("zip_code", "1")];
    next.update_profile(ada.id, changes, Writer::User)
        .await
        .unwrap();

    slow.resumed.notify_one();
    slow.landed.notified().await;
    world.accounts().sync_all(|_, _| {}).await.unwrap();
    for (name, value) in changes {
        assert_both_have(&world, name, value).await;
    }
}

async fn busy_replicas_lose_no_change(keycloak: Keycloak) {
    let (world, ada) = with_ada(&keycloak).await;
    let writers = ["city", "zip_code", "country", "address"].map(|name| (name, world.accounts()));
    let reader = world.accounts();
    for round in 0..8 {
        let value = format!("round {round}");
        let writes = writers
            .iter()
            .map(|(name, replica)| replica.update_profile(ada.id, [(name, &value)], Writer::User));
        let (written, synced) = tokio::join!(join_all(writes), reader.sync_all(|_, _| {}));
        assert_eq!(synced.unwrap().failed, 0);
        for ((name, _), written) in writers.iter().zip(written) {
            written.unwrap();
            assert_both_have(&world, name, &value).await;
        }
    }
}

async fn each_replica_hears_its_own_refusal(keycloak: Keycloak) {
    let (world, ada) = with_ada(&keycloak).await;
    let slow = Arc::<SlowPut>::default();
    let (one, two) = (slow.replica(&world).await, world.accounts());
    let bad = async {
        slow.reached.notified().await;
        let change = [("email", "bob@example.test")];
        let before = world.reread(&ada).await.version;
        let resume = async {
            eventually("it is stored", async || {
                world.reread(&ada).await.version > before
            })
            .await;
            slow.resumed.notify_one();
        };
        tokio::join!(two.update_profile(ada.id, change, Writer::User), resume).0
    };
    let (good, bad) = tokio::join!(
        one.update_profile(ada.id, [("city", "Oslo")], Writer::User),
        bad
    );
    good.unwrap();
    assert_eq!(bad.unwrap_err().status(), 409);
    assert_both_have(&world, "city", "Oslo").await;
}

#[tokio::test]
async fn a_replica_waits_for_the_lease_and_then_delivers() {
    let (world, ada) = with_ada(&Keycloak::mock().await).await;
    let slow = Arc::<SlowPut>::default();
    let one = slow.replica(&world).await;
    let second = async {
        slow.reached.notified().await;
        // Its clock stands still, so the lease cannot run out for it.
        let now = SystemTime::now();
        let config = world.realm.config("api").clock(move || now);
        let two = World::builder_on(&config, world.store.clone());
        let two = two.build().unwrap();
        let resume = async {
            eventually("it is stored", async || {
                world.reread(&ada).await.field("zip_code").is_some()
            })
            .await;
            settle().await;
            assert_eq!(world.user(ADA).await.unwrap().attribute("zip_code"), None);
            slow.resumed.notify_one();
        };
        let change = two.update_profile(ada.id, [("zip_code", "1")], Writer::User);
        tokio::join!(change, resume).0
    };
    let first = one.update_profile(ada.id, [("city", "Oslo")], Writer::User);
    let (first, second) = tokio::join!(first, second);
    assert!(first.is_ok() && !second.unwrap().needs_sync);
    assert_both_have(&world, "zip_code", "1").await;
}
