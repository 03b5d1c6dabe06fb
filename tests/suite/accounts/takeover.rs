//! The old application let anyone sign up with any address.

use futures_util::future::join_all;
use tower_keycloak::Identity;
use tower_keycloak::accounts::Status;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak_tests::{
    Browser, OLD_PASSWORD, SmtpSink, eventually, on_every_keycloak, on_real_keycloak,
};

use super::*;
use crate::token_routes::with_refresh_token;

on_every_keycloak!(
    an_unverified_row_never_gets_a_user_that_exists_apart,
    the_owner_of_the_address_gets_an_account_of_their_own,
    one_password_that_opens_both_sides_links,
    a_legacy_token_never_changes_the_address,
    the_owners_reset_ends_the_holders_ways_in,
    an_earlier_change_of_password_keeps_no_session_for_the_holder,
    a_row_that_an_earlier_version_linked_opens_no_other_user,
);
on_real_keycloak!(
    a_reset_reaches_the_owner_and_links_nothing,
    keycloaks_own_reset_pages_end_the_holders_ways_in
);

async fn an_unverified_row_never_gets_a_user_that_exists_apart(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.with_legacy_tokens();
    let app = router(&accounts);
    let mut pairs = Vec::new();
    for verified in [true, false] {
        for password in [Some(NEW_PASSWORD), None] {
            let email = format!("boss{}@x.test", pairs.len());
            let boss = world.add_user(&email, verified, password).await;
            pairs.push((world.add_legacy(&email, |_| {}).await, boss, email));
        }
    }
    let logins = pairs
        .iter()
        .map(|(.., email)| login(email, OLD_PASSWORD).to(&app));
    for answer in join_all(logins).await {
        answer.expect_error(401, "Invalid credentials");
    }
    for dry in [true, false] {
        let report = accounts
            .migration()
            .dry_run(dry)
            .run(|_, _| {})
            .await
            .unwrap();
        assert_eq!((report.done, report.failed), (0, 4));
        assert!(report.failures.iter().all(|(_, why)| why.status() == 409));
    }
    for (row, boss, email) in pairs {
        edit(&app, &legacy_token(&row), "first_name", "Eve")
            .await
            .expect(200);
        edit(&app, &legacy_token(&row), "email", "eve@x.test")
            .await
            .expect(403);
        assert_eq!(world.reread(&row).await.link, None);
        assert_eq!(world.user(&email).await, Some(boss));
        assert_ne!(
            world
                .realm
                .try_login("spa", &email, OLD_PASSWORD)
                .await
                .status,
            200
        );
    }
}

async fn a_reset_reaches_the_owner_and_links_nothing(keycloak: Keycloak) {
    let sink = SmtpSink::start().await;
    let world = World::with(&keycloak, |realm| realm["smtpServer"] = sink.settings()).await;
    world.add_user("boss@x.test", true, None).await;
    let row = world.add_legacy("boss@x.test", |_| {}).await;
    let reset = Call::post("/reset-password").json(json!({"email": "boss@x.test"}));
    reset.to(&router(&world.accounts())).await.expect(200);
    eventually("it arrives", async || {
        sink.messages_to("boss@x.test").len() == 1
    })
    .await;
    assert_eq!(world.reread(&row).await.link, None);
}

async fn the_owner_of_the_address_gets_an_account_of_their_own(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let app = router(&world.with_legacy_tokens());
    let row = world.add_legacy("alice@example.test", |_| {}).await;
    let direct = world.realm.login("spa", "alice").await.access_token;
    let own = id_for(&app, &direct).await.expect(200).text;
    assert_ne!(own, row.id.to_string());
    let token = access_token(&app, "alice@example.test", "alice-password").await;
    assert_eq!(id_for(&app, &token).await.text, own);
    assert_eq!(
        id_for(&app, &legacy_token(&row)).await.text,
        row.id.to_string()
    );
    assert_eq!(world.reread(&row).await.link, None);

    // Nobody escapes a block by verifying the address in Keycloak.
    world
        .add_legacy("bob@example.test", |row| row.status = Status::Blocked)
        .await;
    id_for(&app, &world.realm.login("spa", "bob").await.access_token)
        .await
        .expect(403);
}

