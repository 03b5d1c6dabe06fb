use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::accounts::{Outcome, Passwords, Status};
use tower_keycloak::admin::NewUser;
use tower_keycloak_testkit::Outage;
use tower_keycloak_tests::{
    Keycloak, OLD_PASSWORD, eventually, on_every_keycloak, on_real_keycloak, settle,
};

use super::*;

on_every_keycloak!(
    an_old_password_moves_at_first_login,
    a_temporary_password_that_reached_nobody_is_replaced,
    keycloaks_password_is_never_overridden
);
on_real_keycloak!(
    a_password_that_the_policy_refuses_still_moves,
    first_logins_at_once_pass_brute_force_detection
);

async fn migrate(world: &World) {
    assert_eq!(
        world
            .accounts()
            .migration()
            .run(|_, _| {})
            .await
            .unwrap()
            .failures
            .len(),
        0
    );
}

async fn an_old_password_moves_at_first_login(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let app = router(&world.accounts());
    for in_bulk_first in [false, true] {
        for (prefix, last_name) in [
            ("$2a$", None),
            ("$2b$", Some("Smith (Jr.)")),
            ("$2y$", Some("<>")),
        ] {
            let email = format!("o'{}-{in_bulk_first}@x.test", &prefix[1..3]);
            let legacy = world.add_legacy(&email, |account| {
                let hash = tower_keycloak::ExposeSecret::expose_secret(
                    account.legacy_password_hash.as_ref().unwrap(),
                );
                account.legacy_password_hash = Some(hash.replacen("$2b$", prefix, 1).into());
                account.profile = [("city".into(), "Oslo".into())]
                    .into_iter()
                    .chain(last_name.map(|name| ("last_name".into(), name.into())))
                    .collect();
            });
            let legacy = legacy.await;
            if in_bulk_first {
                migrate(&world).await;
            }
            login(&email, "wrong")
                .to(&app)
                .await
                .expect_error(401, "Invalid credentials");
            assert_eq!(world.user(&email).await.is_some(), in_bulk_first);

            let token = access_token(&app, &email, OLD_PASSWORD).await;
            assert!(has_default_roles(&token));
            assert_eq!(id_for(&app, &token).await.text, legacy.id.to_string());
            let (row, user) = (world.row(&email).await, world.user(&email).await.unwrap());
            assert!(
                row.legacy_password_hash.is_none() && row.profile == legacy.profile,
                "{row:?}"
            );
            assert_eq!(
                (user.attribute("city"), user.email_verified),
                (Some("Oslo"), false)
            );
            world
                .realm
                .try_login("spa", &email, OLD_PASSWORD)
                .await
                .expect(200);
        }
    }
    world
        .add_legacy("blocked@x.test", |account| account.status = Status::Blocked)
        .await;
    login("blocked@x.test", "wrong").to(&app).await.expect(401);
    login("blocked@x.test", OLD_PASSWORD)
        .to(&app)
        .await
        .expect_error(403, "Account has been blocked");
}

async fn keycloaks_password_is_never_overridden(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let (users, app) = (
        world.admin.users(),
        router(
            &world
                .builder()
                .dangerous_keep_legacy_hashes(true)
                .build()
                .unwrap(),
        ),
    );
    let id_of = async |email| world.user(email).await.unwrap().id;
    for email in [
        "reset@x.test",
        "moved@x.test",
        "disabled@x.test",
        "deleted@x.test",
    ] {
        world.add_legacy(email, |_| {}).await;
    }
    migrate(&world).await;
    access_token(&app, "moved@x.test", OLD_PASSWORD).await;
    users
        .disable(&id_of("disabled@x.test").await)
        .await
        .unwrap();
    users.delete(&id_of("deleted@x.test").await).await.unwrap();
    for email in ["reset@x.test", "moved@x.test"] {
        users
            .set_password(&id_of(email).await, NEW_PASSWORD)
            .await
            .unwrap();
    }
    // One who is in Keycloak already, and a stranger who has typed a legacy user's address there.
    world.add_legacy("alice@example.test", |_| {}).await;
    world.add_legacy("victim@x.test", |_| {}).await;
    users
        .create(
            &NewUser::new("stranger")
                .email("victim@x.test")
                .first_name("A")
                .last_name("B")
                .password(NEW_PASSWORD),
        )
        .await
        .unwrap();

    let emails = [
        "reset@x.test",
        "moved@x.test",
        "disabled@x.test",
        "deleted@x.test",
        "alice@example.test",
        "victim@x.test",
    ];
    for answer in join_all(emails.map(|email| login(email, OLD_PASSWORD).to(&app))).await {
        answer.expect_error(401, "Invalid credentials");
    }
    for (email, password) in [
        ("reset@x.test", NEW_PASSWORD),
        ("moved@x.test", NEW_PASSWORD),
        ("alice@example.test", "alice-password"),
    ] {
        access_token(&app, email, password).await;
        assert!(
            world.row(email).await.legacy_password_hash.is_some(),
            "it was asked to keep them"
        );
    }
    login("victim@x.test", NEW_PASSWORD)
        .to(&app)
        .await
        .expect(403);
    assert_eq!(world.row("victim@x.test").await.link, None);
    assert!(
        users
            .credentials(&id_of("disabled@x.test").await)
            .await
            .unwrap()
            .is_empty()
    );
}

