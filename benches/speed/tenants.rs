//! What 1,000 tenants cost, in time and in memory.

use axum::http::HeaderValue;
use serde_json::json;
use tower_keycloak::{AuthLayer, Config, Tenants};
use tower_keycloak_testkit::FakeRealm;

use crate::contestants::bare;
use crate::race::{lap, median};
use crate::{allocator, table, tokens};

const TENANTS: usize = 1000;

/// The mock gets a thread of its own, so that its memory is not counted as ours.
fn realms() -> (tokio::runtime::Runtime, Vec<FakeRealm>) {
    let server = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap();
    let own = std::thread::scope(|scope| {
        scope
            .spawn(|| server.block_on(FakeRealm::start()))
            .join()
            .unwrap()
    });
    let tenant = |number| {
        own.keycloak()
            .import(&json!({"realm": format!("t{number:04}"), "enabled": true}).to_string())
            .unwrap()
    };
    let mut realms: Vec<_> = (0..TENANTS).map(tenant).collect();
    // A thousand RSA keys would take minutes to make. Each tenant still fetches and parses its own copy.
    realms.iter().for_each(|realm| realm.share_keys_of(&own));
    realms.push(own);
    (server, realms)
}

pub async fn run() {
    let (server, realms) = realms();
    let token = |realm: &FakeRealm, number| tokens::signed(realm, number..number + 1).remove(0);
    let of_one: Vec<HeaderValue> = (0..TENANTS)
        .map(|number| token(&realms[0], number))
        .collect();
    let of_each: Vec<HeaderValue> = (0..TENANTS)
        .map(|number| token(&realms[number], number))
        .collect();

    // With the system's clock, as in production, and not a test clock for each tenant.
    let config = |realm: &FakeRealm| Config::new(realm.issuer()).audience(["api"]);
    let (mut contestants, mut bytes) = (Vec::new(), Vec::new());
    for (count, tokens) in [(1, of_one), (TENANTS, of_each)] {
        let before = allocator::live_bytes();
        let tenants = Tenants::new(&config(&realms[TENANTS])).unwrap();
        for (number, realm) in realms[..count].iter().enumerate() {
            tenants.insert(&number.to_string(), config(realm)).unwrap();
        }
        let mut router = bare()
            .layer(AuthLayer::new(tenants).admit_tenants(|_, _| true))
            .with_state(());
        lap(&mut router, &tokens).await;
        bytes.push(allocator::live_bytes() - before);
        contestants.push((router, tokens, Vec::new()));
    }
    for _ in 0..601 {
        for (router, tokens, laps) in &mut contestants {
            laps.push(lap(router, tokens).await);
        }
    }
    let times: Vec<_> = contestants
        .into_iter()
        .map(|(_, _, laps)| median(laps).microseconds())
        .collect();
    table::start("Tenants", "Tenants | Warm request | × one tenant");
    for (count, time) in ["1", "1,000"].into_iter().zip(&times) {
        println!("| {count} | {time:.2} µs | {:.2} |", time / times[0]);
    }
    let each = (bytes[1] - bytes[0]) / (TENANTS - 1) as f64 / 1024.0;
    println!("\nEach tenant takes {each:.1} KiB of Rust heap.");
    server.shutdown_background();
}
