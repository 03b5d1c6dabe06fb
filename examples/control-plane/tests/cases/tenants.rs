//! Workspaces with realms of their own.

use crate::*;

on_every_keycloak!(
    an_older_workspace_keeps_its_data_and_loses_its_wildcard,
    a_replica_learns_of_a_new_tenant,
    two_workspaces_never_cross
);

/// Gives the workspace's realm a user who looks just like the platform's administrator, and logs them in.
async fn impostor_in(keycloak: &Keycloak, issuer: &str, slug: &str) -> String {
    let admin = async |method, path: &str, body| {
        keycloak
            .admin(
                method,
                &format!("/{}{path}", issuer.rsplit('/').next().unwrap()),
                body,
            )
            .await
    };
    admin("POST", "/roles", Some(json!({"name": "platform_admin"})))
        .await
        .expect(201);
    let user = json!({
        "username": "root", "email": "root@example.test", "emailVerified": true, "firstName": "Root", "lastName": "Example",
        "enabled": true, "credentials": [{"type": "password", "value": "root-password"}],
    });
    let created = admin("POST", "/users", Some(user)).await.expect(201);
    let mappings = format!(
        "/users/{}/role-mappings/realm",
        created.header("location").rsplit('/').next().unwrap()
    );
    admin(
        "POST",
        &mappings,
        Some(json!([admin("GET", "/roles/platform_admin", None)
            .await
            .json()])),
    )
    .await
    .expect(204);

    let login = PkceLogin {
        issuer,
        client: "app",
        redirect_uri: &format!("https://{slug}.sites.test/auth/callback"),
    };
    assert_redirect_uri_is_exact(&login).await;
    let tokens = login.redemption("root", None).await.send().await;
    tokens.expect(200).string("access_token")
}

/// The first release registered a wildcard, and these are its tables.
async fn an_older_workspace_keeps_its_data_and_loses_its_wildcard(keycloak: Keycloak) {
    let mut plane = Plane::start(&keycloak, &provisioner(&keycloak).await).await;
    let alice = plane.token("alice").await;
    let home = plane.workspace(&alice, "acme").await;
    let id = home.rsplit('/').next().unwrap();
    let hosted = json!({"mode": "hosted"});
    plane
        .call(&alice, "PUT", &format!("{home}/auth"), hosted)
        .await
        .expect(202);
    let realm = hosted_realm(&keycloak, &plane.app.url).await;
    let wildcard =
        |client: &mut Value| client["redirectUris"] = json!(["https://acme.sites.test/*"]);
    realm.change_client("app", wildcard).await;
    drop(plane.app);
    let first_release = format!(
        "DROP TABLE secrets; DROP TABLE workspaces;
         CREATE TABLE workspaces (id TEXT PRIMARY KEY, name TEXT NOT NULL, slug TEXT NOT NULL UNIQUE, auth TEXT NOT NULL);
         CREATE TABLE secrets (workspace TEXT NOT NULL REFERENCES workspaces, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (workspace, key));
         INSERT INTO workspaces VALUES ('{id}', 'Acme', 'acme', 'active');
         INSERT INTO secrets VALUES ('{id}', 'DB', 'hunter2')"
    );
    plane.database.execute(&first_release).await.unwrap();

    plane.variables.push(("SITE_CALLBACK_PATH", "/back".into()));
    plane.app = Process::start(BINARY, &plane.variables).await;
    let secret = plane.get(&alice, &format!("{home}/secrets/DB")).await;
    assert_eq!(secret.string("value"), "hunter2");
    eventually("the redirect URI is exact", async || {
        let clients = realm.admin("GET", "/clients?clientId=app", None).await;
        clients.json()[0]["redirectUris"] == json!(["https://acme.sites.test/back"])
    })
    .await;
}

async fn a_replica_learns_of_a_new_tenant(keycloak: Keycloak) {
    let plane = Plane::start(&keycloak, &provisioner(&keycloak).await).await;
    let replica = Process::start(BINARY, &plane.variables).await;
    let alice = plane.token("alice").await;
    let home = plane.workspace(&alice, "acme").await;
    let hosted = json!({"mode": "hosted"});
    plane
        .call(&alice, "PUT", &format!("{home}/auth"), hosted)
        .await
        .expect(202);
    let realm = hosted_realm(&keycloak, &plane.app.url).await;
    let token = impostor_in(&keycloak, &realm.issuer, "acme").await;
    eventually("the replica admits the tenant", async || {
        let call = Call::get(replica.at(&format!("{home}/me"))).bearer(&token);
        call.send().await.status == 200
    })
    .await;
}

