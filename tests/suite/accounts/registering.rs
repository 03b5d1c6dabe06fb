use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::accounts::UserStore;
use tower_keycloak::admin::ActionEmail;
use tower_keycloak::{Cause, Refusal};
use tower_keycloak_tests::{
    Call, Keycloak, Logs, SmtpSink, eventually, on_every_keycloak, on_real_keycloak,
};

use super::*;

on_every_keycloak!(
    any_valid_address_registers_once,
    a_refused_registration_leaves_nothing
);
on_real_keycloak!(verification_and_reset_emails_arrive);

async fn any_valid_address_registers_once(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let app = router(&world.accounts());
    for email in ["ada+x@x.test", "o'brien@x.test"] {
        let answers = join_all((0..4).map(|_| register(email, NEW_PASSWORD).to(&app))).await;
        let (created, refused): (Vec<_>, Vec<_>) =
            answers.iter().partition(|answer| answer.status == 200);
        assert!(
            created.len() == 1 && refused.iter().all(|answer| answer.status == 409),
            "{answers:?}"
        );
        assert_eq!(
            created[0].json(),
            json!({"message": "Account created successfully"})
        );
        register(&format!(" {} ", email.to_uppercase()), NEW_PASSWORD)
            .to(&app)
            .await
            .expect(409);

        let token = access_token(&app, email, NEW_PASSWORD).await;
        let (row, user) = (world.row(email).await, world.user(email).await.unwrap());
        assert!(has_default_roles(&token) && !row.email_verified && !user.email_verified);
        assert_eq!(
            (row.field("last_name"), user.last_name.as_deref()),
            (Some("Smith (Jr.)"), Some("Smith Jr."))
        );
        assert_eq!(id_for(&app, &token).await.text, row.id.to_string());
    }
}

async fn a_refused_registration_leaves_nothing(keycloak: Keycloak) {
    let world = World::with(&keycloak, demand_long_passwords).await;
    let gate = |email: &str| {
        (email != "late@x.test")
            .then_some(())
            .ok_or(Refusal::new(Cause::Forbidden).with_message("Invitation only"))
    };
    let app = router_with(&world.accounts(), |routes| routes.gate(gate));
    world.add_legacy("legacy@x.test", |_| {}).await;
    for (email, password, status, words) in [
        ("no-address", NEW_PASSWORD, 400, "`email`"),
        ("Ada <a@x.test>", NEW_PASSWORD, 400, "`email`"),
        ("a@x.test", "password1", 400, "too weak"),
        ("a@x.test", "aaaaaaaaaaaaaaaa", 400, "too weak"),
        (
            "someone.else@x.test",
            "Someone.Else@x.test",
            400,
            "must not be the e-mail address",
        ),
        ("a@x.test", "Passw0rd!", 400, "minimum length 13"),
        ("late@x.test", NEW_PASSWORD, 403, "Invitation only"),
        ("LEGACY@x.test", NEW_PASSWORD, 409, "already exists"),
        (
            "alice@example.test",
            "alice-password",
            409,
            "already exists",
        ),
    ] {
        assert!(
            register(email, password)
                .to(&app)
                .await
                .expect(status)
                .text
                .contains(words),
            "{email} {password}"
        );
    }
    assert_eq!(
        (
            world.store.count().await.unwrap(),
            world.admin.users().list().into_vec().await.unwrap().len()
        ),
        (1, 3)
    );
}

