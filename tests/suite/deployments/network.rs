//! Proxies, firewalls and certificates between the browser, the service and Keycloak.

use axum::Router;
use axum::extract::OriginalUri;
use axum::http::HeaderMap;
use axum::routing::get;
use serde_json::json;
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::{Config, Keycloak as Setup, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Browser, Call, Folder, Keycloak, Nginx, PATIENCE, free_port, on_real_keycloak, serve,
    use_client,
};

use super::{open_as, set};

on_real_keycloak!(a_login_works_behind_nginx_with_tls_and_a_stripped_prefix);

async fn a_login_works_behind_nginx_with_tls_and_a_stripped_prefix(keycloak: Keycloak) {
    let (folder, port) = (Folder::default(), free_port());
    folder.server_certificate(&["app.localhost", "sso.localhost"]);
    let (origin, sso) = (
        format!("https://app.localhost:{port}"),
        format!("https://sso.localhost:{port}"),
    );
    let realm = keycloak.realm_with(|realm| {
        realm["attributes"] = json!({"frontendUrl": sso});
        let redirect = format!("{origin}/portal/auth/callback");
        let settings = json!({"standardFlowEnabled": true, "redirectUris": [redirect]});
        set(&mut realm["clients"][0], &settings);
    });
    let realm = realm.await;
    let config = Config::new(format!("{sso}/realms/{}", realm.name))
        .client_id("api")
        .client_secret("api-secret")
        .validation(Validation::Hybrid)
        .ca_file(folder.path("ca.pem"))
        .timeout(PATIENCE);
    let setup = Setup::builder(config)
        .browser_login_with(&format!("{origin}/portal/"), |login| {
            login.after_login("/home")
        })
        .build()
        .unwrap();
    let echo = get(async |OriginalUri(uri): OriginalUri| uri.to_string());
    let pages = Router::new().route("/{*page}", echo);
    let app = serve(pages.route_layer(setup.layer()).merge(setup.router())).await;
    let locations = format!(
        r#"if ($http_user_agent = "") {{ return 403; }}
           location /portal/ {{ proxy_pass {app}/; }}
           location /realms/ {{ proxy_pass {}; }}"#,
        keycloak.url
    );
    let _nginx = Nginx::start(&folder, port, "server", &locations).await;
    let authority = reqwest::Certificate::from_pem(folder.read("ca.pem").as_bytes()).unwrap();
    use_client(|client| {
        let loopback = ([127, 0, 0, 1], 0).into();
        (client.tls_certs_only([authority]).user_agent("browser"))
            .resolve("app.localhost", loopback)
            .resolve("sso.localhost", loopback)
    });

    let mut browser = Browser::default();
    for (opened, lands_on) in [
        ("/portal/page?x=1", "/page?x=1"),
        ("/portal/portal/page", "/portal/page"),
        ("/portal/auth/login", "/home"),
        ("/portal/auth/login?return_to=//evil.example", "/home"),
        ("/portal/auth/login?return_to=/portal/../other", "/other"),
    ] {
        browser = Browser::default();
        let (url, page) = open_as(&mut browser, &format!("{origin}{opened}"), "alice").await;
        assert_eq!(
            url,
            format!("{origin}/portal{lands_on}"),
            "{opened}: {page:?}"
        );
        assert_eq!(page.expect(200).text, lands_on);
    }
    let session = browser.send(Call::get(format!("{origin}/portal/auth/session")));
    let logout = Call::post(format!("{origin}/portal/auth/logout"))
        .header("x-csrftoken", session.await.string("csrf_token"))
        .header("origin", &origin)
        .header("sec-fetch-mode", "navigate");
    assert_eq!(browser.send(logout).await.header("location"), "/portal/");
}

#[tokio::test]
async fn a_prefix_that_no_proxy_strips_is_not_doubled() {
    let (keycloak, port) = (Keycloak::mock().await, free_port());
    let public_url = format!("http://127.0.0.1:{port}/portal");
    let realm = keycloak.realm_with(|realm| {
        let redirect = format!("{public_url}/auth/callback");
        let settings = json!({"standardFlowEnabled": true, "redirectUris": [redirect]});
        set(&mut realm["clients"][0], &settings);
    });
    let realm = realm.await;
    let setup = Setup::builder(realm.config("api")).browser_login(&public_url);
    let setup = setup.build().unwrap();
    let pages = Router::new().route("/page", get("ok"));
    let app = Router::new().nest(
        "/portal",
        pages.route_layer(setup.layer()).merge(setup.router()),
    );
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await;
    tokio::spawn(axum::serve(listener.unwrap(), app).into_future());

    let page = format!("{public_url}/page?x=1");
    let (url, answer) = open_as(&mut Browser::default(), &page, "alice").await;
    assert_eq!((url, answer.status), (page, 200));
}

