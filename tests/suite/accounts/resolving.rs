use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::Tenants;
use tower_keycloak::accounts::{SqlUserStore, Status, UserStore};
use tower_keycloak::admin::UserUpdate;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::login::BrowserLogin;
use tower_keycloak_testkit::conformance;
use tower_keycloak_tests::{Keycloak, TestDatabase, claims_of, eventually, on_every_keycloak};

use super::*;
use crate::token_routes::with_refresh_token;

on_every_keycloak!(
    the_store_conforms_beside_the_applications_migrations,
    the_first_request_makes_one_row_and_later_claims_update_it,
    only_a_verified_address_of_our_own_realm_links,
    a_blocked_user_is_refused_everywhere,
);

async fn the_store_conforms_beside_the_applications_migrations(keycloak: Keycloak) {
    let database = TestDatabase::beside(&keycloak).await;
    database.execute("CREATE TABLE _sqlx_migrations (version BIGINT); INSERT INTO _sqlx_migrations VALUES (1)").await.unwrap();
    for _ in 0..2 {
        conformance::user_store(&SqlUserStore::open(&database.connect()).await.unwrap()).await;
    }
}

async fn the_first_request_makes_one_row_and_later_claims_update_it(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let replicas = [(); 5].map(|()| {
        router(
            &world
                .builder()
                .cache_lifetime(Duration::from_secs(600))
                .build()
                .unwrap(),
        )
    });
    let first = world.realm.login("spa", "carol").await.access_token;
    let answers = join_all(
        replicas
            .iter()
            .cycle()
            .take(50)
            .map(|app| id_for(app, &first)),
    )
    .await;
    let carol = world.row("carol@example.test").await;
    assert!(
        answers
            .iter()
            .all(|answer| answer.text == carol.id.to_string()),
        "{answers:?}"
    );
    assert_eq!(
        (
            carol.email_verified,
            carol.username.as_deref(),
            carol.field("first_name")
        ),
        (true, Some("carol"), Some("Carol"))
    );

    for client in ["api", "api"] {
        id_for(&replicas[0], &world.realm.service_token(client).await)
            .await
            .expect(200);
    }
    assert_eq!(world.store.count().await.unwrap(), 2);

    tokio::time::sleep(Duration::from_secs(1)).await;
    let update = UserUpdate::new()
        .first_name("Caroline")
        .email("new@example.test");
    world
        .admin
        .users()
        .update(&carol.link.unwrap().subject, &update)
        .await
        .unwrap();
    let later = world.realm.login("spa", "carol").await.access_token;
    assert!(has_default_roles(&later));
    for token in [&later, &first, &later] {
        id_for(&replicas[0], token).await.expect(200);
        let row = world.row("new@example.test").await;
        assert_eq!(
            (row.id, row.email_verified, row.field("first_name")),
            (carol.id, false, Some("Caroline"))
        );
    }

    world
        .database
        .execute("DROP TABLE tower_keycloak_users")
        .await
        .unwrap();
    id_for(&replicas[0], &later).await.expect(200);
    id_for(&router(&world.accounts()), &later).await.expect(503);
}

async fn only_a_verified_address_of_our_own_realm_links(keycloak: Keycloak) {
    let world = World::with(&keycloak, |realm| {
        realm["users"][1]["emailVerified"] = json!(false)
    })
    .await;
    let (accounts, tenant) = (world.accounts(), keycloak.realm().await);
    let app = router(&accounts);
    let verified = |row: &mut Account| row.email_verified = true;
    let alice = world.add_legacy("Alice@example.test", verified).await;
    world.add_legacy("bob@example.test", verified).await;
    let token = async |user| world.realm.login("spa", user).await.access_token;

    let tenants = Tenants::new(&world.realm.config("api")).unwrap();
    tenants.insert("t", tenant.config("api")).unwrap();
    for user in ["alice", "carol"] {
        let token = tenant.login("spa", user).await.access_token;
        let guest = tenants.verify(Credential::bearer(&token)).await.unwrap();
        let account = accounts.resolve(&guest).await.unwrap();
        assert!(account.id != alice.id && account.email.is_none());
    }
    id_for(&app, &token("bob").await).await.expect(403);
    assert_eq!(world.row("bob@example.test").await.link, None);

    let first_holder = token("alice").await;
    assert_eq!(id_for(&app, &first_holder).await.text, alice.id.to_string());
    // The address passes to someone else, who does not get its earlier holder's account with it.
    let users = world.admin.users();
    users
        .delete(claims_of(&first_holder)["sub"].as_str().unwrap())
        .await
        .unwrap();
    let carol = world.user("carol@example.test").await.unwrap();
    users
        .update(
            &carol.id,
            &UserUpdate::new()
                .email("alice@example.test")
                .email_verified(true),
        )
        .await
        .unwrap();
    assert_ne!(
        id_for(&app, &token("carol").await).await.expect(200).text,
        alice.id.to_string()
    );

    let closed = router(
        &world
            .builder()
            .create_at_first_sight(false)
            .build()
            .unwrap(),
    );
    id_for(&closed, &world.realm.service_token("api").await)
        .await
        .expect_error(403, "You have no account here");
    let service = world.realm.service_token("api").await;
    Call::post("/verify-session")
        .bearer(&service)
        .to(&closed)
        .await
        .expect(200);
}

async fn a_blocked_user_is_refused_everywhere(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.accounts();
    let browser = BrowserLogin::builder(accounts.validator().unwrap(), "http://127.0.0.1");
    let browser = browser.gate(accounts.clone()).build().unwrap();
    let (here, there) = (
        router(&accounts).nest("/auth", browser.router()),
        router(
            &world
                .builder()
                .cache_lifetime(Duration::from_millis(200))
                .build()
                .unwrap(),
        ),
    );
    for (status, message) in [
        (Status::Blocked, "Account has been blocked"),
        (Status::Deleted, "Account has been deleted"),
    ] {
        let tokens = login("carol@example.test", "carol-password")
            .to(&here)
            .await
            .expect(200);
        let access = tokens.string("access_token");
        id_for(&there, &access).await.expect(200);
        Call::get("/auth/session")
            .bearer(&access)
            .to(&here)
            .await
            .expect(200);
        let id = id_for(&here, &access).await.text.parse().unwrap();

        accounts.set_status(id, status).await.unwrap();
        id_for(&here, &access).await.expect_error(403, message);
        for call in [
            Call::post("/verify-session"),
            Call::get("/me"),
            Call::get("/auth/session"),
        ] {
            call.bearer(&access)
                .to(&here)
                .await
                .expect_error(403, message);
        }
        let reset = Call::post("/reset-password").json(json!({"email": "carol@example.test"}));
        reset.to(&here).await.expect(200);
        register("carol@example.test", NEW_PASSWORD)
            .to(&here)
            .await
            .expect(409);
        login("carol@example.test", "carol-password")
            .to(&there)
            .await
            .expect_error(403, message);
        with_refresh_token("/refresh", &tokens.string("refresh_token"))
            .to(&here)
            .await
            .expect_error(403, message);
        eventually("the other replica refuses", async || {
            id_for(&there, &access).await.status == 403
        })
        .await;
        assert_eq!(
            world
                .admin
                .users()
                .sessions(claims_of(&access)["sub"].as_str().unwrap())
                .await
                .unwrap()
                .len(),
            1
        );

        accounts.set_status(id, Status::Active).await.unwrap();
        with_refresh_token("/logout", &tokens.string("refresh_token"))
            .to(&here)
            .await
            .expect(200);
        eventually("it is let in again", async || {
            id_for(&there, &access).await.status == 200
        })
        .await;
    }
}
