mod cases;

use serde_json::json;
use tower_keycloak_tests::{
    Call, Keycloak, Process, Readme, eventually, on_every_keycloak, on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_task-portal");
const REALM: &str = include_str!("../realm.json");

on_every_keycloak!(
    overseers_see_and_delete_all_tasks,
    roles_come_from_composites_groups_and_service_accounts,
    keycloaks_logout_page_leads_back
);
on_real_keycloak!(the_readme_works);

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("task-portal").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let readme = Readme::on(&keycloak, "task-portal").await;
    readme.follow().await;
    readme.take_the_tour().await;
    let realm = readme.realm();
    for (client, tokens) in [
        ("portal-cli", realm.login("portal-cli", "alice").await),
        (
            "portal",
            realm.browser_login("portal", &readme.url, "bob").await,
        ),
    ] {
        readme
            .assert_doctor_agrees(client, &tokens, "/api/tasks")
            .await;
    }
}

async fn roles_come_from_composites_groups_and_service_accounts(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let debug = vec![("RUST_LOG", "tower_keycloak=debug".into())];
    let app = Process::start(BINARY, &[realm.variables("portal"), debug].concat()).await;
    let token = async |user| realm.login("portal-cli", user).await.access_token;
    for (token, roles) in [
        (token("alice").await, &["admin", "manager", "member"][..]),
        (token("bob").await, &["manager", "member"]),
        (
            realm.service_token("reminders").await,
            &["manager", "member"],
        ),
        (token("carol").await, &["member"]),
    ] {
        let get = |path| Call::get(app.at(path)).bearer(&token).send();
        let session = get("/auth/session").await;
        let mut held: Vec<String> = serde_json::from_value(session.json()["roles"].take()).unwrap();
        held.sort();
        assert_eq!(held, roles);

        let is_overseer = roles.contains(&"manager");
        let permissions = get("/api/permissions").await.json();
        assert_eq!(permissions, json!({"delete_tasks": is_overseer}));
        get("/api/tasks").await.expect(200);
        let delete = Call::new("DELETE", app.at("/api/tasks/1")).bearer(&token);
        delete
            .send()
            .await
            .expect(if is_overseer { 404 } else { 403 });

        let subject = session.string("subject");
        let is_pass = |line: &&str| {
            let fields = line.split_once("roles_held=");
            let fields = fields.and_then(|(_, rest)| rest.split_once("roles_needed="));
            line.contains("request allowed")
                && line.contains(&subject)
                && fields.is_some_and(|(held, needed)| {
                    roles.iter().all(|role| held.contains(role))
                        && needed.contains("admin, manager")
                })
        };
        let passes = if is_overseer { 2 } else { 0 };
        let are_logged = async || app.log().lines().filter(is_pass).count() == passes;
        eventually("the listing and the deletion are logged", are_logged).await;
    }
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

    let not_a_number = Call::new("DELETE", app.at("/api/tasks/two")).bearer(&manager);
    not_a_number
        .send()
        .await
        .expect_error(400, "A task's id is a whole number");
    let untitled = Call::post(app.at("/api/tasks"))
        .bearer(&member)
        .json(json!({}));
    let error = untitled.send().await.expect(400).string("error");
    assert!(error.contains("missing field `title`"), "{error}");
}

async fn keycloaks_logout_page_leads_back(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let app = Process::start(BINARY, &realm.variables("portal")).await;
    let lapsed = Call::post(app.at("/auth/logout")).send().await;
    let page = Call::get(lapsed.string("logout_url")).send().await;
    assert_eq!(page.header("location"), app.at("/"), "{page:?}");
}
