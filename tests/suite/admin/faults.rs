//! What the admin client repeats, and what it never does.

use std::time::Duration;

use serde_json::json;
use tower_keycloak::Config;
use tower_keycloak::admin::{ActionEmail, AdminClient, AdminError};
use tower_keycloak_tests::{Keycloak, give_rights};
use wiremock::matchers::{path, path_regex};
use wiremock::{Mock, MockServer, ResponseTemplate};

const PROXYS_404: u16 = 0;

/// Runs `call` against a server that gives these statuses in turn, and counts the attempts.
async fn attempts(
    statuses: &[u16],
    call: impl AsyncFnOnce(AdminClient) -> Result<(), AdminError>,
) -> (bool, usize) {
    let server = MockServer::start().await;
    let token =
        ResponseTemplate::new(200).set_body_json(json!({"access_token": "t", "expires_in": 300}));
    Mock::given(path("/auth/realms/x/protocol/openid-connect/token"))
        .respond_with(token)
        .mount(&server)
        .await;
    for status in statuses {
        let reply = match *status {
            PROXYS_404 => ResponseTemplate::new(404),
            status => ResponseTemplate::new(status)
                .set_body_json(json!({"id": "1", "username": "a", "error": "e"})),
        };
        Mock::given(path_regex("^/auth/admin/realms/x/"))
            .respond_with(reply)
            .up_to_n_times(1)
            .mount(&server)
            .await;
    }
    let config = Config::new(format!("{}/auth/realms/x", server.uri()))
        .client_id("api")
        .client_secret("s");
    let outcome = call(AdminClient::new(&config).unwrap()).await;
    let requests = server.received_requests().await.unwrap();
    (
        outcome.is_ok(),
        requests
            .iter()
            .filter(|request| request.url.path().contains("/admin/"))
            .count(),
    )
}

#[tokio::test]
async fn only_what_is_safe_to_repeat_is_repeated() {
    let get = async |admin: AdminClient| admin.users().get("1").await.map(drop);
    let delete = async |admin: AdminClient| admin.users().delete("1").await;
    let create = async |admin: AdminClient| admin.realm_roles().create("a").await;
    let email = async |admin: AdminClient| {
        admin
            .users()
            .send_action_email("1", &ActionEmail::verify_email())
            .await
    };
    assert_eq!(attempts(&[503, 502, 200], get).await, (true, 3));
    assert_eq!(attempts(&[503; 9], get).await, (false, 4));
    assert_eq!(attempts(&[504, 404], delete).await, (true, 2));
    assert_eq!(attempts(&[502, PROXYS_404], delete).await, (false, 2));
    assert_eq!(attempts(&[404], delete).await, (false, 1));
    assert_eq!(attempts(&[504, 201], create).await, (false, 1));
    assert_eq!(attempts(&[504, 204], email).await, (false, 1));
    assert_eq!(attempts(&[429, 401, 201], create).await, (true, 3));
    assert_eq!(attempts(&[401; 9], create).await, (false, 2));
}

#[tokio::test]
async fn the_token_is_renewed_after_idling_and_after_keycloak_ends_it() {
    let keycloak = Keycloak::mock().await;
    let fake = keycloak.mock.as_ref().unwrap();
    let realm = keycloak
        .realm_with(|realm| give_rights(realm, "api", &["view-users"]))
        .await;
    // The second client does not see the time pass, so it learns from a 401.
    let clients = [realm.config("api").clock(fake.clock()), realm.config("api")]
        .map(|config| AdminClient::new(&config).unwrap());
    for _ in 0..2 {
        for admin in &clients {
            assert!(
                admin
                    .users()
                    .find_by_username("alice")
                    .await
                    .unwrap()
                    .is_some()
            );
        }
        fake.clock().advance(Duration::from_secs(3600));
    }
    assert_eq!(fake.requests_to("/users"), 5);
}
