//! The layers and extractors.

use std::convert::Infallible;

use axum::http::{Request, Response, StatusCode};
use axum::routing::{any, get};
use axum::{Extension, Router};
use http_body_util::{BodyExt, Empty};
use tower::{Service, ServiceBuilder, ServiceExt};
use tower_keycloak::roles::{Requirement, RolePolicy};
use tower_keycloak::{
    AdminPrincipal, AuthLayer, Principal, RequireLayer, RequiredRoles, Tenants, Validation,
    Validator, WithRole, WriteGuardLayer,
};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{Answer, Call, Logs};

struct Manager;

impl RequiredRoles for Manager {
    const ANY_OF: &[&str] = &["admin", "manager"];
}

pub fn routes() -> Router {
    let admin = async |admin: AdminPrincipal| {
        format!(
            "{} {} {}",
            admin.username(),
            admin.role(),
            admin.can_write()
        )
    };
    let editors = WriteGuardLayer::new().writers(Requirement::any_role(["editor"]));
    let own_page = RequireLayer::that("Not yours", |user, request| {
        request.uri.query() == user.username()
    });
    Router::new()
        .route("/open", any("open"))
        .route(
            "/me",
            any(async |user: Principal| user.subject().to_owned()),
        )
        .route(
            "/maybe",
            get(async |user: Option<Principal>| user.is_some().to_string()),
        )
        .route("/admin", get(admin))
        .route(
            "/typed",
            get(async |user: WithRole<Manager>| user.subject().to_owned()),
        )
        .route(
            "/managers",
            any("ok").layer(RequireLayer::any_role(["admin", "manager"])),
        )
        .route("/own", get("ok").layer(own_page))
        .route("/notes", any("ok").layer(WriteGuardLayer::new()))
        .route("/articles", any("ok").layer(editors))
        .route(
            "/secrets",
            any("ok").layer(WriteGuardLayer::new().every_method()),
        )
}

pub async fn behind(configure: impl FnOnce(AuthLayer) -> AuthLayer) -> (FakeRealm, Router) {
    let realm = FakeRealm::start().await;
    let layer = configure(AuthLayer::new(Validator::new(&realm.config()).unwrap()));
    (realm, routes().layer(layer))
}

async fn as_holder_of(role: &str, method: &str, path: &str) -> Answer {
    let principal = Token::user("alice").realm_roles([role]).principal();
    Call::new(method, path)
        .to(&routes().layer(Extension(principal)))
        .await
}

#[tokio::test]
async fn a_bearer_token_is_required_in_any_case_and_only_once() {
    let (realm, app) = behind(|layer| layer).await;
    let token = realm.sign(Token::user("alice"));
    let with = |value: String| Call::get("/me").header("authorization", value);
    for scheme in ["Bearer ", "bearer ", "BEARER   "] {
        assert_eq!(
            with(format!("{scheme}{token}")).to(&app).await.text,
            "alice"
        );
    }
    for call in [
        Call::get("/open"),
        with("Basic YTpi".into()),
        with(format!("Bearer{token}")),
        with(token.clone()),
    ] {
        let answer = call
            .to(&app)
            .await
            .expect_error(401, "Authentication required");
        assert_eq!(answer.header("www-authenticate"), "Bearer");
        assert_eq!(answer.header("content-type"), "application/json");
    }
    for value in ["Bearer", "Bearer junk", "Bearer é"] {
        let answer = with(value.into())
            .to(&app)
            .await
            .expect_error(401, "Invalid token");
        assert_eq!(
            answer.header("www-authenticate"),
            r#"Bearer error="invalid_token""#
        );
    }
    Call::get("/me")
        .bearer(&token)
        .bearer(&token)
        .to(&app)
        .await
        .expect_error(401, "Send one credential only");
}

#[tokio::test]
async fn optional_means_no_token_and_not_a_bad_one() {
    let (realm, app) = behind(AuthLayer::optional).await;
    assert_eq!(Call::get("/maybe").to(&app).await.text, "false");
    assert_eq!(
        Call::get("/maybe")
            .bearer(&realm.sign(Token::user("alice")))
            .to(&app)
            .await
            .text,
        "true"
    );
    Call::get("/maybe")
        .bearer("junk")
        .to(&app)
        .await
        .expect(401);
    for path in ["/me", "/admin", "/typed", "/managers", "/notes"] {
        Call::get(path).to(&app).await.expect(401);
    }
    let planted = app.layer(Extension(Token::user("mallory").principal()));
    assert_eq!(Call::get("/maybe").to(&planted).await.text, "false");
}

