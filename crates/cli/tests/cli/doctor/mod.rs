mod revocation;
mod set_up;
mod tokens;

use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use serde_json::{Value, json};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Call, Folder, Keycloak, Nginx, Realm, Version, claims_of, free_port, give_rights,
    on_real_keycloak, serve, unique,
};

use crate::run;

pub(crate) async fn healthy(keycloak: &Keycloak, change: impl FnOnce(&mut Value)) -> Realm {
    let realm = keycloak.realm_with(|realm| {
        give_rights(realm, "api", &["view-users", "view-clients", "view-events"]);
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        realm["clients"][1]["attributes"] =
            json!({"backchannel.logout.url": "http://127.0.0.1:1/"});
        change(realm);
    });
    realm.await
}

/// The checks with this status, as text.
pub(crate) async fn diagnose(
    realm: &Realm,
    changes: &[(&'static str, &str)],
    arguments: &[&str],
    token: &str,
    status: &str,
) -> String {
    let variables: Vec<_> = realm
        .variables("api")
        .into_iter()
        .chain(
            changes
                .iter()
                .map(|(name, value)| (*name, value.to_string())),
        )
        .collect();
    let run = run(
        &[&["doctor", "--json"], arguments].concat(),
        &variables,
        token,
    )
    .await;
    let report: Value = serde_json::from_str(&run.stdout).unwrap();
    assert_eq!(report["ok"], run.succeeded);
    assert!(
        !run.stdout.contains("-secret") && !run.stdout.contains("eyJ"),
        "{}",
        run.stdout
    );
    let checks: Vec<_> = report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|check| check["status"] == status)
        .collect();
    assert!(status != "failure" || checks.is_empty() == run.succeeded);
    checks
        .iter()
        .map(|check| {
            format!(
                "{}: {} => {}\n",
                check["name"], check["found"], check["fix"]
            )
            .replace("\\\"", "'")
        })
        .collect()
}

#[track_caller]
pub(crate) fn assert_names(diagnosis: String, words: &[&str]) {
    assert!(
        words.iter().all(|word| diagnosis.contains(word)),
        "{words:?} in {diagnosis}"
    );
}
