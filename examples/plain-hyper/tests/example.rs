use tower_keycloak_tests::{Keycloak, Process, notes_service, on_every_keycloak};

const BINARY: &str = env!("CARGO_BIN_EXE_plain-hyper");

#[tokio::test]
async fn the_printed_lines_work() {
    Process::start(BINARY, &[])
        .await
        .assert_printed_lines_work()
        .await;
}

async fn serves_its_routes_in_both_modes(keycloak: Keycloak) {
    notes_service::check(keycloak, BINARY, include_str!("../realm.json")).await;
}

on_every_keycloak!(serves_its_routes_in_both_modes);
