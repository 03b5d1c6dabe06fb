//! What the forms and the API do with requests that the pages would never send.

use serde_json::{Value, json};
use tower_keycloak_tests::{Answer, Call, Keycloak, Process, TestDatabase, on_every_keycloak};

use crate::{BINARY, REALM, User};

on_every_keycloak!(forms_are_guarded_and_bad_input_is_explained);

impl User<'_> {
    async fn browse(&self, call: Call) -> Answer {
        let call = self.browser.with_cookies(call);
        call.header("accept", "text/html").send().await
    }

    async fn open(&self, path: &str) -> Answer {
        self.browse(Call::get(self.app.at(path))).await
    }

    async fn post(&self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let fields = [fields, &[("csrf_token", &self.csrf_token)]].concat();
        let call = Call::post(self.app.at(path)).form(&fields);
        self.browse(call).await
    }
}

#[track_caller]
fn assert_problem(page: Answer, status: u16, words: &str) {
    let page = page.expect(status);
    assert!(page.header("content-type").starts_with("text/html"));
    assert!(
        page.header("content-security-policy")
            .starts_with("default-src 'none'")
    );
    let (_, alert) = page.text.split_once("role=\"alert\"").expect(&page.text);
    let (alert, _) = alert.split_once("</p>").unwrap();
    assert!(alert.contains(words), "{alert}");
}

async fn forms_are_guarded_and_bad_input_is_explained(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let database = TestDatabase::beside(&keycloak).await;
    let own = vec![("DATABASE_URL", database.url.clone())];
    let app = Process::start(BINARY, &[realm.variables("review"), own].concat()).await;
    let alice = User::log_in(&app, "alice").await;
    let (bob, carol) = (
        User::log_in(&app, "bob").await,
        User::log_in(&app, "carol").await,
    );

    let name = [("name", "a/b?c#\"><i>é%41")];
    let forged = Call::post(app.at("/projects")).form(&name);
    assert_problem(alice.browse(forged).await, 403, "");
    assert_problem(bob.post("/projects", &name).await, 403, "tre_admin");
    let created = alice.post("/projects", &name).await.expect(303);
    let project = created.header("location");
    for page in [alice.open("/").await, alice.open(project).await] {
        let page = page.expect(200).text;
        assert!(page.contains("a/b?c#&quot;&gt;&lt;i&gt;é%41") && !page.contains("<i>"));
    }
    for (name, status, words) in [
        (name[0].1, 409, "already has that name"),
        (" ", 400, "1 to 100"),
        (&"x".repeat(101), 400, "1 to 100"),
        ("a\0b", 400, "one line"),
        ("..", 400, "dots"),
    ] {
        assert_problem(
            alice.post("/projects", &[("name", name)]).await,
            status,
            words,
        );
    }
    assert_problem(alice.post("/projects", &[]).await, 400, "`name`");
    assert_problem(alice.open("/projects/other").await, 404, "no such project");
    assert_problem(alice.open("/projects/%FF").await, 400, "UTF-8");
    assert_problem(alice.open("/nothing").await, 404, "Not found");
    for path in [project, "/projects/other"] {
        assert_problem(bob.open(path).await, 403, "not a member");
    }

    let at = |form: &str| format!("{project}/{form}");
    for (user, role) in [(&bob, "researcher"), (&carol, "output_checker")] {
        let fields = [("user_id", &*user.id), ("role", role)];
        alice.post(&at("members"), &fields).await.expect(303);
        for form in ["members", "members/remove"] {
            assert_problem(user.post(&at(form), &fields).await, 403, "tre_admin");
        }
    }
    let mix = [("user_id", &*carol.id), ("role", "researcher")];
    assert_problem(
        alice.post(&at("members"), &mix).await,
        409,
        "Carol Example is a checker",
    );

    let review = |verdict| [("output", "Unseen"), ("verdict", verdict)];
    assert_problem(
        bob.post(&at("reviews"), &review("approve")).await,
        403,
        "review",
    );
    assert_problem(
        carol.post(&at("reviews"), &review("release")).await,
        403,
        "release",
    );
    carol
        .post(&at("reviews"), &review("approve"))
        .await
        .expect(303);
    let output = [("name", "Unseen"), ("description", "What I typed")];
    assert_problem(carol.post(&at("outputs"), &output).await, 403, "submit");
    let taken = bob.post(&at("outputs"), &output).await;
    assert!(taken.text.contains(">What I typed</textarea>"));
    assert_problem(taken, 409, "already has an output");
    let long = [("name", "Long"), ("description", &"x".repeat(2001))];
    assert_problem(bob.post(&at("outputs"), &long).await, 400, "2000");
    assert!(!alice.open(project).await.text.contains("Unseen"));

    let (api, members) = (format!("/api{project}"), format!("/api{project}/members"));
    for (user, method, path, status, words) in [
        (&alice, "POST", "/api/projects".into(), 400, "`name`"),
        (
            &alice,
            "GET",
            "/api/projects/%FF/members".into(),
            400,
            "UTF-8",
        ),
        (
            &alice,
            "GET",
            "/api/projects/%00/members".into(),
            400,
            "NUL",
        ),
        (
            &alice,
            "PUT",
            format!("{members}/nobody/researcher"),
            404,
            "Account not found",
        ),
        (
            &alice,
            "DELETE",
            format!("{members}/{}/king", bob.id),
            400,
            "`king`",
        ),
        (&carol, "POST", format!("{api}/reviews"), 400, "`output`"),
        (&bob, "POST", format!("{api}/outputs"), 400, "`name`"),
    ] {
        let error = user
            .call(method, &path, json!({}))
            .await
            .expect(status)
            .string("error");
        assert!(error.contains(words), "{path}: {error}");
    }
    bob.call("GET", "/api/projects", Value::Null)
        .await
        .expect(403);
}

#[tokio::test]
async fn links_start_with_the_path_of_the_public_url() {
    let realm = Keycloak::mock().await.import(REALM, |_| {}).await;
    let own = vec![("PUBLIC_URL", "https://tre.example/review/".into())];
    let app = Process::start(BINARY, &[realm.variables("review"), own].concat()).await;
    let token = realm.login("review-cli", "alice").await.access_token;
    let create = Call::post(app.at("/projects")).form(&[("name", "census")]);
    let created = create.bearer(&token).send().await;
    assert_eq!(created.header("location"), "/review/projects/census");
    for path in ["/", "/projects/census"] {
        let page = Call::get(app.at(path))
            .bearer(&token)
            .send()
            .await
            .expect(200)
            .text;
        assert_eq!(
            page.matches("=\"/").count(),
            page.matches("=\"/review/").count()
        );
        assert!(page.contains("href=\"/review/app.css\""));
    }
}
