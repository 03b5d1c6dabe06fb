use serde_json::{Value, json};
use tower_keycloak_tests::{
    Call, Keycloak, PATIENCE, Process, Readme, Shell, SmtpSink, TestDatabase, eventually,
    free_port, on_every_keycloak, on_real_keycloak, shell_blocks,
};

const BINARY: &str = env!("CARGO_BIN_EXE_platform-api");
const REALM: &str = include_str!("../realm.json");
const PASSWORD: &str = "correct horse battery";

on_every_keycloak!(
    a_users_life,
    an_admin_manages_accounts,
    a_local_registration_moves_to_keycloak,
    both_services_share_a_realm
);
on_real_keycloak!(the_readme_works);

fn login(app: &Process, email: &str, password: &str) -> Call {
    Call::post(app.at("/api/auth/login")).json(json!({"email": email, "password": password}))
}

/// `more` adds to the required fields, or replaces them.
fn register(app: &Process, email: &str, more: Value) -> Call {
    let mut body =
        json!({"email": email, "password": PASSWORD, "first_name": "Pat", "last_name": "O'Brien"});
    for (name, value) in more.as_object().unwrap() {
        body[name] = value.clone();
    }
    Call::post(app.at("/api/auth/register")).json(body)
}

async fn token(app: &Process, email: &str, password: &str) -> String {
    let answer = login(app, email, password).send().await;
    answer.expect(200).string("access_token")
}

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("platform-api").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let readme = Readme::on(&keycloak, "platform-api").await;
    let output = readme.follow().await;
    for summary in ["2 would move", "2 moved"] {
        assert!(output.contains(summary), "{output}");
    }
    readme.take_the_tour().await;
    let log = readme.shell.log();
    assert!(
        log.contains("the verification e-mail was not sent"),
        "{log}"
    );
    let tokens = readme.realm().login("platform-api", "alice").await;
    readme
        .assert_doctor_agrees("platform-api", &tokens, "/api/me")
        .await;
}

async fn both_services_share_a_realm(keycloak: Keycloak) {
    let realm = keycloak
        .import(include_str!("../shared-realm.json"), |_| {})
        .await;
    let mut shell = Shell::default();
    shell.replace("http://127.0.0.1:8080/realms/platform", &realm.issuer);
    for address in ["127.0.0.1:3000", "127.0.0.1:3001"] {
        shell.replace(address, &format!("127.0.0.1:{}", free_port()));
    }
    let patience = PATIENCE.as_secs();
    shell
        .run(&format!(
            "LISTEN=127.0.0.1:3000 KEYCLOAK_TIMEOUT={patience}"
        ))
        .await;
    let commands = shell_blocks(include_str!("../shared-realm.md")).concat();
    let output = shell.run(&commands).await;
    assert!(output.contains("201 Created"), "{output}");
}

