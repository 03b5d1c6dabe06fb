//! The holder of an unverified row and the owner of its address both log in at Keycloak itself.

use std::time::{SystemTime, UNIX_EPOCH};

use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak_tests::{OLD_PASSWORD, eventually, on_every_keycloak, on_real_keycloak};

use super::faults::{Faults, FaultyStore};
use super::*;

on_every_keycloak!(
    a_token_from_before_the_reset_cannot_change_the_address,
    a_reset_after_the_address_was_verified_ends_the_holders_session,
    an_interrupted_first_login_keeps_no_session_for_the_holder,
);
on_real_keycloak!(
    a_reset_ends_offline_sessions_passkeys_and_identity_providers,
    a_new_password_long_after_the_verification_removes_no_login
);

pub async fn at_keycloak(world: &World, email: &str, password: &str) -> Answer {
    world
        .realm
        .try_login("spa", email, password)
        .await
        .expect(200)
}

/// A moved row, and its holder's session.
async fn held(world: &World, app: &Router, email: &str) -> (Account, Answer) {
    let row = world.add_legacy(email, |_| {}).await;
    access_token(app, email, OLD_PASSWORD).await;
    (row, at_keycloak(world, email, OLD_PASSWORD).await)
}

/// Keycloak dates sessions and tokens in whole seconds.
pub async fn next_second() {
    let second = || UNIX_EPOCH.elapsed().unwrap().as_secs();
    let start = second();
    eventually("a second has passed", async || second() > start).await;
}

pub async fn verify_address(world: &World, email: &str) {
    let (subject, verified) = (
        world.user(email).await.unwrap().id,
        UserUpdate::new().email_verified(true),
    );
    world
        .admin
        .users()
        .update(&subject, &verified)
        .await
        .unwrap();
}

pub async fn owner_arrives(world: &World, app: &Router, email: &str) {
    world.follow_reset(email, NEW_PASSWORD).await;
    let owner = at_keycloak(world, email, NEW_PASSWORD).await;
    id_for(app, &owner.string("access_token")).await.expect(200);
    world
        .realm
        .refresh("spa", &owner.string("refresh_token"))
        .await
        .expect(200);
}

pub async fn assert_ended(world: &World, app: &Router, session: &Answer) {
    id_for(app, &session.string("access_token"))
        .await
        .expect(401);
    world
        .realm
        .refresh("spa", &session.string("refresh_token"))
        .await
        .expect(400);
}

async fn a_token_from_before_the_reset_cannot_change_the_address(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.accounts();
    let app = router(&accounts);
    for (email, shows_token) in [("a@x.test", false), ("b@x.test", true)] {
        let (_, holder) = held(&world, &app, email).await;
        let token = holder.string("access_token");
        world.follow_reset(email, NEW_PASSWORD).await;
        if shows_token {
            let user = accounts.verify(Credential::bearer(&token)).await.unwrap();
            let change = accounts.update_own_profile(&user, [("email", "eve@x.test")]);
            assert_eq!(change.await.unwrap_err().status(), 401);
        } else {
            edit(&app, &token, "email", "eve@x.test").await.expect(401);
        }
        assert_eq!(world.user("eve@x.test").await, None);
        assert_ended(&world, &app, &holder).await;
        let owners = access_token(&app, email, NEW_PASSWORD).await;
        edit(&app, &owners, "email", &format!("new-{email}"))
            .await
            .expect(200);
    }
}

async fn a_reset_after_the_address_was_verified_ends_the_holders_session(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.accounts();
    let app = router(&accounts);
    for (email, owner_is_first) in [("a@x.test", true), ("b@x.test", false)] {
        let (row, mut holder) = held(&world, &app, email).await;
        verify_address(&world, email).await;
        accounts.sync_all(|_, _| {}).await.unwrap();
        assert!(world.reread(&row).await.email_verified);
        let refresh_token = holder.string("refresh_token");
        holder = world.realm.refresh("spa", &refresh_token).await.expect(200);
        id_for(&app, &holder.string("access_token"))
            .await
            .expect(200);

        next_second().await;
        if owner_is_first {
            owner_arrives(&world, &app, email).await;
        } else {
            world.follow_reset(email, NEW_PASSWORD).await;
            let refresh_token = holder.string("refresh_token");
            holder = world.realm.refresh("spa", &refresh_token).await.expect(200);
        }
        assert_ended(&world, &app, &holder).await;
    }
}