async fn one_password_that_opens_both_sides_links(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let app = router(&world.with_legacy_tokens());
    for (email, verified, was_here) in [
        ("a@x.test", true, false),
        ("b@x.test", false, false),
        ("c@x.test", true, true),
    ] {
        world.add_user(email, verified, Some(OLD_PASSWORD)).await;
        let row = world
            .add_legacy(email, |row| {
                drop(row.profile.insert("city".into(), "Rome".into()))
            })
            .await;
        if was_here {
            let direct = world.realm.try_login("spa", email, OLD_PASSWORD).await;
            edit(&app, &direct.string("access_token"), "city", "Oslo")
                .await
                .expect(200);
        }
        for token in [
            access_token(&app, email, OLD_PASSWORD).await,
            legacy_token(&row),
        ] {
            assert_eq!(
                id_for(&app, &token).await.text,
                row.id.to_string(),
                "{email}"
            );
        }
        let city = if was_here { "Oslo" } else { "Rome" };
        assert_eq!(
            world.user(email).await.unwrap().attribute("city"),
            Some(city)
        );

        // Whoever made an unverified user may not own the address either.
        world.follow_reset(email, NEW_PASSWORD).await;
        id_for(&app, &legacy_token(&row))
            .await
            .expect(if verified { 200 } else { 401 });
    }
}

async fn a_legacy_token_never_changes_the_address(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.with_legacy_tokens();
    let app = router(&accounts);
    for verified in [true, false] {
        let email = format!("{verified}@x.test");
        let row = world
            .add_legacy(&email, |row| row.email_verified = verified)
            .await;
        access_token(&app, &email, OLD_PASSWORD).await;
        let token = legacy_token(&row);
        edit(&app, &token, "email", "other@x.test")
            .await
            .expect(403);
        edit(&app, &token, "email", &email.to_uppercase())
            .await
            .expect(200);
        edit(&app, &token, "city", "Oslo").await.expect(200);
        assert_eq!(
            world.user(&email).await.unwrap().attribute("city"),
            Some("Oslo")
        );

        let change = async |token: &str| {
            let user = accounts.verify(Credential::bearer(token)).await.unwrap();
            accounts
                .update_own_profile(&user, [("email", format!("new-{email}"))])
                .await
        };
        assert_eq!(change(&token).await.unwrap_err().status(), 403);
        change(&access_token(&app, &email, OLD_PASSWORD).await)
            .await
            .unwrap();
        assert!(world.user(&format!("new-{email}")).await.is_some());
    }

    // An address that was verified says nothing about the next one.
    let row = world
        .add_legacy("eve@x.test", |row| row.email_verified = true)
        .await;
    let token = access_token(&app, "eve@x.test", OLD_PASSWORD).await;
    edit(&app, &token, "email", "victim@x.test")
        .await
        .expect(200);
    id_for(&app, &legacy_token(&row)).await.expect(200);
    world.follow_reset("victim@x.test", NEW_PASSWORD).await;
    id_for(&app, &legacy_token(&row)).await.expect(401);
}

async fn the_owners_reset_ends_the_holders_ways_in(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.with_legacy_tokens();
    let app = router(&accounts);
    for (email, holder_logs_in, owner_is_first) in [
        ("a@x.test", false, true),
        ("b@x.test", true, true),
        ("c@x.test", true, false),
    ] {
        let row = world.add_legacy(email, |_| {}).await;
        accounts.migration().run(|_, _| {}).await.unwrap();
        let mut session = None;
        if holder_logs_in {
            session = Some(login(email, OLD_PASSWORD).to(&app).await.expect(200));
        }
        id_for(&app, &legacy_token(&row)).await.expect(200);

        world.follow_reset(email, NEW_PASSWORD).await;
        if owner_is_first {
            access_token(&app, email, NEW_PASSWORD).await;
        }
        if let Some(session) = session {
            let refresh_token = session.string("refresh_token");
            with_refresh_token("/refresh", &refresh_token)
                .to(&app)
                .await
                .expect(401);
            id_for(&app, &session.string("access_token"))
                .await
                .expect(401);
            world.realm.refresh("api", &refresh_token).await.expect(400);
        }
        id_for(&app, &legacy_token(&row)).await.expect(401);
        let owners = access_token(&app, email, NEW_PASSWORD).await;
        assert_eq!(id_for(&app, &owners).await.text, row.id.to_string());
        login(email, OLD_PASSWORD).to(&app).await.expect(401);
        id_for(&router(&world.with_legacy_tokens()), &legacy_token(&row))
            .await
            .expect(401);
    }
}

