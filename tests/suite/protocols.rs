//! Token sources, step-up, resource metadata, hints, metrics and OpenAPI.

use std::time::{Duration, UNIX_EPOCH};

use axum::Router;
use axum::routing::any;
use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use serde_json::{Value, json};
use tower_keycloak::login::TokenRoutes;
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::openapi::KeycloakDocs;
use tower_keycloak::{
    AuthLayer, RequireLayer, ResourceMetadata, StepUp, TokenSources, Validation, Validator,
};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{Call, Keycloak, Logs, on_real_keycloak};
use utoipa::Modify;

use crate::browser_app::App;

on_real_keycloak!(a_session_reaches_a_higher_level);

fn auth(realm: &FakeRealm) -> AuthLayer {
    AuthLayer::new(Validator::new(&realm.config()).unwrap())
}

fn open() -> Router {
    Router::new().route("/", any("ok"))
}

#[tokio::test]
async fn other_places_count_only_when_named_and_only_one_at_a_time() {
    let realm = FakeRealm::start().await;
    let token = realm.sign(Token::user("alice"));
    let sources = TokenSources::new()
        .websocket_protocol("bearer")
        .query("access_token")
        .cookie("jwt")
        .header("x-token".parse().unwrap());
    let (plain, opted_in) = (
        open().layer(auth(&realm)),
        open().layer(auth(&realm).source(sources)),
    );
    let cookie = |call: Call| {
        call.header("host", "app.example")
            .header("cookie", format!("other_jwt=x; jwt={token}"))
    };
    let places = || {
        [
            Call::get("/").header("sec-websocket-protocol", format!("chat, bearer, {token}")),
            Call::get(format!("/?my_access_token=x&access_token={token}")),
            cookie(Call::get("/")),
            Call::get("/").header("x-token", &token),
            Call::get("/").header("x-token", format!("Bearer {token}")),
        ]
    };
    for ((alone, not_named), doubled) in places().into_iter().zip(places()).zip(places()) {
        alone.to(&opted_in).await.expect(200);
        not_named
            .to(&plain)
            .await
            .expect_error(401, "Authentication required");
        doubled
            .bearer(&token)
            .to(&opted_in)
            .await
            .expect_error(401, "Send one credential only");
    }
    Call::get("/")
        .bearer(&token)
        .to(&opted_in)
        .await
        .expect(200);
    for (call, status) in [
        (Call::post("/").header("sec-fetch-site", "same-origin"), 200),
        (Call::post("/").header("origin", "https://app.example"), 200),
        (Call::get("/").header("sec-fetch-site", "cross-site"), 200),
        (Call::post("/").header("sec-fetch-site", "same-site"), 403),
        (
            Call::get("/")
                .header("sec-websocket-version", "13")
                .header("origin", "https://evil.example"),
            403,
        ),
    ] {
        cookie(call).to(&opted_in).await.expect(status);
    }
}

#[tokio::test]
async fn a_weak_or_old_login_is_challenged() {
    let realm = FakeRealm::start().await;
    let wanted = StepUp::new()
        .acr(["gold", "a\"b"])
        .max_age(Duration::from_secs(300));
    let app = open()
        .layer(RequireLayer::step_up(wanted))
        .layer(auth(&realm));
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    let token = |acr: Value, at: Value| {
        realm.sign(
            Token::user("alice")
                .claim("acr", acr)
                .claim("auth_time", at),
        )
    };
    Call::get("/")
        .bearer(&token(json!("gold"), json!(now - 200)))
        .to(&app)
        .await
        .expect(200);
    for (acr, at) in [
        (json!("1"), json!(now)),
        (json!("gold"), json!(now - 400)),
        (json!("gold"), Value::Null),
        (Value::Null, json!(now)),
    ] {
        let answer = Call::get("/")
            .bearer(&token(acr, at))
            .to(&app)
            .await
            .expect(401);
        assert_eq!(
            answer.header("www-authenticate"),
            r#"Bearer error="insufficient_user_authentication", acr_values="gold a\"b", max_age="300""#
        );
    }
}

