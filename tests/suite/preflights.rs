//! A request that looks like a CORS preflight passes guards only while it has no principal.

use axum::extract::Request;
use axum::http::Method;
use axum::middleware::map_request;
use axum::routing::any;
use axum::{Extension, Router};
use tower_keycloak::accounts::{Accounts, SqlUserStore, Status};
use tower_keycloak::extend::async_trait;
use tower_keycloak::login::Session;
use tower_keycloak::permissions::{Authorizer, Permissions, Resource};
use tower_keycloak::{AuthLayer, Database, Principal, Refusal, RequireLayer, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{Call, Keycloak};

use crate::browser_app::App;

struct OnlyAlice;

#[async_trait]
impl Authorizer for OnlyAlice {
    async fn allows(&self, user: &Principal, _: &str, _: &Resource) -> Result<bool, Refusal> {
        Ok(user.username() == Some("alice"))
    }
}

type Guard = Box<dyn Fn(Router) -> Router>;

/// A guard of each kind. All admit `alice`, and none admits `bob`.
async fn guards(realm: &FakeRealm) -> [(&'static str, Guard); 3] {
    let store = SqlUserStore::open(&Database::new("sqlite::memory:").unwrap()).await;
    let accounts = Accounts::builder(&realm.config(), store.unwrap())
        .build()
        .unwrap();
    let validator = Validator::new(&realm.config()).unwrap();
    let bob = validator
        .validate(realm.sign(Token::user("bob")))
        .await
        .unwrap();
    let id = accounts.resolve(&bob).await.unwrap().id;
    accounts.set_status(id, Status::Blocked).await.unwrap();

    let role = RequireLayer::that("No", |user, _| user.username() == Some("alice"));
    let permission = Permissions::new(OnlyAlice).on("read", |_| Some(Resource::new("file", "1")));
    [
        ("role", Box::new(move |app| app.layer(role.clone()))),
        (
            "permission",
            Box::new(move |app| app.layer(permission.clone())),
        ),
        ("account", Box::new(move |app| app.layer(accounts.layer()))),
    ]
}

fn handler() -> Router {
    Router::new().route(
        "/",
        any(async |user: Option<Principal>| user.is_some().to_string()),
    )
}

fn auth(realm: &FakeRealm) -> AuthLayer {
    AuthLayer::new(Validator::new(&realm.config()).unwrap())
}

fn preflight(url: &str) -> Call {
    Call::new("OPTIONS", url)
        .header("origin", "https://app.example")
        .header("access-control-request-method", "POST")
}

#[tokio::test]
async fn guards_decide_once_an_inner_layer_has_found_a_principal() {
    let realm = FakeRealm::start().await;
    let lenient = auth(&realm).allow_preflight();
    for (kind, guard) in guards(&realm).await {
        for inner in [auth(&realm), auth(&realm).optional()] {
            let app = guard(handler()).layer(inner).layer(lenient.clone());
            for (user, status) in [("alice", 200), ("bob", 403)] {
                let call = preflight("/").bearer(&realm.sign(Token::user(user)));
                assert_eq!(call.to(&app).await.status, status, "{kind}, {user}");
            }
        }
        let bob = Extension(Token::user("bob").claim("iss", realm.issuer()).principal());
        let app = guard(handler()).layer(bob).layer(lenient.clone());
        assert_eq!(preflight("/").to(&app).await.status, 403, "{kind}");

        let app = guard(handler()).layer(lenient.clone());
        let call = preflight("/").bearer(&realm.sign(Token::user("bob")));
        assert_eq!(call.to(&app).await.expect(200).text, "false", "{kind}");
    }
}

#[tokio::test]
async fn a_preflight_that_has_passed_a_guard_gets_no_principal_later() {
    let realm = FakeRealm::start().await;
    let bob = realm.sign(Token::user("bob"));
    for (kind, guard) in guards(&realm).await {
        let app = guard(handler().layer(auth(&realm))).layer(auth(&realm).allow_preflight());
        assert_eq!(
            preflight("/").bearer(&bob).to(&app).await.status,
            403,
            "{kind}"
        );
    }
}

#[tokio::test]
async fn a_preflight_whose_method_is_overridden_is_none() {
    let realm = FakeRealm::start().await;
    let to_delete = map_request(async |mut request: Request| {
        *request.method_mut() = Method::DELETE;
        request
    });
    // The account layer is no guard against anonymous requests.
    for (kind, guard) in &guards(&realm).await[..2] {
        let app = guard(handler())
            .layer(to_delete.clone())
            .layer(auth(&realm).allow_preflight());
        assert_eq!(preflight("/").to(&app).await.status, 401, "{kind}");
    }
}

#[tokio::test]
async fn a_preflight_has_no_session() {
    let app = App::start(&Keycloak::mock().await, |login| login).await;
    let (bob, _) = app.logged_in("bob").await;
    let lenient =
        AuthLayer::new(Validator::new(&app.realm.config("api")).unwrap()).allow_preflight();
    let routes = Router::new()
        .route("/", any(async |_: Session| "reached"))
        .route(
            "/maybe",
            any(async |session: Option<Session>| session.is_some().to_string()),
        )
        .layer(RequireLayer::any_role(["admin"]))
        .layer(lenient)
        .layer(app.login.layer());
    bob.with_cookies(preflight("/"))
        .to(&routes)
        .await
        .expect(401);
    assert_eq!(
        bob.with_cookies(preflight("/maybe")).to(&routes).await.text,
        "false"
    );
}
