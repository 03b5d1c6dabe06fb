//! The cost of a request with a bearer token. These parts need no real server. Name some to run
//! only those: `scripts/bench libraries paths`.

mod allocator;
mod chart;
mod contestants;
mod libraries;
mod loopback;
mod memory;
mod paths;
mod peers;
mod race;
mod scaling;
mod table;
mod tenants;
mod threads;
mod tokens;

use tower_keycloak_testkit::FakeRealm;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let named: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    let wants = |part: &str| named.is_empty() || named.iter().any(|name| name == part);
    let realm = FakeRealm::start().await;
    let warm = tokens::signed(&realm, 0..1000);
    let bytes = table::grouped(warm[500].len() - "Bearer ".len());
    println!("Tokens have {bytes} bytes.");

    // It counts the heap, so it runs before other parts have left tasks behind.
    if wants("tenants") {
        tenants::run().await;
    }
    if wants("libraries") {
        libraries::run(&realm, &warm).await;
    }
    if wants("paths") {
        paths::run(&realm, &warm).await;
    }
    if wants("loopback") {
        loopback::run(&realm, &warm[500]).await;
    }
    if wants("threads") {
        threads::run(&realm, &warm).await;
    }
    if wants("scaling") {
        scaling::run(&realm).await;
    }
    if wants("memory") {
        memory::run().await;
    }
}
