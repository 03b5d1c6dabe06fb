use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jsonwebtoken::{EncodingKey, Header};
use tower_keycloak::Principal;
use tower_keycloak::accounts::{LegacyTokens, Status};
use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak_testkit::Outage;
use tower_keycloak_tests::{OLD_PASSWORD, on_every_keycloak};

use super::*;
use crate::token_routes::with_refresh_token;

on_every_keycloak!(
    legacy_tokens_pass_the_same_checks,
    the_legacy_path_works_alone,
    a_legacy_token_ends_with_its_keycloak_user,
    an_administrators_logout_ends_legacy_tokens_for_good
);

pub fn sign(secret: &str, change: Value) -> String {
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    let mut claims = json!({"userId": 7, "iat": now - 5, "exp": now + 600, "jti": "first"});
    claims
        .as_object_mut()
        .unwrap()
        .extend(change.as_object().unwrap().clone());
    claims
        .as_object_mut()
        .unwrap()
        .retain(|_, value| !value.is_null());
    jsonwebtoken::encode(
        &Header::default(),
        &claims,
        &EncodingKey::from_secret(secret.as_bytes()).unwrap(),
    )
    .unwrap()
}

async fn legacy_tokens_pass_the_same_checks(keycloak: Keycloak) {
    let (world, list) = (World::new(&keycloak).await, RevocationList::new());
    let config = world.realm.config("api").revocations(list.clone());
    let with = |tokens| {
        World::builder_on(&config, world.store.clone())
            .legacy_tokens(tokens)
            .build()
            .unwrap()
    };
    let accounts = with(
        LegacyTokens::new(SECRET)
            .check(|_: &str, user: &Principal| user.token_id() != Some("denied")),
    );
    let (app, ada) = (
        router(&accounts),
        world
            .add_legacy("ada@x.test", |account| account.legacy_id = Some("7".into()))
            .await,
    );
    let good = sign(SECRET, json!({}));
    for token in [
        &good,
        &sign(SECRET, json!({"userId": ada.id.to_string()})),
        &access_token(&app, "ada@x.test", OLD_PASSWORD).await,
    ] {
        assert_eq!(id_for(&app, token).await.text, ada.id.to_string());
    }

    let keycloaks = world.realm.login("api", "alice").await;
    let refused = [
        json!({"exp": 1000}),
        json!({"exp": null}),
        json!({"userId": null}),
        json!({"jti": "denied"}),
    ];
    for token in refused
        .map(|change| sign(SECRET, change))
        .into_iter()
        .chain([
            sign("other", json!({})),
            keycloaks.id_token,
            keycloaks.refresh_token,
        ])
    {
        id_for(&app, &token).await.expect(401);
    }
    id_for(
        &app,
        &sign(
            SECRET,
            json!({"userId": 8, "email": "ada@x.test", "email_verified": true}),
        ),
    )
    .await
    .expect(403);
    id_for(&router(&world.accounts()), &good).await.expect(401);
    id_for(
        &router(&with(LegacyTokens::new(SECRET).until(SystemTime::now()))),
        &good,
    )
    .await
    .expect(401);
    let soon = SystemTime::now() + Duration::from_secs(600);
    id_for(
        &router(&with(LegacyTokens::new(SECRET).until(soon))),
        &sign(SECRET, json!({"exp": null})),
    )
    .await
    .expect(200);

    accounts.set_status(ada.id, Status::Blocked).await.unwrap();
    id_for(&app, &good)
        .await
        .expect_error(403, "Account has been blocked");
    let link = accounts
        .set_status(ada.id, Status::Active)
        .await
        .unwrap()
        .link
        .unwrap();
    let second = sign(SECRET, json!({"jti": "second"}));
    list.revoke(Revocation::token(LegacyTokens::ISSUER, "first"));
    assert_eq!(
        (
            id_for(&app, &good).await.status,
            id_for(&app, &second).await.status
        ),
        (401, 200)
    );
    list.revoke(Revocation::subject(&link.issuer, &link.subject));
    id_for(&app, &second).await.expect(401);
}

