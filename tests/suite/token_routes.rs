//! The ready-made routes for the password grant.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use serde_json::json;
use tower_keycloak::login::{RateLimit, TokenRoutes};
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::roles::AdminRole;
use tower_keycloak::{AuthLayer, Cause, Config, Principal, Refusal, Validator};
use tower_keycloak_testkit::{FakeRealm, Outage};
use tower_keycloak_tests::{Call, Keycloak, Logs, claims_of, on_every_keycloak};

on_every_keycloak!(
    the_routes_answer_as_documented,
    failed_logins_look_alike,
    a_refused_login_leaves_no_session
);

fn routes(config: &Config) -> TokenRoutes {
    TokenRoutes::new(
        OAuthClient::new(config).unwrap(),
        AuthLayer::new(Validator::new(config).unwrap()),
    )
}

fn admins_only(config: &Config) -> Router {
    routes(config)
        .gate(|user: &Principal| user.require_admin(AdminRole::Viewer).map(drop))
        .router()
}

pub fn login(email: &str, password: &str) -> Call {
    Call::post("/login").json(json!({"email": email, "password": password}))
}

pub fn with_refresh_token(route: &str, token: &str) -> Call {
    Call::post(route).json(json!({"refresh_token": token}))
}

async fn the_routes_answer_as_documented(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let app = routes(&realm.config("api")).router();
    let answer = login(" alice@example.test ", "alice-password")
        .to(&app)
        .await
        .expect(200);
    let (access, refresh) = (
        answer.string("access_token"),
        answer.string("refresh_token"),
    );
    let expires_in = answer.json()["expires_in"].as_u64().unwrap();
    keycloak.assert_expires_in(expires_in, 300);
    assert_eq!(
        answer.json(),
        json!({"access_token": access, "refresh_token": refresh, "expires_in": expires_in, "token_type": "Bearer"})
    );
    assert_eq!(answer.header("cache-control"), "no-store");

    let subject = &claims_of(&access)["sub"];
    let me = Call::get("/me").bearer(&access).to(&app).await;
    assert_eq!(
        me.json(),
        json!({"subject": subject, "username": "alice", "role": "full_admin"})
    );
    let session = Call::post("/verify-session").bearer(&access).to(&app).await;
    assert_eq!(
        session.json(),
        json!({"valid": true, "subject": subject, "username": "alice"})
    );
    Call::post("/verify-session").to(&app).await.expect(401);

    let renewed = with_refresh_token("/refresh", &refresh)
        .to(&app)
        .await
        .expect(200);
    assert_eq!(renewed.header("cache-control"), "no-store");
    let logout = with_refresh_token("/logout", &renewed.string("refresh_token"))
        .to(&app)
        .await;
    assert_eq!(logout.json(), json!({"message": "Logout successful"}));
    with_refresh_token("/refresh", &refresh)
        .to(&app)
        .await
        .expect(401);
    with_refresh_token("/logout", "junk")
        .to(&app)
        .await
        .expect(401);
}

async fn failed_logins_look_alike(keycloak: Keycloak) {
    let logs = Logs::capture();
    let realm = keycloak
        .realm_with(|realm| realm["users"][1]["enabled"] = json!(false))
        .await;
    let app = routes(&realm.config("api")).router();
    let unknown = login("nobody", "hunter2")
        .to(&app)
        .await
        .expect_error(401, "Invalid credentials");
    for (user, password) in [
        ("alice", "hunter2"),
        ("bob", "hunter2"),
        ("bob", "bob-password"),
    ] {
        let answer = login(user, password).to(&app).await.expect(401);
        assert_eq!(
            (&answer.text, &answer.headers),
            (&unknown.text, &unknown.headers)
        );
    }
    assert!(logs.lines_with("hunter2").is_empty());

    for ours_is_wrong in [
        realm.config("api").client_secret("wrong"),
        realm.config("api").audience(["other"]),
    ] {
        login("alice", "alice-password")
            .to(&admins_only(&ours_is_wrong))
            .await
            .expect(503);
    }
}

async fn a_refused_login_leaves_no_session(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let app = admins_only(&realm.config("api"));
    let earlier = realm.login("api", "carol").await;
    let sessions = format!(
        "/users/{}/sessions",
        claims_of(&earlier.access_token)["sub"].as_str().unwrap()
    );

    login("carol", "carol-password")
        .to(&app)
        .await
        .expect_error(403, "No valid admin role found");
    Call::get("/me")
        .bearer(&earlier.access_token)
        .to(&app)
        .await
        .expect(403);
    with_refresh_token("/refresh", &earlier.refresh_token)
        .to(&app)
        .await
        .expect(403);
    assert_eq!(realm.admin("GET", &sessions, None).await.json(), json!([]));
}

