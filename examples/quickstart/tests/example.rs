use tower_keycloak_tests::{
    Call, Keycloak, Process, Readme, eventually, notes_service, on_every_keycloak, on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_quickstart");

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("quickstart").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let readme = Readme::on(&keycloak, "quickstart").await;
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

#[tokio::test]
async fn loopback_is_never_proxied_and_a_misspelled_variable_is_named() {
    let keycloak = Keycloak::mock().await;
    let realm = keycloak.realm().await;
    let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    proxy.set_nonblocking(true).unwrap();
    let proxy_url = format!("http://{}", proxy.local_addr().unwrap());
    let mut variables = realm.variables("api");
    variables
        .extend(["HTTP_PROXY", "http_proxy", "ALL_PROXY"].map(|name| (name, proxy_url.clone())));
    variables.extend([
        ("KEYCLOAK_VALIDATION", "introspect".into()),
        ("KEYCLOAK_STRICT_AUDEINCE", "true".into()),
        ("KEYCLOAK_PORT", "tcp://10.0.0.1:8080".into()),
        ("RUST_LOG", "warn".into()),
    ]);
    let service = Process::start(BINARY, &variables).await;
    let token = realm.login("spa", "alice").await.access_token;
    Call::get(service.at("/me"))
        .bearer(&token)
        .send()
        .await
        .expect(200);
    assert!(proxy.accept().is_err());

    let is_named = async || {
        service
            .log()
            .contains("did you mean KEYCLOAK_STRICT_AUDIENCE?")
    };
    eventually("the near miss is in the log", is_named).await;
    assert!(!service.log().contains("KEYCLOAK_PORT"));
}