async fn verification_and_reset_emails_arrive(keycloak: Keycloak) {
    let sink = SmtpSink::start().await;
    let world = World::with(&keycloak, |realm| realm["smtpServer"] = sink.settings()).await;
    let app = router_with(&world.accounts(), |routes| {
        routes.verification_email(ActionEmail::verify_email())
    });
    register("ada@x.test", NEW_PASSWORD)
        .to(&app)
        .await
        .expect(200);
    assert!(sink.messages_to("ada@x.test")[0].contains("Verify Email"));
    register("ada@x.test", NEW_PASSWORD)
        .to(&app)
        .await
        .expect(409);
    assert_eq!(
        sink.messages_to("ada@x.test").len(),
        2,
        "a lost e-mail is sent again"
    );

    world.add_legacy("legacy@x.test", |_| {}).await;
    let reset = async |email| {
        Call::post("/reset-password")
            .json(json!({"email": email}))
            .to(&app)
            .await
            .expect(200)
    };
    let unknown = reset("nobody@x.test").await;
    for known in ["ada@x.test", "legacy@x.test"] {
        let answer = reset(known).await;
        assert_eq!(
            (&answer.text, &answer.headers),
            (&unknown.text, &unknown.headers)
        );
        eventually(known, async || {
            sink.messages_to(known)
                .iter()
                .any(|message| message.contains("Update Password"))
        })
        .await;
    }
    assert!(sink.messages_to("nobody@x.test").is_empty());

    world.add_legacy("invited@x.test", |_| {}).await;
    for _ in 0..2 {
        let migration = world
            .accounts()
            .migration()
            .passwords(tower_keycloak::accounts::Passwords::ResetEmail);
        assert_eq!(migration.run(|_, _| {}).await.unwrap().failed, 0);
        assert_eq!(sink.messages_to("invited@x.test").len(), 1);
    }
}

#[tokio::test]
async fn passwords_names_and_attributes_have_their_limits() {
    let world = World::new(&Keycloak::mock().await).await;
    let (accounts, text) = (world.accounts(), |length| {
        "éabcd".chars().cycle().take(length).collect::<String>()
    });
    for (password, name, status) in [(257, 255, 400), (256, 256, 400), (256, 255, 200)] {
        let body = json!({"email": "a@x.test", "password": text(password), "first_name": text(name), "last_name": "K"});
        Call::post("/register")
            .json(body)
            .to(&router(&accounts))
            .await
            .expect(status);
    }
    let id = world.row("a@x.test").await.id;
    for (field, length, fits) in [
        ("city", 2048, true),
        ("city", 2049, false),
        ("last_name", 256, false),
    ] {
        let outcome = accounts
            .update_profile(
                id,
                [(field, text(length))],
                tower_keycloak::accounts::Writer::User,
            )
            .await;
        assert_eq!(
            outcome.err().map(|refusal| refusal.cause()),
            (!fits).then_some(Cause::BadRequest)
        );
    }
}

#[tokio::test]
async fn reset_emails_under_way_are_bounded() {
    let keycloak = Keycloak::mock().await;
    let world = World::new(&keycloak).await;
    let config = world
        .realm
        .config("api")
        .timeout(std::time::Duration::from_secs(600));
    let app = router(
        &World::builder_on(&config, world.store.clone())
            .build()
            .unwrap(),
    );
    keycloak
        .mock
        .unwrap()
        .set_outage(Some(tower_keycloak_testkit::Outage::Hang));
    for number in 1..=65 {
        let reset = Call::post("/reset-password").json(json!({"email": "a@x.test"}));
        reset
            .to(&app)
            .await
            .expect(if number <= 64 { 200 } else { 503 });
    }
}

fn register_with(name: &str, value: Value) -> Call {
    let mut body =
        json!({"email": "a@x.test", "password": NEW_PASSWORD, "first_name": "A", "last_name": "K"});
    body[name] = value;
    Call::post("/register").json(body)
}

