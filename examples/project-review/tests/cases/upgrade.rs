//! A database of the first release keeps its reviews, and gains the foreign key.

use serde_json::{Value, json};
use tower_keycloak_tests::{Keycloak, Process, TestDatabase};

use crate::{BINARY, REALM, User};

const REMOVED_USER: &str = "00000000-0000-4000-8000-000000000001";

#[tokio::test]
async fn on_sqlite() {
    upgrades(TestDatabase::sqlite()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn on_postgres() {
    upgrades(TestDatabase::postgres().await).await;
}

async fn upgrades(database: TestDatabase) {
    let realm = Keycloak::mock().await.import(REALM, |_| {}).await;
    let own = vec![("DATABASE_URL", database.url.clone())];
    let variables = [realm.variables("review"), own].concat();

    // The library's tables have fixtures of their own, so today's service may fill them.
    let app = Process::start(BINARY, &variables).await;
    let (alice, carol) = (
        User::log_in(&app, "alice").await,
        User::log_in(&app, "carol").await,
    );
    for project in ["census", "no%20reviews"] {
        assert_eq!(
            alice.staff("PUT", project, &carol, "output_checker").await,
            204
        );
    }
    let reviewer = carol.id.clone();
    drop(app);
    let first_release = format!(
        "DROP TABLE reviews; DROP TABLE outputs; DROP TABLE projects;
         CREATE TABLE reviews (project TEXT NOT NULL, output TEXT NOT NULL, verdict TEXT NOT NULL, reviewer TEXT NOT NULL);
         INSERT INTO reviews VALUES ('census', 'table 1', 'reject', '{reviewer}'), ('census', 'table 1', 'approve', '{reviewer}'),
             ('census', 'table 2', 'approve', '{REMOVED_USER}'), ('no members', '', 'reject', '{REMOVED_USER}')"
    );
    database.execute(&first_release).await.unwrap();

    let start = || Process::start(BINARY, &variables);
    let (first, second) = tokio::join!(start(), start());
    for app in [first, second, start().await] {
        let (alice, carol) = (
            User::log_in(&app, "alice").await,
            User::log_in(&app, "carol").await,
        );
        let projects = alice.call("GET", "/api/projects", Value::Null).await;
        assert_eq!(
            projects.json(),
            json!(["census", "no members", "no reviews"])
        );
        let reviews = carol.call("GET", "/api/projects/census/reviews", Value::Null);
        assert_eq!(
            reviews.await.json(),
            json!([
                {"output": "table 1", "verdict": "reject", "reviewer": reviewer},
                {"output": "table 1", "verdict": "approve", "reviewer": reviewer},
                {"output": "table 2", "verdict": "approve", "reviewer": REMOVED_USER},
            ])
        );
        let page = carol
            .call("GET", "/projects/census", Value::Null)
            .await
            .text;
        assert!(page.contains("Approved by A former user"), "{page}");
    }

    for sql in [
        "INSERT INTO reviews (project, output, verdict, reviewer) VALUES ('census', 'x', 'approve', 'nobody')".into(),
        format!("DELETE FROM tower_keycloak_users WHERE id = '{reviewer}'"),
    ] {
        let error = database.execute(&sql).await.unwrap_err();
        let refused = error.as_database_error().unwrap();
        assert!(refused.is_foreign_key_violation(), "{error}");
    }
}
