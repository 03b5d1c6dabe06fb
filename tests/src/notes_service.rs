//! What the `quickstart`, `plain-hyper` and `actix-api` examples must all do.

use serde_json::json;

use crate::{Call, Keycloak, Process, claims_of};

pub async fn check(keycloak: Keycloak, binary: &str, realm_json: &str) {
    let realm = keycloak.import(realm_json, |_| {}).await;
    for mode in ["local", "introspect"] {
        let mut variables = realm.variables("notes-api");
        variables.push(("KEYCLOAK_VALIDATION", mode.into()));
        let app = Process::start(binary, &variables).await;
        let alice = realm.login("notes-cli", "alice").await;
        let bob = realm.login("notes-cli", "bob").await.access_token;
        let carol = realm.login("notes-cli", "carol").await.access_token;
        let get = |path, token| Call::get(app.at(path)).bearer(token).send();
        let post = |token| {
            Call::post(app.at("/notes"))
                .bearer(token)
                .body("text/plain", "milk")
                .send()
        };

        Call::get(app.at("/public")).send().await.expect(200);
        Call::get(app.at("/me")).send().await.expect(401);
        assert_eq!(
            get("/me", &bob).await.json(),
            json!({"subject": claims_of(&bob)["sub"], "username": "bob", "roles": ["viewer"]})
        );
        get("/admin", &alice.access_token).await.expect(200);
        get("/admin", &bob).await.expect(403);
        post(&alice.access_token).await.expect(201);
        post(&bob)
            .await
            .expect_error(403, "Write access requires full_admin role");
        assert_eq!(get("/notes", &bob).await.json(), json!(["milk"]));
        get("/notes", &carol)
            .await
            .expect_error(403, "No valid admin role found");

        realm.logout("notes-cli", &alice).await;
        get("/me", &alice.access_token)
            .await
            .expect(if mode == "local" { 200 } else { 401 });
    }
}
