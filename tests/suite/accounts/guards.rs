//! Who passes the account layer, its extractors, and the gate of the browser login.

use std::time::UNIX_EPOCH;

use tower_keycloak::accounts::Status;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::login::{LoginGate, TokenBackend};

use super::legacy_tokens::sign;
use super::proxy::Scene;
use super::*;

#[tokio::test]
async fn only_an_anonymous_request_passes_without_an_account() {
    let world = World::new(&Keycloak::mock().await).await;
    let accounts = world.accounts();
    let token = world.realm.login("spa", "alice").await.access_token;
    let name = async |account: Option<Account>| {
        account.map_or("nobody".into(), |account| account.username.unwrap())
    };
    let (routes, auth) = (
        Router::new().route("/id", get(name)),
        AuthLayer::new(accounts.clone()).optional(),
    );
    let app = routes.clone().layer(accounts.layer()).layer(auth.clone());
    assert_eq!(Call::get("/id").to(&app).await.expect(200).text, "nobody");
    assert_eq!(id_for(&app, &token).await.text, "alice");

    let no_auth_layer = Router::new()
        .route("/id", get("in"))
        .layer(accounts.layer());
    for incomplete in [routes.layer(auth), no_auth_layer] {
        id_for(&incomplete, &token).await.expect(500);
    }
}

#[tokio::test]
async fn the_gate_makes_the_row_and_refuses_a_blocked_one() {
    let world = World::new(&Keycloak::mock().await).await;
    let accounts = world.accounts();
    let token = world.realm.login("spa", "alice").await.access_token;
    let alice = accounts.verify(Credential::bearer(&token)).await.unwrap();
    // With the signing key known, a token needs no future.
    assert!(accounts.verify_now(Credential::bearer(&token)).is_some());

    accounts.admit(&alice).await.unwrap();
    let id = world.row("alice@example.test").await.id;
    accounts.set_status(id, Status::Blocked).await.unwrap();
    for refused in [
        accounts.admit(&alice).await,
        LoginGate::check_session(&accounts, &alice).await,
        TokenBackend::check_session(&accounts, &alice).await,
        accounts.check_standing(&alice).await,
    ] {
        assert_eq!(refused.unwrap_err().status(), 403);
    }
}

#[tokio::test]
async fn a_legacy_token_needs_a_row_only_where_the_route_does() {
    let Scene {
        world,
        accounts,
        app,
        ..
    } = Scene::start().await;
    let bare = Router::new()
        .route("/id", get("in"))
        .layer(AuthLayer::new(accounts));
    let row = world.add_legacy("ada@x.test", |_| {}).await;
    // Another spelling of the id would escape a revocation of the user's tokens.
    let stranger = sign(SECRET, json!({"userId": row.id.simple().to_string()}));
    id_for(&app, &stranger).await.expect(403);
    id_for(&bare, &stranger).await.expect(200);

    let broken = world.database.execute("DROP TABLE tower_keycloak_users");
    broken.await.unwrap();
    id_for(&bare, &legacy_token(&row)).await.expect(503);
}

#[tokio::test]
async fn the_address_can_change_an_hour_after_the_last_legacy_token_has_expired() {
    let scene = Scene::start().await;
    let (row, _) = scene.moved("ada@x.test", true).await;
    let expiry = UNIX_EPOCH.elapsed().unwrap().as_secs() + 600;
    let token = sign(SECRET, json!({"userId": row.id.to_string(), "exp": expiry}));
    id_for(&scene.app, &token).await.expect(200);
    for (seconds_later, is_allowed) in [(3599, false), (3600, true)] {
        let then = move || UNIX_EPOCH + Duration::from_secs(expiry + seconds_later);
        let config = scene.world.realm.config("api").clock(then);
        let later = World::builder_on(&config, scene.world.store.clone());
        let later = later.legacy_tokens(LegacyTokens::new(SECRET));
        let (later, change) = (later.build().unwrap(), [("email", "new@x.test")]);
        let changed = later.update_profile(row.id, change, Writer::User).await;
        assert_eq!(changed.is_ok(), is_allowed, "{changed:?}");
    }
}