/// The holder has changed the password themselves, or moved it under the first release.
async fn an_earlier_change_of_password_keeps_no_session_for_the_holder(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let app = router(&world.with_legacy_tokens());
    world.add_legacy("a@x.test", |_| {}).await;
    access_token(&app, "a@x.test", OLD_PASSWORD).await;
    let subject = world.user("a@x.test").await.unwrap().id;
    world
        .admin
        .users()
        .set_password(&subject, "the holder's")
        .await
        .unwrap();

    let user = world
        .add_user("b@x.test", false, Some("the holder's"))
        .await;
    let mut row = linked_earlier(&world, &user, false).await;
    (row.legacy_password_hash, row.sync_state) =
        (None, r#"{"format":"1","password_moved":true}"#.into());
    assert_eq!(world.store.update(&row).await.unwrap(), Written::Done);
    id_for(&app, &legacy_token(&row)).await.expect(200);

    for email in ["a@x.test", "b@x.test"] {
        let session = login(email, "the holder's").to(&app).await.expect(200);
        world.follow_reset(email, NEW_PASSWORD).await;
        id_for(&app, &access_token(&app, email, NEW_PASSWORD).await)
            .await
            .expect(200);
        with_refresh_token("/refresh", &session.string("refresh_token"))
            .to(&app)
            .await
            .expect(401);
        id_for(&app, &legacy_token(&world.row(email).await))
            .await
            .expect(401);
    }
}

/// The other tests take the short way of `follow_reset`.
async fn keycloaks_own_reset_pages_end_the_holders_ways_in(keycloak: Keycloak) {
    let sink = SmtpSink::start().await;
    let world = World::with(&keycloak, |realm| realm["smtpServer"] = sink.settings()).await;
    let app = router(&world.with_legacy_tokens());
    let row = world.add_legacy("ada@x.test", |_| {}).await;
    let session = login("ada@x.test", OLD_PASSWORD).to(&app).await.expect(200);
    Call::post("/reset-password")
        .json(json!({"email": "ada@x.test"}))
        .to(&app)
        .await
        .expect(200);
    eventually("it arrives", async || {
        !sink.messages_to("ada@x.test").is_empty()
    })
    .await;

    let action_url = |text: &str| {
        let mut words = text.split(|c: char| c.is_whitespace() || c == '"');
        let url = words.find(|word| word.starts_with("http") && word.contains("/login-actions/"));
        url.unwrap_or_else(|| panic!("{text}"))
            .replace("&amp;", "&")
    };
    let message = sink.messages_to("ada@x.test")[0]
        .replace("=\n", "")
        .replace("=3D", "=");
    let mut browser = Browser::default();
    let (_, notice) = browser.follow(&action_url(&message)).await;
    let (_, form) = browser.follow(&action_url(&notice.text)).await;
    let fields = [
        ("password-new", NEW_PASSWORD),
        ("password-confirm", NEW_PASSWORD),
    ];
    browser
        .send(Call::post(action_url(&form.text)).form(&fields))
        .await
        .expect(200);

    assert!(world.user("ada@x.test").await.unwrap().email_verified);
    id_for(&app, &legacy_token(&row)).await.expect(401);
    with_refresh_token("/refresh", &session.string("refresh_token"))
        .to(&app)
        .await
        .expect(401);
    id_for(&app, &access_token(&app, "ada@x.test", NEW_PASSWORD).await)
        .await
        .expect(200);
}

/// A row as the first release left it: linked, with no note of why.
pub async fn linked_earlier(world: &World, user: &User, verified: bool) -> Account {
    let link = Identity {
        issuer: world.realm.issuer.clone(),
        subject: user.id.clone(),
    };
    let change = |row: &mut Account| (row.link, row.email_verified) = (Some(link), verified);
    world.add_legacy(user.email.as_ref().unwrap(), change).await
}

async fn a_row_that_an_earlier_version_linked_opens_no_other_user(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.with_legacy_tokens();
    let app = router(&accounts);
    // That version copied Keycloak's flag to the row at the first sync.
    for (email, flag, password) in [
        ("a@x.test", false, Some(NEW_PASSWORD)),
        ("b@x.test", true, Some(NEW_PASSWORD)),
        ("c@x.test", false, None),
    ] {
        let row = linked_earlier(&world, &world.add_user(email, true, password).await, flag).await;
        id_for(&app, &legacy_token(&row)).await.expect(401);
        accounts.sync_all(|_, _| {}).await.unwrap();
        if let Some(password) = password {
            access_token(&app, email, password).await;
        }
        login(email, OLD_PASSWORD).to(&app).await.expect(401);
        id_for(&app, &legacy_token(&row)).await.expect(401);
    }
    // The users whom it moved in bulk still come in.
    for (email, verified) in [("d@x.test", true), ("e@x.test", false)] {
        let row = linked_earlier(
            &world,
            &world.add_user(email, verified, None).await,
            verified,
        )
        .await;
        id_for(&app, &legacy_token(&row)).await.expect(200);
        access_token(&app, email, OLD_PASSWORD).await;
        id_for(&app, &legacy_token(&row)).await.expect(200);
    }
}
