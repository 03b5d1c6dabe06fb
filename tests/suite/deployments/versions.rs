//! Older Keycloaks, which `scripts/test-version` runs for real.

use axum::Router;
use axum::http::StatusCode;
use axum::routing::any;
use tower_keycloak::Config;
use tower_keycloak::revocation::{EventPoller, FeedStatus, RevocationList};
use tower_keycloak_tests::serve;

#[tokio::test]
async fn the_poller_names_the_version_that_it_needs() {
    // As Keycloak 26.0.8 words it.
    let complaint = r#"{"error":"Invalid value for 'Date(From)', expected format is yyyy-MM-dd"}"#;
    let token = any(r#"{"access_token": "a", "expires_in": 60}"#);
    let settings = any(r#"{"eventsEnabled": true, "adminEventsEnabled": true}"#);
    let server = Router::new()
        .route("/realms/acme/protocol/openid-connect/token", token)
        .route("/admin/realms/acme/events/config", settings)
        .fallback((StatusCode::BAD_REQUEST, complaint));
    let config = Config::new(format!("{}/realms/acme", serve(server).await))
        .client_id("api")
        .client_secret("secret")
        .revocations(RevocationList::new());
    let status = EventPoller::new(&config).unwrap().spawn().started().await;
    assert!(
        matches!(&status, FeedStatus::Failing(words) if words.contains("needs Keycloak 26.2")),
        "{status:?}"
    );
}