#[tokio::test]
async fn a_further_field_is_kept_or_refused() {
    let world = World::new(&Keycloak::mock().await).await;
    let app = router_with(&world.accounts(), RegistrationRoutes::profile_fields);
    for (name, value, status, words) in [
        ("role", json!("admin"), 403, "not yours"),
        ("phone_number", json!(1), 400, "must be a string"),
        ("country", json!("I\0E"), 400, "must be text"),
        ("country", json!("x".repeat(2049)), 400, "at most 2048"),
        ("country", json!("x".repeat(65_536)), 413, "over 65536"),
    ] {
        let answer = register_with(name, value).to(&app).await.expect(status);
        assert!(answer.text.contains(words), "{name}: {answer:?}");
    }
    assert!(world.user("a@x.test").await.is_none());

    register_with("country", json!(" IE "))
        .to(&app)
        .await
        .expect(200);
    let (row, user) = (world.row("a@x.test").await, world.user("a@x.test").await);
    assert_eq!(row.field("country"), Some("IE"));
    assert_eq!(user.unwrap().attribute("country"), Some("IE"));
}

#[tokio::test]
async fn by_default_a_further_field_is_ignored_with_a_warning() {
    let world = World::new(&Keycloak::mock().await).await;
    let (logs, app) = (Logs::capture(), router(&world.accounts()));
    register_with("password_again", json!(NEW_PASSWORD))
        .to(&app)
        .await
        .expect(200);
    assert_eq!(logs.lines_with("password_again").len(), 1);
    assert_eq!(logs.lines_with(NEW_PASSWORD), [""; 0]);
}

#[tokio::test]
async fn without_keycloak_a_password_that_bcrypt_would_cut_is_refused() {
    let world = World::new(&Keycloak::mock().await).await;
    let list = tower_keycloak::revocation::RevocationList::builder().build();
    let accounts = Accounts::builder(
        &world.realm.config("api").revocations(list),
        world.store.clone(),
    );
    let accounts = accounts
        .use_keycloak(false)
        .legacy_tokens(LegacyTokens::new(SECRET));
    let app = router(&accounts.build().unwrap());
    let longest = "éabcd".repeat(12);
    let refused = register("a@x.test", &format!("{longest}x")).to(&app).await;
    refused.expect_error(400, "Field `password` must have at most 72 bytes");
    register("a@x.test", &longest).to(&app).await.expect(200);

    let row = world.row("a@x.test").await;
    assert!(!row.email_verified && row.link.is_none());
    let token = access_token(&app, "a@x.test", &longest).await;
    assert_eq!(id_for(&app, &token).await.text, row.id.to_string());
}

#[tokio::test]
async fn an_unknown_field_is_ignored_with_a_warning() {
    let logs = tower_keycloak_tests::Logs::capture();
    let world = World::new(&Keycloak::mock().await).await;
    let app = router_with(&world.accounts(), RegistrationRoutes::profile_fields);
    let registration = register_with("confirm_password", json!("hunter2"));
    registration.to(&app).await.expect(200);
    assert_eq!(logs.lines_with("confirm_password").len(), 1);
    assert!(logs.lines_with("hunter2").is_empty());
}

#[tokio::test]
async fn a_closed_registration_makes_no_user() {
    let world = World::new(&Keycloak::mock().await).await;
    let app = router_with(&world.accounts(), |routes| routes.open(false));
    register("a@x.test", NEW_PASSWORD)
        .to(&app)
        .await
        .expect(403);
    assert!(world.user("a@x.test").await.is_none());
}

#[tokio::test]
async fn many_unknown_fields_give_one_warning() {
    let logs = tower_keycloak_tests::Logs::capture();
    let world = World::new(&Keycloak::mock().await).await;
    let app = router_with(&world.accounts(), RegistrationRoutes::profile_fields);
    let mut body =
        json!({"email": "a@x.test", "password": NEW_PASSWORD, "first_name": "A", "last_name": "K"});
    for number in 0..500 {
        body[format!("unknown_{number}")] = json!("");
    }
    let registration = Call::post("/register").json(body);
    registration.to(&app).await.expect(200);
    let warnings = logs.lines_with("unknown_");
    assert_eq!(warnings.len(), 1);
    assert!(warnings[0].contains("count=500"), "{warnings:?}");
}
