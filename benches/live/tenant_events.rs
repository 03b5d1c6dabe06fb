//! The calls that follow 1,000 idle tenants on the mock, and the delay of a logout among them.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use tokio::time::sleep;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::health::PartState;
use tower_keycloak::{Keycloak as Setup, Redis};
use tower_keycloak_tests::mock_tenants::{MockTenants, tenant_health};
use tower_keycloak_tests::round_trips::RoundTrips;
use tower_keycloak_tests::{Realm, RedisServer, redis_url};

use crate::table;

const TENANTS: usize = 1000;
const LOGOUTS: u32 = 11;

/// It takes about eight rounds, and a round is `2 * TENANTS / budget` seconds.
pub async fn run(budget: u32) {
    table(
        &format!("{TENANTS} idle tenants, with a budget of {budget} calls a second"),
        "Replicas | Calls to Keycloak a second | Round trips to Redis a second | \
         First round | Until all refuse a logout: median | Longest",
    );
    for replicas in [1, 3] {
        measure(replicas, budget).await;
    }
}

async fn measure(count: usize, budget: u32) {
    let round = Duration::from_secs(2 * TENANTS as u64) / budget;
    let (world, redis) = tokio::join!(MockTenants::start(TENANTS - 1), RedisServer::start());
    let realm = world.keycloak.realm_with(|realm| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        realm["accessTokenLifespan"] = json!(3000);
    });
    let (realm, trips) = tokio::join!(realm, RoundTrips::to(redis.port));
    let replica = |_| {
        let store = Redis::new(&redis_url("redis", &[trips.port], "")).unwrap();
        let replica = world.replica(budget, Some(store.into()));
        let tenants = replica.tenants().unwrap();
        tenants
            .insert("watched", world.config(&realm.name))
            .unwrap();
        replica
    };
    let (start, replicas) = (Instant::now(), (0..count).map(replica).collect::<Vec<_>>());
    let is_working = |replica| tenant_health(replica).0 == PartState::Working;
    while world.mock.requests_to("/admin-events") < TENANTS {
        sleep(Duration::from_millis(100)).await;
    }
    let first_round = start.elapsed();

    let (start, calls_before, _) = (Instant::now(), world.mock.requests_to(""), trips.take());
    sleep(round).await;
    let each_second = |count: usize| count as f64 / start.elapsed().as_secs_f64();
    let calls = each_second(world.mock.requests_to("") - calls_before);
    let trips = each_second(trips.take());
    assert!(replicas.iter().all(is_working));

    // The logouts are spread over one round.
    let logout = |number| delay_of_logout(&realm, &replicas, round * number / LOGOUTS);
    let mut delays = join_all((0..LOGOUTS).map(logout)).await;
    delays.sort();
    println!(
        "| {count} | {calls:.1} | {trips:.0} | {:.1} s | {:.1} s | {:.1} s |",
        first_round.as_secs_f64(),
        delays[delays.len() / 2].as_secs_f64(),
        delays[delays.len() - 1].as_secs_f64()
    );
}

async fn delay_of_logout(realm: &Realm, replicas: &[Setup], after: Duration) -> Duration {
    let tokens = realm.login("spa", "alice").await;
    let passes = async |replica: &Setup| {
        let credential = Credential::bearer(&tokens.access_token);
        replica.tenants().unwrap().verify(credential).await.is_ok()
    };
    sleep(after).await;
    for replica in replicas {
        assert!(passes(replica).await);
    }
    let start = Instant::now();
    realm.logout("spa", &tokens).await;
    for replica in replicas {
        while passes(replica).await {
            sleep(Duration::from_millis(20)).await;
        }
    }
    start.elapsed()
}