async fn a_users_life(keycloak: Keycloak) {
    let (sink, database) = (
        SmtpSink::start().await,
        TestDatabase::beside(&keycloak).await,
    );
    let realm = keycloak
        .import(REALM, |realm| realm["smtpServer"] = sink.settings())
        .await;
    let app = Process::start(
        BINARY,
        &[
            realm.variables("platform-api"),
            vec![("DATABASE_URL", database.url.clone())],
        ]
        .concat(),
    )
    .await;
    let email = "o'brien@x.test";
    let post = |path, body| Call::post(app.at(path)).json(body).send();
    let more = json!({"phone_number": "+353 21 000", "country": "IE", "city": null});
    register(&app, email, more).send().await.expect(200);
    if keycloak.mock.is_none() {
        assert!(sink.messages_to(email)[0].contains("Verify Email"));
    }
    for (email, password) in [(email, "wrong"), ("nobody@x.test", PASSWORD)] {
        let answer = login(&app, email, password).send().await;
        answer.expect_error(403, "Invalid credentials");
    }
    post("/api/auth/refresh", json!({"refresh_token": "junk"}))
        .await
        .expect(403);
    let tokens = login(&app, email, PASSWORD).send().await.expect(200);
    let token = tokens.string("access_token");
    let me = |method| Call::new(method, app.at("/api/me")).bearer(&token);

    Call::get(app.at("/api/me")).send().await.expect(403);
    Call::get(app.at("/api/me"))
        .bearer("junk")
        .send()
        .await
        .expect(403);
    Call::post(app.at("/api/functions"))
        .bearer(&token)
        .send()
        .await
        .expect(201);
    me("PATCH")
        .json(json!({"role": "admin"}))
        .send()
        .await
        .expect(403);
    me("PATCH")
        .json(json!({"city": "Cork", "first_name": "Patricia"}))
        .send()
        .await
        .expect(200);
    let shown = me("GET").send().await.json();
    assert_eq!(
        [
            &shown["email"],
            &shown["first_name"],
            &shown["last_name"],
            &shown["city"],
            &shown["phone_number"],
            &shown["country"]
        ],
        [email, "Patricia", "O'Brien", "Cork", "+353 21 000", "IE"]
    );
    assert_eq!(
        realm
            .admin("GET", "/users?search=Patricia", None)
            .await
            .json()[0]["attributes"],
        json!({"city": ["Cork"], "phone_number": ["+353 21 000"], "country": ["IE"]})
    );

    post("/api/auth/reset-password", json!({"email": email}))
        .await
        .expect(200);
    if keycloak.mock.is_none() {
        eventually("the reset e-mail arrives", async || {
            sink.messages_to(email).len() == 2
        })
        .await;
    }

    let set_status = async |admin: &str, status| {
        let token = realm.login("platform-api", admin).await.access_token;
        let call = Call::new(
            "PUT",
            app.at(&format!(
                "/api/admin/users/{}/status",
                shown["id"].as_str().unwrap()
            )),
        );
        call.bearer(&token)
            .json(json!({"status": status}))
            .send()
            .await
            .status
    };
    assert_eq!(
        (
            set_status("bob", "blocked").await,
            set_status("alice", "blocked").await
        ),
        (403, 200)
    );
    me("GET")
        .send()
        .await
        .expect_error(403, "Account has been blocked");
    for call in [
        Call::post(app.at("/api/auth/verify-session")),
        Call::get(app.at("/api/auth/me")),
    ] {
        call.bearer(&token)
            .send()
            .await
            .expect_error(403, "Account has been blocked");
    }
    assert_eq!(set_status("alice", "active").await, 200);

    let renewed = post(
        "/api/auth/refresh",
        json!({"refresh_token": tokens.string("refresh_token")}),
    )
    .await
    .expect(200);
    post(
        "/api/auth/logout",
        json!({"refresh_token": renewed.string("refresh_token")}),
    )
    .await
    .expect(200);
    me("GET").send().await.expect_error(403, "Invalid token");
}

#[tokio::test]
async fn without_keycloak_the_legacy_users_still_log_in() {
    let app = Process::start(
        BINARY,
        &[
            ("USE_KEYCLOAK", "False".into()),
            ("JWT_SECRET", "x".repeat(32)),
        ],
    )
    .await;
    let token = login(&app, "henry@example.test", "henry-old-password")
        .send()
        .await
        .expect(200)
        .string("access_token");
    Call::post(app.at("/api/functions"))
        .bearer(&token)
        .send()
        .await
        .expect(201);
    login(&app, "alice@example.test", "alice-password")
        .send()
        .await
        .expect(403);
}

#[tokio::test]
async fn without_keycloak_a_logout_survives_a_restart() {
    let database = TestDatabase::sqlite();
    let variables = [
        ("USE_KEYCLOAK", "false".into()),
        ("JWT_SECRET", "x".repeat(32)),
        ("DATABASE_URL", database.url.clone()),
    ];
    let app = Process::start(BINARY, &variables).await;
    app.ready().await;
    let mut bodies = Vec::new();
    for _ in 0..2 {
        let tokens = login(&app, "henry@example.test", "henry-old-password")
            .send()
            .await;
        bodies.push(json!({"refresh_token": tokens.expect(200).string("refresh_token")}));
    }
    let logout = Call::post(app.at("/api/auth/logout")).json(bodies[0].clone());
    logout.send().await.expect(200);
    drop(app);

    let app = Process::start(BINARY, &variables).await;
    for (body, works) in bodies.into_iter().zip([false, true]) {
        let answer = Call::post(app.at("/api/auth/refresh"))
            .json(body)
            .send()
            .await;
        assert!(
            answer.status < 500 && (answer.status == 200) == works,
            "{answer:?}"
        );
    }
}

