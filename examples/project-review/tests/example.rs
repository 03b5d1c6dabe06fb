mod cases;

use serde_json::{Value, json};
use tower_keycloak_tests::{
    Answer, Browser, Call, Keycloak, Process, Readme, TestDatabase, on_every_keycloak,
    on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_project-review");
const REALM: &str = include_str!("../realm.json");

on_every_keycloak!(
    a_project_is_staffed_and_reviewed,
    keycloaks_logout_page_leads_back,
    a_copied_cookie_stays_refused_after_a_restart
);
on_real_keycloak!(the_readme_works);

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("project-review").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

/// The README starts a second service with the bypass on, whose tour the test above takes.
#[tokio::test]
async fn the_tour_works_with_the_bypass_off() {
    let app = Process::start(BINARY, &[]).await;
    app.assert_printed_lines_work().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let readme = Readme::on(&keycloak, "project-review").await;
    readme.follow().await;
    readme.take_the_tour().await;
    let realm = readme.realm();
    for (client, tokens) in [
        ("review-cli", realm.login("review-cli", "alice").await),
        (
            "review",
            realm.browser_login("review", &readme.url, "bob").await,
        ),
    ] {
        readme
            .assert_doctor_agrees(client, &tokens, "/api/me")
            .await;
    }
}

struct User<'a> {
    app: &'a Process,
    browser: Browser,
    csrf_token: String,
    id: String,
}

impl<'a> User<'a> {
    async fn log_in(app: &'a Process, name: &str) -> Self {
        let mut browser = Browser::default();
        browser
            .log_in_to(&app.at("/auth/login"), name)
            .await
            .expect(303);
        let csrf_token = browser
            .send(Call::get(app.at("/auth/session")))
            .await
            .string("csrf_token");
        let id = browser
            .send(Call::get(app.at("/api/me")))
            .await
            .string("id");
        Self {
            app,
            browser,
            csrf_token,
            id,
        }
    }

    async fn call(&self, method: &str, path: &str, body: Value) -> Answer {
        let call = Call::new(method, self.app.at(path))
            .header("x-csrftoken", &self.csrf_token)
            .json(body);
        self.browser.with_cookies(call).send().await
    }

    async fn staff(&self, method: &str, project: &str, user: &User<'_>, role: &str) -> u16 {
        self.call(
            method,
            &format!("/api/projects/{project}/members/{}/{role}", user.id),
            Value::Null,
        )
        .await
        .status
    }
}

async fn a_project_is_staffed_and_reviewed(keycloak: Keycloak) {
    let (realm, database) = (
        keycloak.import(REALM, |_| {}).await,
        TestDatabase::beside(&keycloak).await,
    );
    let app = Process::start(
        BINARY,
        &[
            realm.variables("review"),
            vec![("DATABASE_URL", database.url.clone())],
        ]
        .concat(),
    )
    .await;
    let (admin, bob, carol) = (
        User::log_in(&app, "alice").await,
        User::log_in(&app, "bob").await,
        User::log_in(&app, "carol").await,
    );
    assert!(
        bob.browser.cookies["session"].len() > 1000,
        "the session is in the cookie"
    );

    assert_eq!(
        bob.staff("PUT", "census", &bob, "senior_checker").await,
        403
    );
    for (method, project, user, role, status) in [
        ("PUT", "census", &bob, "researcher", 204),
        ("PUT", "census", &carol, "output_checker", 204),
        ("PUT", "census", &bob, "output_checker", 409),
        ("PUT", "census", &carol, "researcher", 409),
        ("PUT", "census", &carol, "owner", 400),
        ("PUT", "health", &bob, "senior_checker", 204),
    ] {
        assert_eq!(
            admin.staff(method, project, user, role).await,
            status,
            "{project} {role}"
        );
    }
    let projects = admin.call("GET", "/api/projects", Value::Null).await;
    assert_eq!(projects.json(), json!(["census", "health"]));
    let (outputs, table) = ("/api/projects/census/outputs", json!({"name": "table 1"}));
    for (user, status) in [(&carol, 403), (&admin, 403), (&bob, 201), (&bob, 409)] {
        user.call("POST", outputs, table.clone())
            .await
            .expect(status);
    }
    assert_eq!(
        carol.call("GET", outputs, Value::Null).await.json(),
        json!([{"name": "table 1", "description": "", "author": bob.id}])
    );
    let reviews = "/api/projects/census/reviews";
    let review = |verdict| json!({"output": "table 1", "verdict": verdict});
    for (user, verdict, status) in [
        (&bob, "approve", 403),
        (&admin, "approve", 403),
        (&carol, "release", 403),
        (&carol, "approve", 201),
    ] {
        user.call("POST", reviews, review(verdict))
            .await
            .expect(status);
    }

    assert_eq!(
        admin
            .staff("DELETE", "census", &carol, "output_checker")
            .await,
        204
    );
    carol
        .call("POST", reviews, review("reject"))
        .await
        .expect(403);
    assert_eq!(
        bob.call("GET", reviews, Value::Null).await.json(),
        json!([{"output": "table 1", "verdict": "approve", "reviewer": carol.id}])
    );
    assert_eq!(
        admin.staff("DELETE", "census", &bob, "researcher").await,
        204
    );
    assert_eq!(
        admin.staff("PUT", "census", &bob, "senior_checker").await,
        409
    );
    let history = admin
        .call("GET", "/api/projects/census/members", Value::Null)
        .await
        .json();
    let ids = ["user_id", "granted_by", "removed_by"].map(|field| &history[1][field]);
    assert_eq!(json!(ids), json!([carol.id, admin.id, admin.id]));

    let subject = history[0]["subject"].as_str().unwrap();
    realm
        .admin(
            "PUT",
            &format!("/users/{subject}"),
            Some(json!({"firstName": "Robert"})),
        )
        .await
        .expect(204);
    let again = User::log_in(&app, "bob").await;
    assert_eq!(again.id, bob.id);
    let page = again.call("GET", "/", Value::Null).await.text;
    assert!(
        page.contains("Hello, Robert") && page.contains("health: senior_checker"),
        "{page}"
    );
}

async fn keycloaks_logout_page_leads_back(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let app = Process::start(BINARY, &realm.variables("review")).await;
    let lapsed = Call::post(app.at("/auth/logout")).send().await;
    let page = Call::get(lapsed.string("logout_url")).send().await;
    assert_eq!(page.header("location"), app.at("/"), "{page:?}");
}

async fn a_copied_cookie_stays_refused_after_a_restart(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let database = TestDatabase::beside(&keycloak).await;
    let own = vec![
        ("DATABASE_URL", database.url.clone()),
        ("SESSION_KEYS", "k".repeat(32)),
    ];
    let variables = [realm.variables("review"), own].concat();
    let app = Process::start(BINARY, &variables).await;
    let (leaving, staying) = (
        User::log_in(&app, "alice").await,
        User::log_in(&app, "bob").await,
    );
    leaving
        .call("POST", "/auth/logout", Value::Null)
        .await
        .expect(200);
    let browsers = [leaving.browser, staying.browser];
    drop(app);

    let app = Process::start(BINARY, &variables).await;
    for (browser, status) in browsers.iter().zip([401, 200]) {
        browser
            .with_cookies(Call::get(app.at("/api/me")))
            .send()
            .await
            .expect(status);
    }
}
