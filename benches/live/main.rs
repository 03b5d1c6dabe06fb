//! Measurements against the real servers. Name parts to run only those:
//! `scripts/bench --bench live -- delay`.

mod delay;
mod migration;
mod rechecks;
mod soak;
mod throughput;

use tower_keycloak_tests::{Keycloak, Version};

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
