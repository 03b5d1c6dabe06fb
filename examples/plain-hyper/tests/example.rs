use tower_keycloak_tests::{Keycloak, Readme, notes_service, on_every_keycloak, on_real_keycloak};

const BINARY: &str = env!("CARGO_BIN_EXE_plain-hyper");

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("plain-hyper").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let readme = Readme::on(&keycloak, "plain-hyper").await;
    readme.follow().await;
    readme.take_the_tour().await;
    let tokens = readme.realm().login("notes-cli", "alice").await;
    readme
        .assert_doctor_agrees("notes-cli", &tokens, "/me")
        .await;
}

on_real_keycloak!(the_readme_works);

async fn serves_its_routes_in_both_modes(keycloak: Keycloak) {
    notes_service::check(keycloak, BINARY, include_str!("../realm.json")).await;
}

on_every_keycloak!(serves_its_routes_in_both_modes);
