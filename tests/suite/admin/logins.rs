//! Acting as an admin user, and with a caller's own token.

use futures_util::future::join_all;
use tower_keycloak::{Config, Refusal};
use tower_keycloak_tests::PATIENCE;

use super::*;

on_every_keycloak!(
    a_user_of_master_administers_a_realm,
    a_callers_own_rights_apply
);
on_real_keycloak!(a_user_keeps_one_session_and_is_never_locked_out);

fn without_client(realm: &Realm) -> Config {
    Config::new(&realm.issuer).timeout(PATIENCE)
}

fn let_bob_view_users(realm: &mut Value) {
    realm["users"][1]["clientRoles"] = json!({"realm-management": ["view-users"]});
}

async fn a_user_of_master_administers_a_realm(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let admin = AdminClient::as_user(&without_client(&realm), "master", "admin", "admin").unwrap();
    let call = admin.raw(Method::POST, &["users"]);
    let id = call.json(&json!({"username": "made"})).create().await;
    assert_eq!(id.unwrap(), id_of(&admin, "made").await);
}

async fn a_user_keeps_one_session_and_is_never_locked_out(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        let_bob_view_users(realm);
        realm["bruteForceProtected"] = json!(true);
        realm["failureFactor"] = json!(2);
        realm["eventsEnabled"] = json!(true);
    });
    let realm = realm.await;
    let as_bob = |password: &str| {
        AdminClient::as_user(&without_client(&realm), &realm.name, "bob", password).unwrap()
    };
    let burst = async |admin: &AdminClient| {
        let users = admin.users();
        join_all([(); 6].map(|()| users.find_by_username("alice"))).await
    };
    let events = async |kind| {
        let path = format!("/events?type={kind}");
        let events = realm.admin("GET", &path, None).await.json();
        events.as_array().unwrap().len()
    };

    let wrong = as_bob("hunter2");
    for outcome in [burst(&wrong).await, burst(&wrong).await].concat() {
        let error = outcome.unwrap_err();
        assert!(matches!(error, AdminError::Misconfigured(_)), "{error}");
        assert!(!format!("{error:?}{wrong:?}").contains("hunter2"));
    }
    assert_eq!(events("LOGIN_ERROR").await, 1);

    let bob = as_bob("bob-password");
    assert!(burst(&bob).await.iter().all(Result::is_ok));
    // A denial renews the token, within the session.
    let denied = bob.realm_roles().create("new").await.unwrap_err();
    assert_eq!(
        denied.to_string(),
        "the admin user needs the `realm-management` role `manage-realm`"
    );
    let id = id_of(&bob, "bob").await;
    assert_eq!(events("LOGIN").await, 1);

    let session = bob.users().sessions(&id).await.unwrap().remove(0).id;
    let ended = realm
        .admin("DELETE", &format!("/sessions/{session}"), None)
        .await;
    ended.expect(204);
    assert_eq!(id_of(&bob, "bob").await, id);
    assert_eq!(events("LOGIN").await, 2);
}

#[tokio::test]
async fn a_users_token_is_renewed_before_it_expires_and_after_the_session_has() {
    let keycloak = Keycloak::mock().await;
    let fake = keycloak.mock.as_ref().unwrap();
    let realm = keycloak.realm().await;
    let config = without_client(&realm).clock(fake.clock());
    let admin = AdminClient::as_user(&config, "master", "admin", "admin").unwrap();
    for (seconds, grants) in [(0, 1), (10, 0), (250, 1), (7200, 2)] {
        fake.clock().advance(Duration::from_secs(seconds));
        let before = fake.requests_to("/token");
        id_of(&admin, "alice").await;
        assert_eq!(fake.requests_to("/token") - before, grants, "{seconds}");
    }
    assert!(AdminClient::as_user(&config, "master", "admin", "").is_err());
}

async fn a_callers_own_rights_apply(keycloak: Keycloak) {
    let realm = keycloak.realm_with(let_bob_view_users).await;
    let tokens = realm.login("spa", "bob").await;
    let as_caller = |token| AdminClient::as_caller(&without_client(&realm), token).unwrap();
    let status = |error: AdminError| Refusal::from(error).status();

    let bob = as_caller(&tokens.access_token);
    let alice = id_of(&bob, "alice").await;
    assert_eq!(status(bob.users().delete(&alice).await.unwrap_err()), 403);
    realm.logout("spa", &tokens).await;
    for token in [&*tokens.access_token, "", "two\nlines"] {
        let refused = as_caller(token).users().get(&alice).await.unwrap_err();
        assert_eq!(status(refused), 401);
    }
}