async fn an_interrupted_first_login_keeps_no_session_for_the_holder(keycloak: Keycloak) {
    let (world, faults) = (World::new(&keycloak).await, Faults::default());
    let store = FaultyStore(world.store.clone(), faults.clone());
    let dying = World::builder_on(&world.realm.config("api"), store)
        .build()
        .unwrap();
    let app = router(&world.accounts());
    for step in 0.. {
        let email = format!("{step}@x.test");
        world.add_legacy(&email, |_| {}).await;
        faults.crash_at(step);
        let answer = login(&email, OLD_PASSWORD).to(&router(&dying)).await;
        faults.heal();
        if world.user(&email).await.is_some() {
            let holder = at_keycloak(&world, &email, OLD_PASSWORD).await;
            owner_arrives(&world, &app, &email).await;
            assert_ended(&world, &app, &holder).await;
        }
        if answer.status == 200 {
            break;
        }
    }
}

async fn with_identity_provider(keycloak: &Keycloak) -> World {
    let provider = json!({"alias": "hub", "providerId": "github", "config": {"clientId": "id"}});
    World::with(keycloak, |realm| {
        realm["identityProviders"] = json!([provider])
    })
    .await
}

async fn add_passwordless_logins(world: &World, email: &str) {
    let user = format!("/users/{}", world.user(email).await.unwrap().id);
    let data =
        json!({"aaguid": "0", "credentialId": "YQ==", "counter": 0, "credentialPublicKey": "YQ"});
    let passkey = json!({"type": "webauthn-passwordless", "secretData": "{}", "credentialData": data.to_string()});
    let passkeys = json!({"credentials": [passkey]});
    world
        .realm
        .admin("PUT", &user, Some(passkeys))
        .await
        .expect(204);
    let (path, link) = (
        user + "/federated-identity/hub",
        json!({"userId": email, "userName": "eve"}),
    );
    world
        .realm
        .admin("POST", &path, Some(link))
        .await
        .expect(204);
}

/// How many credentials and identity providers the user has.
async fn logins_of(world: &World, email: &str) -> (usize, usize) {
    let subject = world.user(email).await.unwrap().id;
    let path = format!("/users/{subject}/federated-identity");
    let links: Vec<Value> = world.realm.admin("GET", &path, None).await.parse();
    (
        world
            .admin
            .users()
            .credentials(&subject)
            .await
            .unwrap()
            .len(),
        links.len(),
    )
}

async fn a_reset_ends_offline_sessions_passkeys_and_identity_providers(keycloak: Keycloak) {
    let world = with_identity_provider(&keycloak).await;
    let accounts = world.accounts();
    let app = router(&accounts);
    for (email, is_verified_first) in [("a@x.test", false), ("b@x.test", true)] {
        held(&world, &app, email).await;
        let form = [
            ("grant_type", "password"),
            ("scope", "openid offline_access"),
            ("username", email),
            ("password", OLD_PASSWORD),
        ];
        let offline = world.realm.post("token", "spa", &form).await.expect(200);
        add_passwordless_logins(&world, email).await;
        if is_verified_first {
            verify_address(&world, email).await;
            accounts.sync_all(|_, _| {}).await.unwrap();
        }
        assert_eq!(logins_of(&world, email).await, (2, 1));

        owner_arrives(&world, &app, email).await;
        assert_ended(&world, &app, &offline).await;
        assert_eq!(logins_of(&world, email).await, (1, 0));
    }
}

async fn a_new_password_long_after_the_verification_removes_no_login(keycloak: Keycloak) {
    let world = with_identity_provider(&keycloak).await;
    let app = router(&world.accounts());
    let (_, earlier) = held(&world, &app, "ada@x.test").await;
    add_passwordless_logins(&world, "ada@x.test").await;
    verify_address(&world, "ada@x.test").await;
    let two_hours_ago = || SystemTime::now() - Duration::from_secs(7200);
    let config = world.realm.config("api").clock(two_hours_ago);
    let back_then = World::builder_on(&config, world.store.clone())
        .build()
        .unwrap();
    assert_eq!(back_then.sync_all(|_, _| {}).await.unwrap().done, 1);

    let app = router(&world.accounts());
    owner_arrives(&world, &app, "ada@x.test").await;
    assert_ended(&world, &app, &earlier).await;
    assert_eq!(logins_of(&world, "ada@x.test").await, (2, 1));
}

#[tokio::test]
async fn an_outage_does_not_let_a_token_from_before_the_reset_change_the_address() {
    let keycloak = Keycloak::mock().await;
    let (world, mock) = (World::new(&keycloak).await, keycloak.mock.unwrap());
    let accounts = world.accounts();
    let app = router(&accounts);
    let (_, holder) = held(&world, &app, "ada@x.test").await;
    world.follow_reset("ada@x.test", NEW_PASSWORD).await;

    mock.set_outage(Some(tower_keycloak_testkit::Outage::Down));
    let answer = edit(&app, &holder.string("access_token"), "email", "eve@x.test").await;
    mock.set_outage(None);
    accounts.sync_all(|_, _| {}).await.unwrap();
    assert_eq!((answer.status, world.user("eve@x.test").await), (503, None));
}
