mod chromium;
mod replicas;

use serde_json::json;
use tower_keycloak_tests::{Call, Keycloak, Process, on_every_keycloak};

const BINARY: &str = env!("CARGO_BIN_EXE_task-portal");
const REALM: &str = include_str!("../../realm.json");

on_every_keycloak!(
    overseers_see_and_delete_all_tasks,
    keycloaks_logout_page_leads_back
);

#[tokio::test]
async fn the_printed_lines_work() {
    Process::start(BINARY, &[])
        .await
        .assert_printed_lines_work()
        .await;
}

async fn overseers_see_and_delete_all_tasks(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let app = Process::start(BINARY, &realm.variables("portal")).await;
    let token = async |user| realm.login("portal-cli", user).await.access_token;
    let (manager, member) = (token("bob").await, token("carol").await);
    let add = |token, title| {
        Call::post(app.at("/api/tasks"))
            .bearer(token)
            .json(json!({"title": title}))
            .send()
    };
    let list = async |token| {
        Call::get(app.at("/api/tasks"))
            .bearer(token)
            .send()
            .await
            .json()
    };
    let delete = |token| {
        Call::new("DELETE", app.at("/api/tasks/2"))
            .bearer(token)
            .send()
    };

    assert_eq!(
        add(&manager, "Plan").await.expect(201).json(),
        json!({"id": 1, "title": "Plan"})
    );
    add(&member, "Build").await.expect(201);
    add(&member, " ").await.expect(400);
    assert_eq!(list(&member).await, json!([{"id": 2, "title": "Build"}]));
    assert_eq!(list(&manager).await.as_array().unwrap().len(), 2);
    delete(&member)
        .await
        .expect_error(403, "Requires one of roles: admin, manager");
    delete(&manager).await.expect(204);
    delete(&manager).await.expect(404);
}

async fn keycloaks_logout_page_leads_back(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let app = Process::start(BINARY, &realm.variables("portal")).await;
    let lapsed = Call::post(app.at("/auth/logout")).send().await;
    let page = Call::get(lapsed.string("logout_url")).send().await;
    assert_eq!(page.header("location"), app.at("/"), "{page:?}");
}
