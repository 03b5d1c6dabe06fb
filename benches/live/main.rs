//! Measurements against the real servers. Name parts to run only those:
//! `scripts/bench --bench live -- delay`.

#[path = "../speed/allocator.rs"]
mod allocator;
mod delay;
mod guards;
mod migration;
mod migration_memory;
mod race;
mod rechecks;
mod sessions;
mod soak;
mod tenant_events;
mod throughput;
#[allow(dead_code, reason = "the other benchmark uses the rest")]
#[path = "../speed/tokens.rs"]
mod tokens;

use tower_keycloak_tests::{Keycloak, Version};

/// Starts a Markdown table. `columns` has ` | ` between the names.
fn table(title: &str, columns: &str) {
    let rule = " --- |".repeat(columns.split('|').count());
    println!("\n{title}\n\n| {columns} |\n|{rule}");
}

#[tokio::main]
async fn main() {
    if std::env::var_os("TEST_KEYCLOAK_26_7_URL").is_none() {
        println!("the live benchmarks need the real servers: run scripts/bench");
        return;
    }
    let named: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    let wants = |part: &str| named.is_empty() || named.iter().any(|name| name == part);
    let keycloak = Keycloak::real(Version::V26_7);
    if wants("delay") {
        delay::run(&keycloak).await;
    }
    if wants("migration") {
        migration::run(&keycloak).await;
    }
    if wants("migration-memory") {
        migration_memory::run().await;
    }
    if wants("sessions") {
        sessions::run(&keycloak).await;
    }
    if wants("guards") {
        guards::run().await;
    }
    if wants("tenant-events") {
        tenant_events::run(200).await;
    }
    // The default budget, with which it takes a quarter of an hour.
    if named.iter().any(|name| name == "tenant-events-default") {
        tenant_events::run(20).await;
    }
    if wants("rechecks") {
        rechecks::run(&keycloak).await;
    }
    if wants("throughput") {
        throughput::run(&keycloak).await;
    }
    if wants("soak") {
        soak::run().await;
    }
    if wants("rotation") {
        soak::run_rotations().await;
    }
}
