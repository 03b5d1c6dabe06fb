use serde_json::json;
use tower_keycloak_tests::{
    Call, Keycloak, Process, SmtpSink, TestDatabase, eventually, on_every_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_platform-api");

on_every_keycloak!(a_users_life);

fn login(app: &Process, email: &str, password: &str) -> Call {
    Call::post(app.at("/api/auth/login")).json(json!({"email": email, "password": password}))
}

#[tokio::test]
async fn the_printed_lines_work() {
    Process::start(BINARY, &[])
        .await
        .assert_printed_lines_work()
        .await;
}

async fn a_users_life(keycloak: Keycloak) {
    let (sink, database) = (
        SmtpSink::start().await,
        TestDatabase::beside(&keycloak).await,
    );
    let realm = keycloak
        .import(include_str!("../realm.json"), |realm| {
            realm["smtpServer"] = sink.settings()
        })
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
    let (email, password) = ("o'brien@x.test", "correct horse battery");
    let post = |path, body| Call::post(app.at(path)).json(body).send();
    post(
        "/api/auth/register",
        json!({"email": email, "password": password, "first_name": "Pat", "last_name": "O'Brien"}),
    )
    .await
    .expect(200);
    login(&app, email, "wrong").send().await.expect(401);
    let tokens = login(&app, email, password).send().await.expect(200);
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
            &shown["city"]
        ],
        [email, "Patricia", "O'Brien", "Cork"]
    );
    assert_eq!(
        realm
            .admin("GET", "/users?search=Patricia", None)
            .await
            .json()[0]["attributes"],
        json!({"city": ["Cork"]})
    );

    post("/api/auth/reset-password", json!({"email": email}))
        .await
        .expect(200);
    if keycloak.stand_in.is_none() {
        eventually("the reset e-mail arrives", async || {
            sink.messages_to(email).len() == 1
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
        .expect(401);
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
