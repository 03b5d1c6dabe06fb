//! The `keycloak` crate, on our tokens.

use keycloak::{KeycloakAdmin, KeycloakError, KeycloakTokenSupplier};
use tower_keycloak_tests::{Call, client, eventually};

use super::*;

on_real_keycloak!(its_calls_go_on_after_a_token_has_expired);

async fn its_calls_go_on_after_a_token_has_expired(keycloak: Keycloak) {
    let (realm, _) = with_rights(&keycloak, &["view-realm"], |realm| {
        realm["accessTokenLifespan"] = json!(20)
    })
    .await;
    let admin = AdminClient::new(&realm.config("api")).unwrap();
    let api = KeycloakAdmin::new(&admin.server_url(), admin.clone(), client());
    let signing_keys = async || {
        api.realm_keys_get(admin.realm_name())
            .await
            .unwrap()
            .active
            .unwrap()
    };
    let before = signing_keys().await;
    assert!(before.contains_key("RS256"));

    let first = KeycloakTokenSupplier::get(&admin, &keycloak.url)
        .await
        .unwrap();
    let url = format!("{}/admin/realms/{}/keys", keycloak.url, realm.name);
    eventually("Keycloak refuses the first token", async || {
        tokio::time::sleep(Duration::from_millis(500)).await;
        Call::get(&url).bearer(&first).send().await.status == 401
    })
    .await;
    assert_eq!(signing_keys().await, before);
}

#[tokio::test]
async fn no_token_goes_to_another_server_and_a_failure_has_its_reason() {
    let (keycloak, other) = (Keycloak::mock().await, Keycloak::mock().await);
    let realm = keycloak.realm().await;
    let wrong_secret = realm.config("api").client_secret("wrong");
    for (url, config, reason) in [
        (&other.url, realm.config("api"), "server_url()"),
        (&keycloak.url, wrong_secret, "got no token"),
    ] {
        let api = KeycloakAdmin::new(url, AdminClient::new(&config).unwrap(), client());
        let error = api.realm_keys_get(&realm.name).await.unwrap_err();
        assert!(
            matches!(&error, KeycloakError::HttpFailure { status: 503, text, .. } if text.contains(reason)),
            "{error}"
        );
    }
    assert_eq!(other.mock.unwrap().requests_to(""), 0);
}