#[tokio::test]
async fn the_platform_starts_without_the_provisioner_of_its_tenants() {
    let keycloak = Keycloak::mock().await;
    let mut plane = Plane::start(&keycloak, &provisioner(&keycloak).await).await;
    let alice = plane.token("alice").await;
    let auth = format!("{}/auth", plane.workspace(&alice, "acme").await);
    let hosted = json!({"mode": "hosted"});
    plane.call(&alice, "PUT", &auth, hosted).await.expect(202);
    let _realm = hosted_realm(&keycloak, &plane.app.url).await;

    drop(plane.app);
    plane
        .variables
        .retain(|(name, _)| !name.contains("PROVISIONER"));
    plane.app = Process::start(BINARY, &plane.variables).await;
    plane.get(&alice, "/v1/me").await.expect(200);
}

async fn two_workspaces_never_cross(keycloak: Keycloak) {
    let mut plane = Plane::start(&keycloak, &provisioner(&keycloak).await).await;
    let (alice, root) = (plane.token("alice").await, plane.token("root").await);
    let roots_id = plane.get(&root, "/v1/me").await.string("id");
    let mut homes = Vec::new();
    for slug in ["one", "two"] {
        let home = plane.workspace(&alice, slug).await;
        let by_host = format!(
            "/v1/public/workspaces/by-host?host={}.sites.test:443",
            slug.to_uppercase()
        );
        Call::get(plane.app.at(&by_host)).send().await.expect(404);
        plane
            .call(
                &alice,
                "PUT",
                &format!("{home}/auth"),
                json!({"mode": "hosted"}),
            )
            .await
            .expect(202);
        if slug == "two" {
            // A crash in the middle of provisioning.
            drop(plane.app);
            plane.app = Process::start(BINARY, &plane.variables).await;
        }
        eventually("it is active", async || {
            plane
                .get(&alice, &format!("{home}/auth"))
                .await
                .string("status")
                == "active"
        })
        .await;

        let details = Call::get(plane.app.at(&by_host)).send().await;
        let id = home.rsplit('/').next().unwrap();
        assert_eq!(
            details.json(),
            json!({"issuer": format!("{}/realms/ws-{id}", keycloak.url), "client_id": "app"})
        );
        assert_eq!(
            Call::get(
                plane
                    .app
                    .at(&format!("/v1/public/workspaces/{id}/auth/public"))
            )
            .send()
            .await
            .text,
            details.text
        );
        homes.push((
            impostor_in(&keycloak, &details.string("issuer"), slug).await,
            home,
        ));
    }

    for [(token, home), (_, other)] in [[&homes[0], &homes[1]], [&homes[1], &homes[0]]] {
        let id = plane
            .get(token, &format!("{home}/me"))
            .await
            .expect(200)
            .string("id");
        assert_ne!(id, roots_id);
        plane
            .get(token, &format!("{home}/secrets"))
            .await
            .expect(403);
        for workspace in [home, other] {
            plane
                .call(
                    &alice,
                    "POST",
                    &format!("{workspace}/members"),
                    json!({"user_id": id, "role": "viewer"}),
                )
                .await
                .expect(201);
            plane
                .get(&root, &format!("{workspace}/secrets"))
                .await
                .expect(200);
        }
        plane
            .get(token, &format!("{home}/secrets"))
            .await
            .expect(200);
        for path in [
            format!("{other}/me"),
            format!("{other}/secrets"),
            format!("{home}/auth"),
            "/v1/me".into(),
        ] {
            plane.get(token, &path).await.expect(403);
        }
        plane
            .call(
                token,
                "POST",
                "/v1/workspaces",
                json!({"name": "x", "slug": "x"}),
            )
            .await
            .expect(403);
    }

    let (token, home) = &homes[0];
    plane
        .call(
            &alice,
            "PUT",
            &format!("{home}/auth"),
            json!({"mode": "disabled"}),
        )
        .await
        .expect(202);
    eventually("it is disabled", async || {
        plane
            .get(&alice, &format!("{home}/auth"))
            .await
            .string("status")
            == "disabled"
    })
    .await;
    eventually("its tokens are refused", async || {
        plane.get(token, &format!("{home}/me")).await.status == 401
    })
    .await;
    for (_, home) in &homes {
        keycloak
            .admin("DELETE", &home.replace("/v1/workspaces/", "/ws-"), None)
            .await
            .expect(204);
    }
}