async fn the_legacy_path_works_alone(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let mut keycloak_token = String::new();
    for (email, keeps) in [("kept@x.test", true), ("retired@x.test", false)] {
        world.add_legacy(email, |_| {}).await;
        keycloak_token = access_token(
            &router(
                &world
                    .builder()
                    .dangerous_keep_legacy_hashes(keeps)
                    .build()
                    .unwrap(),
            ),
            email,
            OLD_PASSWORD,
        )
        .await;
    }
    let unmoved = world.add_legacy("unmoved@x.test", |_| {}).await;
    keycloak
        .mock
        .iter()
        .for_each(|fake| fake.set_outage(Some(Outage::Down)));
    let week = Duration::from_secs(7 * 24 * 3600);
    let list = RevocationList::builder().max_token_lifetime(week).build();
    let nowhere = Config::new("http://127.0.0.1:1/realms/x").revocations(list.clone());
    let alone = || Accounts::builder(&nowhere, world.store.clone()).use_keycloak(false);
    assert_eq!(alone().build().unwrap_err().variable(), "use_keycloak");
    let app = router(
        &alone()
            .legacy_tokens(LegacyTokens::new(SECRET))
            .build()
            .unwrap(),
    );

    access_token(&app, "kept@x.test", OLD_PASSWORD).await;
    for (email, password) in [
        ("retired@x.test", OLD_PASSWORD),
        ("unmoved@x.test", "wrong"),
        ("nobody@x.test", OLD_PASSWORD),
    ] {
        login(email, password)
            .to(&app)
            .await
            .expect_error(401, "Invalid credentials");
    }
    id_for(&app, &keycloak_token).await.expect(401);
    let tokens = login("unmoved@x.test", OLD_PASSWORD)
        .to(&app)
        .await
        .expect(200);
    let refresh_token = tokens.string("refresh_token");
    id_for(&app, &refresh_token).await.expect(401);
    with_refresh_token("/refresh", &tokens.string("access_token"))
        .to(&app)
        .await
        .expect(401);
    let access = with_refresh_token("/refresh", &refresh_token)
        .to(&app)
        .await
        .expect(200)
        .string("access_token");
    assert_eq!(id_for(&app, &access).await.text, unmoved.id.to_string());

    with_refresh_token("/logout", &refresh_token)
        .to(&app)
        .await
        .expect(200);
    id_for(&app, &access).await.expect(401);
    with_refresh_token("/refresh", &refresh_token)
        .to(&app)
        .await
        .expect(401);

    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    let for_a_week =
        json!({"userId": unmoved.id.to_string(), "iat": now, "exp": now + week.as_secs()});
    id_for(&app, &sign(SECRET, for_a_week)).await.expect(200);

    let stolen = login("unmoved@x.test", OLD_PASSWORD)
        .to(&app)
        .await
        .string("refresh_token");
    list.revoke(Revocation::subject(
        LegacyTokens::ISSUER,
        &unmoved.id.to_string(),
    ));
    tokio::time::sleep(Duration::from_millis(1100)).await;
    with_refresh_token("/refresh", &stolen)
        .to(&app)
        .await
        .expect(401);
}

/// With no revocation list at all, and on routes that have the auth layer alone too.
async fn a_legacy_token_ends_with_its_keycloak_user(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let (running, users) = (world.with_legacy_tokens(), world.admin.users());
    for verified in [true, false] {
        let email = format!("{verified}@x.test");
        let row = world.add_legacy(&email, |row| row.email_verified = verified);
        let token = legacy_token(&row.await);
        access_token(&router(&running), &email, OLD_PASSWORD).await;
        let subject = world.user(&email).await.unwrap().id;
        let expect = async |status| {
            for accounts in [&running, &world.with_legacy_tokens()] {
                id_for(&router(accounts), &token).await.expect(status);
                let bare = Router::new()
                    .route("/id", get(async || "in"))
                    .route_layer(AuthLayer::new(accounts.clone()));
                id_for(&bare, &token).await.expect(status);
            }
        };
        expect(200).await;
        users.disable(&subject).await.unwrap();
        expect(401).await;
        users.enable(&subject).await.unwrap();
        expect(200).await;
        users.delete(&subject).await.unwrap();
        expect(401).await;
    }
}

async fn an_administrators_logout_ends_legacy_tokens_for_good(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let token = legacy_token(&world.add_legacy("ada@x.test", |_| {}).await);
    let app = router(&world.with_legacy_tokens());
    access_token(&app, "ada@x.test", OLD_PASSWORD).await;
    id_for(&app, &token).await.expect(200);
    let subject = world.user("ada@x.test").await.unwrap().id;
    world.admin.users().logout(&subject).await.unwrap();
    id_for(&router(&world.with_legacy_tokens()), &token)
        .await
        .expect(401);
}

#[tokio::test]
async fn in_an_outage_only_the_legacy_tokens_of_unmoved_users_pass() {
    let keycloak = Keycloak::mock().await;
    let world = World::new(&keycloak).await;
    let app = router(&world.with_legacy_tokens());
    let moved = world.add_legacy("moved@x.test", |_| {}).await;
    let unmoved = world.add_legacy("unmoved@x.test", |_| {}).await;
    access_token(&app, "moved@x.test", OLD_PASSWORD).await;
    keycloak.mock.unwrap().set_outage(Some(Outage::Down));
    id_for(&app, &legacy_token(&moved)).await.expect(503);
    id_for(&app, &legacy_token(&unmoved)).await.expect(200);
}
