//! `DEV_AUTH_BYPASS`, with no Keycloak to reach.

use serde_json::json;
use tower_keycloak_tests::{Browser, Call, Process, free_port};

use super::tab::Tab;
use crate::BINARY;

async fn start(variable: &str, value: &str) -> Process {
    let nowhere = format!("http://127.0.0.1:{}/realms/none", free_port());
    let variables = [
        ("KEYCLOAK_ISSUER", nowhere),
        ("KEYCLOAK_CLIENT_ID", "review".into()),
        ("KEYCLOAK_CLIENT_SECRET", "review-secret".into()),
        (variable, value.into()),
    ];
    Process::start(BINARY, &variables).await
}

#[tokio::test]
async fn made_up_users_get_accounts_and_roles() {
    for variable in ["DEV_AUTH_BYPASS", "ALLOW_DEV_AUTH_BYPASS"] {
        let app = start(variable, "true").await;
        let call = |subject, role, method, path: &str| {
            let call = Call::new(method, app.at(path)).bearer("anything");
            call.header("x-admin-subject", subject)
                .header("x-admin-role", role)
        };
        let id = call("dan", "user", "GET", "/api/me")
            .send()
            .await
            .string("id");
        let role = format!("/api/projects/census/members/{id}/output_checker");
        call("dan", "user", "PUT", &role).send().await.expect(403);
        call("root", "tre_admin", "PUT", &role)
            .send()
            .await
            .expect(204);
        let review = call("dan", "user", "POST", "/api/projects/census/reviews");
        let review = review.json(json!({"output": "Table 1", "verdict": "approve"}));
        review.send().await.expect(201);
        let page = call("dan", "user", "GET", "/projects/census").send().await;
        assert!(page.text.contains("Approved by dan"), "{page:?}");

        let with_cookie =
            || Call::get(app.at("/api/me")).header("cookie", "a=b; dev_user=dan:user");
        assert_eq!(with_cookie().send().await.string("id"), id);
        let from_another_port = with_cookie().header("sec-fetch-site", "same-site");
        from_another_port.send().await.expect(401);
        Call::get(app.at("/api/me")).send().await.expect(401);
        let odd_name = Call::post(app.at("/dev/login")).form(&[("name", "a; Domain=b")]);
        odd_name.send().await.expect(400);
    }
}

#[tokio::test]
async fn it_is_off_unless_it_is_asked_for() {
    for value in ["", "false"] {
        let app = start("DEV_AUTH_BYPASS", value).await;
        let me = || Call::get(app.at("/api/me"));
        let with_headers = me().bearer("anything").header("x-admin-role", "tre_admin");
        with_headers.send().await.expect(401);
        me().header("cookie", "dev_user=root:tre_admin")
            .send()
            .await
            .expect(401);
        Call::get(app.at("/dev/login")).send().await.expect(404);
        let home = Browser::default().navigate(&app.at("/")).await;
        assert!(home.header("location").starts_with("/auth/login"));
    }
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn a_browser_chooses_its_user() {
    let (app, tab) = tokio::join!(start("DEV_AUTH_BYPASS", "true"), Tab::open());
    tab.browser.goto(app.at("/")).await.unwrap();
    tab.is_at(&app.at("/dev/login")).await;
    tab.inspect("project-review-dev-login").await;
    tab.fill(&[("[name=name]", "root")], "[name=is_admin]")
        .await;
    tab.fill(&[], "#continue").await;
    tab.shows("#user", &["root"]).await;
    tab.fill(&[("[name=name]", "Census")], "#create").await;
    tab.shows("h1", &["Census"]).await;

    tab.fill(&[], "header a:last-child").await;
    tab.shows("h1", &["Development login"]).await;
    tab.fill(&[("[name=name]", "dan")], "#continue").await;
    tab.shows("h1", &["Hello, dan"]).await;
    tab.shows("#create", &[]).await;
}