#[tokio::test]
#[ignore = "needs nginx: run scripts/test"]
async fn each_fault_of_a_certificate_comes_with_its_advice() {
    let folder = Folder::default();
    folder.server_certificate(&["sso.localhost"]);
    folder.certificate("plain", "-addext subjectAltName=DNS:sso.localhost");
    let reply = r#"location / { return 200 '{"access_token": "a", "expires_in": 1}'; }"#;
    for (served, trusted, host, advice) in [
        ("server", Some("ca.pem"), "sso", None),
        ("server", None, "sso", Some("file in KEYCLOAK_CA_FILE")),
        ("server", Some("ca.pem"), "other", Some("subjectAltName")),
        ("plain", None, "sso", Some("CA:FALSE")),
        ("plain", Some("plain.pem"), "sso", Some("CA:FALSE")),
    ] {
        let port = free_port();
        let _nginx = Nginx::start(&folder, port, served, reply).await;
        let config = Config::new(format!("https://{host}.localhost:{port}/realms/acme"));
        let config =
            (trusted.into_iter()).fold(config, |config, name| config.ca_file(folder.path(name)));
        let client = OAuthClient::new(&config.client_id("api").timeout(PATIENCE)).unwrap();
        match (client.client_credentials().await, advice) {
            (Ok(_), None) => {}
            (Err(error), Some(advice)) if error.to_string().contains(advice) => {}
            (outcome, _) => panic!("{served}, {trusted:?}, {host}: {outcome:?}"),
        }
    }
}

#[test]
fn a_ca_file_that_cannot_serve_stops_the_start() {
    let folder = Folder::default();
    folder.certificate("ca", "");
    let build = |path| {
        let config = Config::new("https://sso.example/realms/acme").audience(["api"]);
        Validator::new(&config.ca_file(path))
    };
    let not_a_certificate = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    for (path, words) in [
        (folder.path("missing.pem"), "cannot be read"),
        (folder.path(""), "cannot be read"),
        (folder.path("ca.key"), "certificates in PEM"),
        (folder.write("empty.pem", ""), "certificates in PEM"),
        (
            folder.write("junk.pem", not_a_certificate),
            "certificates in PEM",
        ),
        (folder.write("ca.der", [0x30, 0x82, 0xff]), "not UTF-8"),
        (folder.write("big.pem", "a".repeat(2 << 20)), "is over"),
    ] {
        let error = build(path).unwrap_err();
        assert_eq!(error.variable(), "KEYCLOAK_CA_FILE");
        assert!(error.to_string().contains(words), "{error}");
    }
    let from_windows = format!("\u{feff}{}", folder.read("ca.pem").replace('\n', "\r\n"));
    build(folder.write("windows.pem", from_windows)).unwrap();
}

#[tokio::test]
async fn every_request_has_a_user_agent_and_the_applications_own_stays() {
    let echo = async |headers: HeaderMap| {
        let agent = headers["user-agent"].to_str().unwrap();
        json!({"access_token": agent, "expires_in": 1}).to_string()
    };
    let url = serve(Router::new().fallback(echo)).await;
    let config = Config::new(format!("{url}/realms/acme")).client_id("api");
    let given = |builder: reqwest::ClientBuilder| {
        let client = builder.no_proxy().tls_certs_only([]).build();
        config.clone().http_client(client.unwrap())
    };
    for (config, agent) in [
        (config.clone(), "tower-keycloak/"),
        (given(reqwest::Client::builder()), "tower-keycloak/"),
        (
            given(reqwest::Client::builder().user_agent("shop/2")),
            "shop/2",
        ),
    ] {
        let tokens = OAuthClient::new(&config)
            .unwrap()
            .client_credentials()
            .await;
        assert!(tokens.unwrap().access_token().starts_with(agent));
    }
}

#[tokio::test]
async fn names_under_localhost_are_loopback_and_their_lookalikes_are_not() {
    let realm = FakeRealm::start().await;
    let issuer = realm.issuer().replace("127.0.0.1", "sso.dev.localhost");
    let config = Config::new(&issuer).client_id("api");
    let token = realm.sign(Token::user("alice").claim("iss", &issuer));
    Validator::new(&config)
        .unwrap()
        .validate(token)
        .await
        .unwrap();
    for (public_url, is_allowed) in [
        ("http://app.localhost:3000", true),
        ("http://App.Localhost.:3000/portal", true),
        ("http://[::ffff:127.0.0.1]:3000", true),
        ("http://localhost.example", false),
        ("http://notlocalhost", false),
    ] {
        let setup = Setup::builder(config.clone()).browser_login(public_url);
        assert_eq!(setup.build().is_ok(), is_allowed, "{public_url}");
    }
}