#[tokio::test]
async fn a_bad_body_is_named_and_never_reaches_keycloak() {
    let realm = FakeRealm::start().await;
    let app = routes(&realm.config()).router();
    for (body, message) in [
        (r#"{"email": "a"}"#, "Field `password` is missing"),
        (
            r#"{"email": "a", "password": 123456}"#,
            "Field `password` must be a string",
        ),
        (
            "\u{feff}{\"email\": \" \"}",
            "Field `email` must not be empty",
        ),
        (
            "email=a",
            "Body is not a JSON object in UTF-8 (line 1, column 1)",
        ),
    ] {
        Call::post("/login")
            .body("application/json", body)
            .to(&app)
            .await
            .expect_error(400, message);
    }
    Call::post("/refresh")
        .json(json!({}))
        .to(&app)
        .await
        .expect_error(400, "Field `refresh_token` is missing");
    login("a", &"x".repeat(65_536))
        .to(&app)
        .await
        .expect_error(413, "Body is over 65536 bytes");
    assert_eq!(realm.keycloak().requests_to("/token"), 0);

    realm.keycloak().set_outage(Some(Outage::Down));
    login("a", "b").to(&app).await.expect(503);
}

#[tokio::test]
async fn attempts_are_limited_per_account_and_per_address() {
    let realm = Keycloak::mock().await.realm().await;
    let hour = Duration::from_secs(3600);
    let limit = RateLimit::new().per_account(2, hour).per_address(3, hour);
    let behind_proxy = limit.clone().address_from(|request| {
        request
            .headers
            .get("x-real-ip")?
            .to_str()
            .ok()?
            .parse()
            .ok()
    });
    let app = routes(&realm.config("api"))
        .rate_limit(behind_proxy)
        .router();
    for (user, address, status) in [
        ("alice", "192.0.2.1", 401),
        ("ALICE ", "192.0.2.2", 401),
        ("alice", "192.0.2.3", 429),
        ("a", "2001:db8::1", 401),
        ("b", "2001:db8::2", 401),
        ("c", "2001:db8::3", 401),
        ("d", "2001:db8::4", 429),
        ("d", "2001:db8:0:1::4", 401),
    ] {
        let answer = login(user, "wrong")
            .header("x-real-ip", address)
            .to(&app)
            .await
            .expect(status);
        assert_eq!(
            answer
                .header("retry-after")
                .parse()
                .is_ok_and(|wait: u64| wait > 60),
            status == 429
        );
    }
    let no_address = routes(&realm.config("api")).rate_limit(limit).router();
    login("bob", "bob-password")
        .to(&no_address)
        .await
        .expect(503);
}

#[test]
fn a_bad_cors_origin_names_the_variable() {
    let config = Config::new("http://127.0.0.1:1/realms/x").client_id("api");
    let auth = AuthLayer::new(Validator::new(&config).unwrap());
    for typed in [
        "app.example",
        "https://app.example/page",
        "https://*.example",
        "*, https://app.example",
    ] {
        assert_eq!(
            auth.cors(typed).unwrap_err().variable(),
            "AuthLayer::cors",
            "{typed}"
        );
    }
    assert!(auth.cors("*").is_ok() && auth.cors("").is_ok());
}

#[tokio::test]
async fn a_gates_outage_at_refresh_does_not_spend_the_session() {
    let realm = Keycloak::mock()
        .await
        .realm_with(|realm| realm["revokeRefreshToken"] = json!(true))
        .await;
    let is_down = AtomicBool::new(true);
    let gate = move |_: &Principal| match is_down.swap(false, Ordering::Relaxed) {
        true => Err(Refusal::new(Cause::Unavailable)),
        false => Ok(()),
    };
    let app = routes(&realm.config("api")).gate(gate).router();
    let token = realm.login("api", "alice").await.refresh_token;
    with_refresh_token("/refresh", &token)
        .to(&app)
        .await
        .expect(503);
    let renewed = with_refresh_token("/refresh", &token)
        .to(&app)
        .await
        .expect(200);
    with_refresh_token("/refresh", &renewed.string("refresh_token"))
        .to(&app)
        .await
        .expect(200);
}
