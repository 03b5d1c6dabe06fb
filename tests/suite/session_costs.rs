//! A session request asks its store once, and seldom writes.

use std::time::Duration;

use tower_keycloak::login::{SessionStore, Sessions};
use tower_keycloak::{Database, Redis, Store};
use tower_keycloak_tests::round_trips::RoundTrips;
use tower_keycloak_tests::{
    Browser, Call, Keycloak, PATIENCE, RedisServer, TestDatabase, eventually, redis_url, settle,
};

use crate::browser_app::App;

/// `write` is the number of round trips that a write takes.
async fn a_request_is_one_read(store: Store, round_trips: &RoundTrips, write: usize) {
    let sessions = Sessions::in_store(store);
    let app = App::start(&Keycloak::mock().await, |login| login.sessions(sessions)).await;
    let mut browser = Browser::default();
    let login = format!("{}/auth/login", app.url);
    browser.log_in_to(&login, "alice").await.expect(303);
    let cost_of = async |requests: usize| {
        round_trips.take();
        for _ in 0..requests {
            let request = browser.with_cookies(Call::get("/deep/me"));
            assert_eq!(request.to(&app.router).await.expect(200).text, "alice");
        }
        // A pool's ping would come after the response.
        settle().await;
        round_trips.take()
    };
    // The first use of each statement prepares it, and the first write may sweep.
    app.clock.advance(Duration::from_secs(61));
    cost_of(1).await;
    // On a busy machine, work that the write began could end up in the next count.
    eventually("the store is quiet", async || cost_of(0).await == 0).await;

    assert_eq!(cost_of(100).await, 100);
    app.clock.advance(Duration::from_secs(61));
    let with_a_write = cost_of(100).await;
    // At most every ten seconds, a write to a database also deletes the expired rows.
    assert!(
        (100 + write..=110).contains(&with_a_write),
        "{with_a_write}"
    );
    assert_eq!(cost_of(100).await, 100);
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn in_redis() {
    let server = RedisServer::start().await;
    let round_trips = RoundTrips::to(server.port).await;
    let redis = Redis::new(&redis_url("redis", &[round_trips.port], "")).unwrap();
    a_request_is_one_read(redis.timeout(PATIENCE).into(), &round_trips, 1).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn in_postgres() {
    let database = TestDatabase::postgres().await;
    let round_trips = RoundTrips::to(database.port()).await;
    let store = Database::new(&database.url_at(round_trips.port)).unwrap();
    a_request_is_one_read(store.timeout(PATIENCE).into(), &round_trips, 2).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn connections_that_the_server_has_closed_fail_no_query() {
    let database = TestDatabase::postgres().await;
    let (store, hour) = (database.connect(), Duration::from_secs(3600));
    let open_several_and_close_them = async || {
        let reads = futures_util::future::try_join_all((0..30).map(|_| store.get("key")));
        reads.await.unwrap();
        let close = "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity \
                     WHERE datname = current_database() AND pid <> pg_backend_pid()";
        database.execute(close).await.unwrap();
    };
    open_several_and_close_them().await;
    assert!(store.swap("key", None, b"value", hour).await.unwrap());
    open_several_and_close_them().await;
    assert_eq!(store.get("key").await.unwrap().unwrap(), b"value");
}
