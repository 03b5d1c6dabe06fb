//! What every store must do.

use futures_util::future::join_all;
use tower_keycloak_core::internal::store::{StoredRevocation, Subscription, Update};
use tower_keycloak_testkit::{FakeRealm, conformance};
use tower_keycloak_tests::{PATIENCE, eventually};

use super::{HOUR, Replica, Servers, on_every_store};

on_every_store!(
    conforms,
    revocations_reach_every_replica_and_survive_a_flush
);

pub async fn conforms(servers: Servers) {
    // On a database, these race to create the tables.
    let stores = [(); 3].map(|()| servers.connect());
    for outcome in join_all(stores.iter().map(|store| store.check())).await {
        outcome.unwrap();
    }
    let [store, other, _] = &stores;
    tokio::join!(
        conformance::session_store(store),
        conformance::replay_store(other),
        counts_attempts(&servers),
        keeps_revocations(&servers),
    );
}

async fn counts_attempts(servers: &Servers) {
    let store = servers.connect();
    let count = async |key, cost, tolerance| {
        let counted = store.backend().count_attempt(key, cost, tolerance);
        counted.await.unwrap()
    };
    let waits = join_all((0..20).map(|_| count("a", HOUR, HOUR * 4))).await;
    assert_eq!(waits.iter().filter(|wait| wait.is_none()).count(), 5);
    for wait in waits.into_iter().flatten() {
        assert!(HOUR / 2 < wait && wait <= HOUR, "{wait:?}");
    }
    let brief = HOUR / 36_000;
    assert_eq!(count("b", brief, brief / 100).await, None);
    tokio::time::sleep(brief * 2).await;
    assert_eq!(count("b", brief, brief / 100).await, None);
}

fn record(text: &str, expires_at: u64) -> StoredRevocation {
    let json = serde_json::json!({"expires_at": expires_at, "text": text}).to_string();
    StoredRevocation { json, expires_at }
}

async fn read_all(subscription: &mut dyn Subscription) -> Vec<String> {
    let mut all = Vec::new();
    loop {
        match subscription.next().await.unwrap() {
            Update::Revocations(more) => all.extend(more),
            Update::CaughtUp => break,
            Update::Lost => panic!("nothing was lost"),
        }
    }
    all.sort();
    all.into_iter().flat_map(String::from_utf8).collect()
}

async fn keeps_revocations(servers: &Servers) {
    let store = servers.connect();
    let store = store.backend();
    let odd = format!("'\"\\ $1 \0 \u{1f511} {}", "long ".repeat(5000));
    let records = [record("a", 100), record(&odd, 300), record("c", u64::MAX)];
    let (first, second) = records.split_at(2);
    for _ in 0..2 {
        store.save_revocations(1, first, 99).await.unwrap();
        store.save_revocations(2, second, 99).await.unwrap();
    }
    let stored = async |formats| read_all(&mut *store.subscribe(formats).await.unwrap()).await;
    let [brief, odd, newer] = records.each_ref().map(|record| &*record.json);
    assert_eq!(stored(&[1, 2]).await, [brief, newer, odd]);
    assert_eq!(stored(&[1]).await, [brief, odd], "formats are kept apart");
    store.save_revocations(1, &first[1..], 100).await.unwrap();
    assert_eq!(stored(&[1]).await, [odd], "an expired record is dropped");

    let mut subscription = store.subscribe(&[1, 2]).await.unwrap();
    read_all(&mut *subscription).await;
    for format in [1, 2] {
        let news = record(&format!("news {format}"), 400);
        let announced = Update::Revocations(vec![news.json.clone().into()]);
        store.save_revocations(format, &[news], 100).await.unwrap();
        // In a cluster, the announcement of an earlier record may still be on its way.
        eventually("it is announced", async || {
            let update = tokio::time::timeout(PATIENCE, subscription.next()).await;
            update.unwrap().unwrap() == announced
        })
        .await;
    }
}

pub async fn revocations_reach_every_replica_and_survive_a_flush(servers: Servers) {
    let realm = FakeRealm::start().await;
    let start = async || Replica::start(&realm, servers.connect()).await;
    let (one, two) = (start().await, start().await);
    // The second burst is more than the backlog between a list and its store.
    for (replica, name, count) in [(&one, "one", 600), (&two, "two", 1200)] {
        (0..count).for_each(|number| replica.log_out(&format!("{name} {number}")));
    }
    one.learns_of("two 0").await;
    one.learns_of("two 1199").await;
    two.learns_of("one 599").await;

    drop(one);
    servers.flush().await;
    // A store that is no longer empty has lost the rest all the same.
    two.log_out("after the flush");
    eventually("a new replica knows everything", async || {
        let late = start().await;
        let sessions = ["one 0", "one 599", "two 1199", "after the flush"];
        let refused = join_all(sessions.map(|session| late.refuses(session))).await;
        refused == [true; 4]
    })
    .await;
    assert!(!two.refuses("innocent").await);
}