/// A browser flow in which `gold` takes the password a second time.
fn add_levels(realm: &mut Value) {
    let flow = |alias: &str, steps: Value| json!({"alias": alias, "providerId": "basic-flow", "topLevel": alias == "levels", "authenticationExecutions": steps});
    let subflow = |alias, requirement, priority| json!({"authenticatorFlow": true, "flowAlias": alias, "requirement": requirement, "priority": priority});
    let level = |alias: &str, form: &str| {
        flow(
            alias,
            json!([
                {"authenticator": "conditional-level-of-authentication", "authenticatorConfig": alias, "requirement": "REQUIRED", "priority": 1},
                {"authenticator": form, "requirement": "REQUIRED", "priority": 2},
            ]),
        )
    };
    let condition = |alias, level| json!({"alias": alias, "config": {"loa-condition-level": level, "loa-max-age": "600"}});
    let cookie =
        json!({"authenticator": "auth-cookie", "requirement": "ALTERNATIVE", "priority": 1});
    realm["authenticationFlows"] = json!([
        flow(
            "levels",
            json!([cookie, subflow("steps", "ALTERNATIVE", 2)])
        ),
        flow(
            "steps",
            json!([
                subflow("silver", "CONDITIONAL", 1),
                subflow("gold", "CONDITIONAL", 2)
            ])
        ),
        level("silver", "auth-username-password-form"),
        level("gold", "auth-password-form"),
    ]);
    realm["authenticatorConfig"] = json!([condition("silver", "1"), condition("gold", "2")]);
    realm["browserFlow"] = json!("levels");
    realm["attributes"] = json!({"acr.loa.map": r#"{"silver": 1, "gold": 2}"#});
}

async fn a_session_reaches_a_higher_level(keycloak: Keycloak) {
    let app = App::start_in(&keycloak, add_levels, |login| login).await;
    let (mut browser, _) = app.logged_in("alice").await;
    let to_login = app.at(browser
        .navigate(&app.at("/gold"))
        .await
        .expect(303)
        .header("location"));
    assert_eq!(
        browser
            .log_in_to(&to_login, "alice")
            .await
            .header("location"),
        "/gold"
    );
    app.get(&mut browser, "/gold").await.expect(200);
}

#[tokio::test]
async fn the_challenge_leads_to_the_resources_metadata() {
    let realm = FakeRealm::start().await;
    let metadata = ResourceMetadata::new("https://api.example/mcp", &realm.config())
        .unwrap()
        .scopes(["tools"]);
    let guarded = open()
        .layer(RequireLayer::any_role(["admin"]))
        .layer(auth(&realm).resource_metadata(&metadata));
    let app = guarded.route_service(&metadata.path(), metadata);
    let link =
        r#"resource_metadata="https://api.example/.well-known/oauth-protected-resource/mcp""#;
    assert_eq!(
        Call::get("/").to(&app).await.header("www-authenticate"),
        format!("Bearer {link}")
    );
    let forbidden = Call::get("/")
        .bearer(&realm.sign(Token::user("alice")))
        .to(&app)
        .await;
    assert_eq!(
        forbidden.header("www-authenticate"),
        format!(r#"Bearer error="insufficient_scope", {link}"#)
    );
    assert_eq!(
        Call::get("/.well-known/oauth-protected-resource/mcp")
            .to(&app)
            .await
            .json(),
        json!({"resource": "https://api.example/mcp", "authorization_servers": [realm.issuer()], "bearer_methods_supported": ["header"], "scopes_supported": ["tools"]})
    );
}

#[tokio::test]
async fn hints_are_in_the_log_and_not_in_the_response() {
    let (logs, realm) = (Logs::capture(), FakeRealm::start().await);
    let app = open()
        .layer(RequireLayer::any_role(["admin"]))
        .layer(auth(&realm));
    for (token, words) in [
        (
            Token::user("a").claim("aud", "x").claim("azp", "x"),
            "Configure a new mapper",
        ),
        (
            Token::user("a").client_roles("wiki", ["admin"]),
            "the role policy does not read",
        ),
        (Token::user("a").realm_roles(["Admin"]), "matching is exact"),
    ] {
        let answer = Call::get("/").bearer(&realm.sign(token)).to(&app).await;
        assert!(
            logs.lines_with(words).len() == 1 && !format!("{answer:?}").contains(words),
            "{words}"
        );
    }
}

/// Each metric with its labels and its count, in order.
fn metrics_of(recorder: &DebuggingRecorder) -> Vec<String> {
    let shown = recorder
        .snapshotter()
        .snapshot()
        .into_vec()
        .into_iter()
        .map(|(key, _, _, value)| {
            let labels: String = key
                .key()
                .labels()
                .map(|label| format!(" {}", label.value()))
                .collect();
            let count = match value {
                DebugValue::Counter(count) => count as usize,
                DebugValue::Histogram(samples) => samples.len(),
                DebugValue::Gauge(_) => unreachable!(),
            };
            format!(
                "{}{labels} {count}",
                key.key().name().trim_start_matches("tower_keycloak_")
            )
        });
    let mut shown: Vec<_> = shown.collect();
    shown.sort();
    shown
}

#[tokio::test]
async fn metrics_count_decisions_hits_refreshes_and_calls() {
    for validation in [Validation::Local, Validation::Hybrid] {
        let recorder = DebuggingRecorder::new();
        let _on_this_thread = metrics::set_default_local_recorder(&recorder);
        let realm = FakeRealm::start().await;
        let validator = Validator::new(&realm.config().validation(validation)).unwrap();
        validator.ready().await;
        let (app, token) = (
            open().layer(AuthLayer::new(validator)),
            realm.sign(Token::user("alice")),
        );
        for token in [&token, &token, &token, "junk", "other junk"] {
            Call::get("/").bearer(token).to(&app).await;
        }
        let mut expected = vec![
            "cache_hits_total 2",
            "call_seconds certs ok 1",
            "call_seconds openid-configuration ok 1",
            "key_refreshes_total ok 1",
            "passes_total 3",
            "refusals_total malformed 2",
            "signature_checks_total 1",
        ];
        if validation == Validation::Hybrid {
            expected.insert(2, "call_seconds introspect ok 1");
        }
        assert_eq!(metrics_of(&recorder), expected, "{validation:?}");
    }
}

#[tokio::test]
async fn the_openapi_document_says_what_the_routes_do() {
    let keycloak = Keycloak::mock().await;
    let app = App::start(&keycloak, |login| login).await;
    let config = app.realm.config("api");
    let mut document = utoipa::openapi::OpenApi::default();
    KeycloakDocs::new(&config)
        .token_routes("/")
        .browser_routes("/auth")
        .registration_routes("/users")
        .modify(&mut document);
    let document = json!(document);
    let discovery = document["components"]["securitySchemes"]["keycloak"]["openIdConnectUrl"]
        .as_str()
        .unwrap();
    Call::get(discovery).send().await.expect(200);
    assert_eq!(document["paths"].as_object().unwrap().len(), 11);

    let fields = |object: &Value| {
        object
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<std::collections::BTreeSet<_>>()
    };
    let described = |operation: &Value| {
        fields(
            &operation["responses"]["200"]["content"]["application/json"]["schema"]["properties"],
        )
    };
    let routes = TokenRoutes::new(
        OAuthClient::new(&config).unwrap(),
        AuthLayer::new(Validator::new(&config).unwrap()),
    )
    .router();
    let tokens = app.realm.login("api", "alice").await;
    let known = json!({"email": "alice", "password": "alice-password", "refresh_token": tokens.refresh_token});
    for (method, path) in [
        ("post", "/login"),
        ("post", "/refresh"),
        ("post", "/verify-session"),
        ("get", "/me"),
        ("post", "/logout"),
    ] {
        let operation = &document["paths"][path][method];
        let takes = operation["requestBody"]["content"]["application/json"]["schema"]["properties"]
            .as_object()
            .cloned()
            .unwrap_or_default();
        let mut call = Call::new(&method.to_uppercase(), path).json(
            takes
                .keys()
                .map(|name| (name.clone(), known[name].clone()))
                .collect(),
        );
        if operation["security"].is_array() {
            call = call.bearer(&tokens.access_token);
        }
        assert_eq!(
            fields(&call.to(&routes).await.expect(200).json()),
            described(operation),
            "{path}"
        );
    }
    let session = app
        .get(&mut app.logged_in("alice").await.0, "/auth/session")
        .await
        .json();
    assert_eq!(
        fields(&session),
        described(&document["paths"]["/auth/session"]["get"])
    );
}

#[tokio::test]
async fn claiming_grpc_turns_no_refusal_into_200_unless_the_layer_serves_grpc() {
    let realm = FakeRealm::start().await;
    let call = || Call::post("/").header("content-type", "application/grpc");
    call().to(&open().layer(auth(&realm))).await.expect(401);
    let for_grpc = open().layer(auth(&realm).grpc());
    assert_eq!(
        call().to(&for_grpc).await.expect(200).header("grpc-status"),
        "16"
    );
    Call::post("/").to(&for_grpc).await.expect(401);
}
