//! A user's test, which scripts/check-packages builds in a crate outside this workspace.

use axum::Router;
use axum::body::Body;
use axum::http::Request;
use axum::routing::get;
use tower::ServiceExt;
use tower_keycloak::{AuthLayer, Principal, RequireLayer, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};

#[tokio::test]
async fn a_route_is_protected() {
    let realm = FakeRealm::start().await;
    let app = Router::new()
        .route("/", get(async |user: Principal| user.subject().to_owned()))
        .layer(RequireLayer::any_role(["admin"]))
        .layer(AuthLayer::new(Validator::new(&realm.config()).unwrap()));
    for (token, status) in [
        (realm.sign(Token::user("alice").realm_roles(["admin"])), 200),
        (realm.sign(Token::user("bob")), 403),
        ("junk".into(), 401),
    ] {
        let request = Request::get("/").header("authorization", format!("Bearer {token}"));
        let response = app.clone().oneshot(request.body(Body::empty()).unwrap());
        assert_eq!(response.await.unwrap().status(), status);
    }
}

/// With two providers compiled in, rustls panics unless it is told which to use.
#[cfg(feature = "rivals")]
#[tokio::test]
async fn tls_to_redis_starts() {
    use tower_keycloak::dpop::ReplayStore;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("rediss://{}", listener.local_addr().unwrap());
    let redis = tower_keycloak::Redis::new(&url).unwrap();
    let first_byte = async {
        let mut byte = [0];
        let (stream, _) = listener.accept().await.unwrap();
        stream.peek(&mut byte).await.unwrap();
        byte[0]
    };
    let (outcome, first_byte) = tokio::join!(redis.first_use("id", Default::default()), first_byte);
    assert_eq!(first_byte, 22, "a TLS handshake");
    assert_eq!(outcome.unwrap_err().status(), 503);
}