#[tokio::test]
async fn only_true_preflights_pass_and_only_when_allowed() {
    let origin = |method, path| Call::new(method, path).header("origin", "https://app.example");
    let preflight =
        |method, path| origin(method, path).header("access-control-request-method", "POST");
    preflight("OPTIONS", "/open")
        .to(&behind(|layer| layer).await.1)
        .await
        .expect(401);

    let (_realm, app) = behind(AuthLayer::allow_preflight).await;
    preflight("OPTIONS", "/notes").to(&app).await.expect(200);
    let no_origin = Call::new("OPTIONS", "/open").header("access-control-request-method", "POST");
    for call in [
        origin("OPTIONS", "/open"),
        no_origin,
        preflight("POST", "/open"),
        preflight("OPTIONS", "/me"),
    ] {
        call.to(&app).await.expect(401);
    }
}

#[tokio::test]
async fn guards_and_extractors_decide_on_roles() {
    for path in ["/managers", "/typed"] {
        as_holder_of("manager", "GET", path).await.expect(200);
        let refused = as_holder_of("Manager", "GET", path)
            .await
            .expect_error(403, "Requires one of roles: admin, manager");
        assert_eq!(
            refused.header("www-authenticate"),
            r#"Bearer error="insufficient_scope""#
        );
    }
    as_holder_of("x", "GET", "/own?alice").await.expect(200);
    as_holder_of("x", "GET", "/own?bob")
        .await
        .expect_error(403, "Not yours");
    assert_eq!(
        as_holder_of("Full Admin", "GET", "/admin").await.text,
        "alice full_admin true"
    );
    as_holder_of("admin", "GET", "/admin")
        .await
        .expect_error(403, "No valid admin role found");

    let nameless = Token::user("id-1")
        .without("preferred_username")
        .realm_roles(["viewer"])
        .principal();
    assert_eq!(
        Call::get("/admin")
            .to(&routes().layer(Extension(nameless)))
            .await
            .text,
        "id-1 viewer false"
    );
}

#[tokio::test]
async fn the_write_guard_tells_reads_from_writes() {
    for method in ["GET", "HEAD", "OPTIONS"] {
        as_holder_of("viewer", method, "/notes").await.expect(200);
        as_holder_of("other", method, "/notes").await.expect(403);
    }
    for method in ["POST", "PUT", "PATCH", "DELETE", "PURGE", "get"] {
        as_holder_of("full-admin", method, "/notes")
            .await
            .expect(200);
        as_holder_of("viewer", method, "/notes")
            .await
            .expect_error(403, "Write access requires full_admin role");
        as_holder_of("other", method, "/notes")
            .await
            .expect_error(403, "No valid admin role found");
    }
    for (role, method, path, status) in [
        ("viewer", "GET", "/secrets", 403),
        ("full_admin", "GET", "/secrets", 200),
        ("editor", "POST", "/articles", 200),
        ("editor", "GET", "/articles", 200),
        ("viewer", "GET", "/articles", 200),
        ("other", "GET", "/articles", 403),
        ("full_admin", "POST", "/articles", 403),
    ] {
        as_holder_of(role, method, path).await.expect(status);
    }
    let renamed = RolePolicy::default().admin_roles("owner", "guest");
    let guest = Token::user("alice")
        .realm_roles(["guest"])
        .principal_with(renamed);
    Call::post("/notes")
        .to(&routes().layer(Extension(guest)))
        .await
        .expect_error(403, "Write access requires owner role");
}

#[tokio::test]
async fn without_an_auth_layer_everything_refuses_and_the_log_says_why() {
    let logs = Logs::capture();
    let paths = ["/me", "/maybe", "/admin", "/typed", "/managers", "/notes"];
    for path in paths {
        Call::get(path).to(&routes()).await.expect(500);
    }
    assert_eq!(
        logs.lines_with("no AuthLayer outside it").len(),
        paths.len()
    );
}

#[tokio::test]
async fn each_refusal_logs_one_event_and_no_token() {
    let logs = Logs::capture();
    let (realm, app) = behind(|layer| layer.on_refusal(|_, _| {})).await;
    let token = realm.sign(Token::user("alice").realm_roles(["clerk\nforged line"]));
    let foreign = realm.sign(Token::user("alice").claim("iss", "x\nforged line"));
    Call::get("/managers")
        .bearer(&token)
        .to(&app)
        .await
        .expect(403);
    Call::get("/me").bearer(&foreign).to(&app).await.expect(401);

    let [roles, issuer] = &logs.lines_with("request refused")[..] else {
        panic!("{:?}", logs.lines_with(""))
    };
    for part in [
        "cause=requirement_not_met",
        r#"subject="alice""#,
        r#"roles_held=["clerk\n"#,
        "admin, manager",
    ] {
        assert!(roles.contains(part), "{roles}");
    }
    assert!(
        issuer.contains("cause=wrong_issuer") && issuer.contains(&realm.issuer()),
        "{issuer}"
    );
    assert_eq!(logs.lines_with("forged line").len(), 2);
    assert!(logs.lines_with("request authenticated")[0].contains("DEBUG"));
    assert!(logs.lines_with("eyJ").is_empty());
}