#[tokio::test]
async fn an_outage_never_opens_the_legacy_path() {
    let keycloak = Keycloak::mock().await;
    let world = World::new(&keycloak).await;
    world.add_legacy("ada@x.test", |_| {}).await;
    keycloak.mock.unwrap().set_outage(Some(Outage::Down));
    for password in [OLD_PASSWORD, "wrong"] {
        login("ada@x.test", password)
            .to(&router(&world.accounts()))
            .await
            .expect(503);
    }
    let row = world.row("ada@x.test").await;
    assert!(row.link.is_none() && row.legacy_password_hash.is_some());
}

async fn a_password_that_the_policy_refuses_still_moves(keycloak: Keycloak) {
    let world = World::with(&keycloak, demand_long_passwords).await;
    world.add_legacy("ada@x.test", |_| {}).await;
    access_token(&router(&world.accounts()), "ada@x.test", OLD_PASSWORD).await;
    world
        .realm
        .try_login("spa", "ada@x.test", OLD_PASSWORD)
        .await
        .expect(200);
    assert_eq!(
        world.user("ada@x.test").await.unwrap().last_name.as_deref(),
        Some("King")
    );
}

async fn first_logins_at_once_pass_brute_force_detection(keycloak: Keycloak) {
    let world = World::with(&keycloak, |realm| {
        realm["bruteForceProtected"] = json!(true)
    })
    .await;
    let replicas = [router(&world.accounts()), router(&world.accounts())];
    world.add_legacy("bulk@x.test", |_| {}).await;
    migrate(&world).await;
    world.add_legacy("fresh@x.test", |_| {}).await;
    for email in ["bulk@x.test", "fresh@x.test"] {
        let tokens = join_all(
            replicas
                .iter()
                .cycle()
                .take(4)
                .map(|app| access_token(app, email, OLD_PASSWORD)),
        )
        .await;
        let id = world.row(email).await.id.to_string();
        for token in tokens {
            assert_eq!(id_for(&replicas[0], &token).await.text, id);
        }
    }
}

async fn a_temporary_password_that_reached_nobody_is_replaced(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    world.add_legacy("ada@x.test", |_| {}).await;
    let migration = world.accounts().migration().passwords(Passwords::Temporary);
    let crashed =
        AssertUnwindSafe(migration.run(|_, _| panic!("killed before printing"))).catch_unwind();
    assert!(crashed.await.is_err());
    for expected in [1, 0] {
        let mut told = 0;
        migration
            .run(|_, outcome| told += u32::from(matches!(outcome, Outcome::TemporaryPassword(_))))
            .await
            .unwrap();
        assert_eq!(told, expected);
    }
}

#[tokio::test]
async fn a_migration_calls_keycloak_for_no_more_users_at_once_than_it_may() {
    let keycloak = Keycloak::mock().await;
    let (world, mock) = (World::new(&keycloak).await, keycloak.mock.unwrap());
    let migration = world.accounts().migration().concurrency(3);
    // This gets the token and the user profile, for which all later calls would wait.
    world.add_legacy("first@x.test", |_| {}).await;
    assert_eq!(migration.run(|_, _| {}).await.unwrap().done, 1);
    for number in 0..20 {
        let set_verified = |row: &mut Account| row.email_verified = number % 2 == 0;
        world
            .add_legacy(&format!("user{number}@x.test"), set_verified)
            .await;
    }

    let before = mock.requests_to("/users");
    mock.set_outage(Some(Outage::Hang));
    let watch = async {
        eventually("three wait", async || {
            mock.requests_to("/users") >= before + 3
        })
        .await;
        settle().await;
        assert_eq!(mock.requests_to("/users"), before + 3);
        mock.set_outage(None);
    };
    let (report, ()) = tokio::join!(migration.run(|_, _| {}), watch);
    assert_eq!(report.unwrap().done, 20);
}