async fn an_admin_manages_accounts(keycloak: Keycloak) {
    let (realm, database) = (
        keycloak.import(REALM, |_| {}).await,
        TestDatabase::beside(&keycloak).await,
    );
    let mut variables = realm.variables("platform-api");
    variables.extend([
        ("DATABASE_URL", database.url.clone()),
        ("SEED_LEGACY_USERS", "true".into()),
    ]);
    let app = Process::start(BINARY, &variables).await;
    let answer = register(&app, "p_t@x.test", json!({"first_name": "Zoë"}))
        .send()
        .await;
    answer.expect(200);
    let user = token(&app, "p_t@x.test", PASSWORD).await;
    let admin = token(&app, "alice@example.test", "alice-password").await;
    let viewer = token(&app, "bob@example.test", "bob-password").await;
    let get = |rest: &str, token: &str| {
        Call::get(app.at(&format!("/api/admin/users{rest}")))
            .bearer(token)
            .send()
    };
    let list = async |query: &str| get(query, &viewer).await.expect(200).parse::<Vec<Value>>();
    let id = |user: &Value| user["id"].as_str().unwrap().to_owned();

    get("", &user).await.expect(403);
    let all = list("").await;
    assert_eq!(all.len(), 5);
    assert!(!json!(all).to_string().contains("$2b$"), "no hash is shown");
    assert_eq!(list("?limit=2").await, all[..2]);
    assert_eq!(
        list(&format!("?search=&after={}", id(&all[1]))).await,
        all[2..]
    );
    for (text, count) in [
        ("_", 1),
        ("ZO%C3%8B+o%27b", 1),
        ("EXAMPLE.test", 4),
        ("%25", 0),
        ("%5C", 0),
        ("%00", 0),
        ("%FF", 0),
    ] {
        assert_eq!(
            list(&format!("?search={text}")).await.len(),
            count,
            "{text}"
        );
    }
    let too_long = format!("?search={}", "a".repeat(257));
    for (rest, status) in [
        (&*too_long, 400),
        ("?limit=0", 400),
        ("?limit=1001", 400),
        ("?limit=x", 400),
        ("?after=1", 400),
        ("?serach=a", 400),
        ("/%FF", 404),
        ("/1", 404),
        ("/1/2", 404),
    ] {
        let answer = get(rest, &viewer).await.expect(status);
        assert!(answer.json()["error"].is_string(), "{rest}");
    }

    let put = |path: &str, token: &str, body| {
        Call::new("PUT", app.at(&format!("/api/admin/users{path}")))
            .bearer(token)
            .json(body)
            .send()
    };
    let pat = format!("/{}", id(&list("?search=p_t").await[0]));
    let role = format!("{pat}/role");
    for token in [&viewer, &user] {
        put(&role, token, json!({"role": "partner"}))
            .await
            .expect(403);
    }
    put(&role, &admin, json!({"role": "partner"}))
        .await
        .expect(200);
    for body in [
        json!({}),
        json!({"role": 1}),
        json!({"role": "a", "status": "blocked"}),
    ] {
        put(&role, &admin, body).await.expect(400);
    }
    assert_eq!(get(&pat, &viewer).await.string("role"), "partner");
    let in_keycloak = realm.admin("GET", "/users?email=p_t@x.test", None).await;
    assert_eq!(
        in_keycloak.json()[0]["attributes"],
        json!({"role": ["partner"]})
    );
    let cleared = put(&role, &admin, json!({"role": null})).await.expect(200);
    assert_eq!(cleared.json()["role"], Value::Null);

    let me = Call::get(app.at("/api/me")).bearer(&admin).send().await;
    let own_status = format!("/{}/status", me.expect(200).string("id"));
    let blocked = json!({"status": "blocked"});
    put(&own_status, &admin, blocked).await.expect(409);

    // Neither of these two has moved to Keycloak yet.
    let [grace, henry] =
        [list("?search=grace").await, list("?search=henry").await].map(|found| id(&found[0]));
    put(
        &format!("/{henry}/status"),
        &admin,
        json!({"status": "blocked"}),
    )
    .await
    .expect(200);
    let refused = login(&app, "henry@example.test", "henry-old-password")
        .send()
        .await;
    refused.expect_error(403, "Account has been blocked");
    put(
        &format!("/{grace}/role"),
        &admin,
        json!({"role": "founder"}),
    )
    .await
    .expect(200);
    let grace = token(&app, "grace@example.test", "grace-old-password").await;
    let me = Call::get(app.at("/api/me")).bearer(&grace).send().await;
    assert_eq!(me.string("role"), "founder");
}