#[tokio::test]
async fn one_renderer_replaces_every_refusal() {
    let (realm, app) = behind(|layer| {
        layer.on_refusal(|refusal, response| {
            *response.status_mut() = StatusCode::IM_A_TEAPOT;
            *response.body_mut() = refusal.cause().to_string();
        })
    })
    .await;
    let token = realm.sign(Token::user("alice"));
    assert_eq!(
        Call::get("/me").to(&app).await.expect(418).text,
        "missing_credential"
    );
    for (path, cause) in [
        ("/managers", "requirement_not_met"),
        ("/admin", "no_admin_role"),
    ] {
        let answer = Call::get(path).bearer(&token).to(&app).await.expect(418);
        assert_eq!(
            (&*answer.text, answer.header("content-length")),
            (cause, &*cause.len().to_string())
        );
    }
    Call::get("/me").bearer(&token).to(&app).await.expect(200);
}

#[tokio::test]
async fn an_outage_is_503_and_tells_the_caller_nothing_of_our_set_up() {
    let (realm, app) = behind(|layer| layer).await;
    realm.keycloak().set_outage(Some(Outage::Down));
    let answer = Call::get("/me")
        .bearer(&realm.sign(Token::user("alice")))
        .to(&app)
        .await;
    let answer = answer.expect_error(503, "Authentication is unavailable");
    assert_eq!(
        (
            answer.header("retry-after"),
            answer.header("www-authenticate")
        ),
        ("1", "")
    );
}

#[tokio::test]
async fn a_tenants_principal_passes_only_where_admitted() {
    let realm = FakeRealm::start().await;
    let tenants = Tenants::new(&FakeRealm::start().await.config()).unwrap();
    tenants.insert("acme", realm.config()).unwrap();
    let layer = AuthLayer::new(tenants);
    let token = realm.sign(Token::user("alice").realm_roles(["full_admin"]));
    Call::get("/open")
        .bearer(&token)
        .to(&routes().layer(layer.clone()))
        .await
        .expect(403);

    let app = routes().layer(layer.admit_tenants(|_, request| request.uri.path() == "/me"));
    Call::get("/me").bearer(&token).to(&app).await.expect(200);
    Call::get("/notes")
        .bearer(&token)
        .to(&app)
        .await
        .expect(403);
}

/// tower's concurrency limit panics if it is called without having been polled ready.
#[tokio::test]
async fn any_body_works_and_the_service_that_was_polled_ready_is_called() {
    let realm = FakeRealm::start().await;
    let token = realm.sign(Token::user("alice").realm_roles(["admin"]));
    for mode in [Validation::Local, Validation::Introspect] {
        let mut service = ServiceBuilder::new()
            .layer(AuthLayer::new(
                Validator::new(&realm.config().validation(mode)).unwrap(),
            ))
            .layer(RequireLayer::any_role(["admin"]))
            .concurrency_limit(1)
            .service_fn(async |_: Request<()>| {
                Ok::<_, Infallible>(Response::new(Empty::new().boxed()))
            });
        for (token, status) in [(&*token, 200), ("junk", 401), (&token, 200), (&token, 200)] {
            let request = Call::get("/").bearer(token).into_request().map(drop);
            let response = service.ready().await.unwrap().call(request).await.unwrap();
            assert_eq!(Answer::read(response).await.text.is_empty(), status == 200);
        }
    }
}

/// Tracing and compression layers do this, and the tests have every cargo feature on.
#[tokio::test]
async fn a_layer_inside_the_set_ups_may_change_the_bodys_type() {
    let realm = FakeRealm::start().await;
    let keycloak = tower_keycloak::Keycloak::builder(realm.config());
    let stack = ServiceBuilder::new()
        .layer(keycloak.build().unwrap().layer())
        .map_response(|response: axum::response::Response| response.map(|_| "other".to_owned()));
    let app = Router::new().route("/", get(async || "")).layer(stack);
    Call::get("/").to(&app).await.expect(401);
    let call = Call::get("/").bearer(&realm.sign(Token::user("alice")));
    assert_eq!(call.to(&app).await.expect(200).text, "other");
}
