//! The time from asking Keycloak to end access until two replicas both refuse.

use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use serde_json::json;
use tower_keycloak::revocation::{
    BackchannelLogout, EventPoller, FeedHandle, RedisSharing, RevocationList,
};
use tower_keycloak::{AuthLayer, Redis, Validator};
use tower_keycloak_tests::{Call, Keycloak, Realm, RedisServer, claims_of, serve};

const ROUNDS: u32 = 21;

/// Shares nothing with the other but the two servers.
struct Replica {
    url: String,
    _sources: [FeedHandle; 2],
}

async fn replica(realm: &Realm, redis: &RedisServer) -> Replica {
    let list = RevocationList::new();
    let config = realm.config("api").revocations(list.clone());
    let validator = Validator::new(&config).unwrap();
    let sources = [
        EventPoller::new(&config).unwrap().spawn(),
        RedisSharing::new(&Redis::new(&redis.url()).unwrap(), &list).spawn(),
    ];
    let router = Router::new()
        .route("/", get("ok").layer(AuthLayer::new(validator.clone())))
        .route(
            "/logout",
            BackchannelLogout::new(&validator)
                .unwrap()
                .clients(["web"])
                .route(),
        );
    Replica {
        url: serve(router).await,
        _sources: sources,
    }
}

async fn until_refused(replicas: &[Replica], token: &str, end_access: impl Future) -> Duration {
    let status =
        async |replica: &Replica| Call::get(&replica.url).bearer(token).send().await.status;
    for replica in replicas {
        assert_eq!(status(replica).await, 200);
    }
    let start = Instant::now();
    let watch = async {
        for replica in replicas {
            while status(replica).await != 401 {
                assert!(
                    start.elapsed() < Duration::from_secs(30),
                    "the token was never refused"
                );
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
        start.elapsed()
    };
    tokio::join!(watch, end_access).0
}

pub async fn run(keycloak: &Keycloak) {
    let realm = keycloak
        .import(include_str!("../../examples/revocation/realm.json"), |_| {})
        .await;
    let redis = RedisServer::start().await;
    let replicas = [replica(&realm, &redis).await, replica(&realm, &redis).await];
    realm
        .post_logouts_to("web", &format!("{}/logout", replicas[0].url))
        .await;

    let (mut logouts, mut disablings) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let tokens = realm.login("web", "carol").await;
        logouts.push(
            until_refused(
                &replicas,
                &tokens.access_token,
                realm.logout("web", &tokens),
            )
            .await,
        );

        let token = realm.login("web", "carol").await.access_token;
        let user = format!("/users/{}", claims_of(&token)["sub"].as_str().unwrap());
        let set_enabled = async |enabled| {
            realm
                .admin("PUT", &user, Some(json!({"enabled": enabled})))
                .await
                .expect(204)
        };
        // Spreads the rounds over the pollers' interval.
        tokio::time::sleep(Duration::from_secs(1) * round / ROUNDS).await;
        disablings.push(until_refused(&replicas, &token, set_enabled(false)).await);
        set_enabled(true).await;
    }
    println!("\nuntil both replicas refuse, in {ROUNDS} rounds");
    for (name, mut times) in [("logout", logouts), ("disabling", disablings)] {
        times.sort();
        println!(
            "  {name:10} median {:4} ms, longest {:4} ms",
            times[times.len() / 2].as_millis(),
            times[times.len() - 1].as_millis()
        );
    }
}