#[tokio::test]
async fn closed_registration_reveals_and_creates_nothing() {
    let app = Process::start(BINARY, &[("REGISTRATION_OPEN", "false".into())]).await;
    for email in [
        "new@x.test",
        "grace@example.test",
        "alice@example.test",
        "junk",
    ] {
        let answer = register(&app, email, json!({})).send().await;
        answer.expect_error(403, "Registration is closed");
    }
    login(&app, "new@x.test", PASSWORD).send().await.expect(403);
    token(&app, "grace@example.test", "grace-old-password").await;
    let reset = Call::post(app.at("/api/auth/reset-password"));
    reset
        .json(json!({"email": "grace@example.test"}))
        .send()
        .await
        .expect(200);
}

async fn a_local_registration_moves_to_keycloak(keycloak: Keycloak) {
    let (realm, database) = (
        keycloak.import(REALM, |_| {}).await,
        TestDatabase::beside(&keycloak).await,
    );
    let start = async |uses_keycloak: &str| {
        let mut variables = realm.variables("platform-api");
        variables.extend([
            ("DATABASE_URL", database.url.clone()),
            ("JWT_SECRET", "x".repeat(32)),
            ("USE_KEYCLOAK", uses_keycloak.into()),
        ]);
        Process::start(BINARY, &variables).await
    };
    let me = async |app: &Process| {
        let token = token(app, "pat@x.test", PASSWORD).await;
        let deploy = Call::post(app.at("/api/functions")).bearer(&token);
        deploy.send().await.expect(201);
        let answer = Call::get(app.at("/api/me")).bearer(&token).send().await;
        answer.expect(200).json()
    };
    let in_keycloak = async || {
        realm
            .admin("GET", "/users?email=pat@x.test", None)
            .await
            .json()
    };

    let app = start("false").await;
    for (email, status) in [
        ("pat@x.test", 200),
        ("PAT@x.test", 409),
        ("alice@example.test", 200),
    ] {
        register(&app, email, json!({"country": "IE"}))
            .send()
            .await
            .expect(status);
    }
    login(&app, "pat@x.test", "wrong").send().await.expect(403);
    let before = me(&app).await;
    assert!(before["country"] == "IE" && before["email_verified"] == false);
    assert_eq!(in_keycloak().await, json!([]));
    drop(app);

    let app = start("true").await;
    assert_eq!(me(&app).await, before);
    let user = in_keycloak().await[0].take();
    assert!(user["attributes"]["country"][0] == "IE" && user["emailVerified"] == false);
    let at_keycloak = realm.try_login("platform-api", "pat@x.test", PASSWORD);
    at_keycloak.await.expect(200);

    // Whoever registered the administrator's e-mail address does not become the administrator.
    login(&app, "alice@example.test", PASSWORD)
        .send()
        .await
        .expect(403);
    realm.login("platform-api", "alice").await;
}
