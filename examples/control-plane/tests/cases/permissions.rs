//! Who may do what in a workspace, with each store of permissions.

use crate::*;

on_every_keycloak!(permissions_in_sql);
on_real_keycloak!(permissions_in_spicedb);

async fn permissions_in_sql(keycloak: Keycloak) {
    permissions(Plane::start(&keycloak, &[]).await).await;
}

async fn permissions_in_spicedb(keycloak: Keycloak) {
    let server = SpiceDbServer::start().await;
    let spicedb = [
        ("SPICEDB_URL", server.url.clone()),
        ("SPICEDB_TOKEN", "test-key".into()),
    ];
    permissions(Plane::start(&keycloak, &spicedb).await).await;
}

async fn permissions(plane: Plane) {
    let (alice, bob, root) = (
        plane.token("alice").await,
        plane.token("bob").await,
        plane.token("root").await,
    );
    let job = plane.realm.service_token("control-plane").await;
    let (acme, other) = (
        plane.workspace(&alice, "acme").await,
        plane.workspace(&bob, "other").await,
    );
    for (slug, status) in [("acme", 409), ("Not A Label", 400)] {
        plane
            .call(
                &bob,
                "POST",
                "/v1/workspaces",
                json!({"name": "x", "slug": slug}),
            )
            .await
            .expect(status);
    }
    let (secrets, members) = (format!("{acme}/secrets"), format!("{acme}/members"));
    let secret = json!({"key": "DB", "value": "hunter2"});
    // The statuses of read, reveal, write, administer and delete.
    let may = async |token: &str| {
        plane
            .call(&alice, "POST", &secrets, secret.clone())
            .await
            .expect(201);
        let calls = [
            ("GET", &secrets),
            ("GET", &format!("{secrets}/DB")),
            ("POST", &secrets),
            ("GET", &format!("{acme}/auth")),
            ("DELETE", &format!("{secrets}/DB")),
        ];
        let mut statuses = Vec::new();
        for (method, path) in calls {
            statuses.push(plane.call(token, method, path, secret.clone()).await.status);
        }
        statuses
    };
    assert_eq!(may(&alice).await, [200, 200, 201, 200, 204]);
    assert_eq!(may(&root).await, [200, 200, 201, 200, 204]);
    assert_eq!(may(&bob).await, [403; 5]);
    assert_eq!(plane.get(&alice, &secrets).await.json(), json!(["DB"]));

    for (token, role, expected) in [
        (&bob, "viewer", [200, 200, 403, 403, 403]),
        (&job, "editor", [200, 200, 201, 403, 403]),
    ] {
        let id = plane.get(token, "/v1/me").await.string("id");
        plane
            .call(
                token,
                "POST",
                &members,
                json!({"user_id": id, "role": "owner"}),
            )
            .await
            .expect(403);
        plane
            .call(
                &alice,
                "POST",
                &members,
                json!({"user_id": id, "role": role}),
            )
            .await
            .expect(201);
        assert_eq!(may(token).await, expected);
        plane
            .call(&alice, "DELETE", &format!("{members}/{id}"), Value::Null)
            .await
            .expect(204);
        assert_eq!(may(token).await, [403; 5]);
    }

    let (alices_id, bobs_id) = (
        plane.get(&alice, "/v1/me").await.string("id"),
        plane.get(&bob, "/v1/me").await.string("id"),
    );
    let alice_sets = async |id: &str, role: &str| {
        plane
            .call(
                &alice,
                "POST",
                &members,
                json!({"user_id": id, "role": role}),
            )
            .await
    };
    for (role, expected) in [
        ("owner", [200, 200, 201, 200, 204]),
        ("editor", [200, 200, 201, 403, 403]),
        ("viewer", [200, 200, 403, 403, 403]),
    ] {
        alice_sets(&bobs_id, role).await.expect(201);
        assert_eq!(may(&bob).await, expected, "{role}");
    }
    alice_sets(&alices_id, "viewer").await.expect(409);
    alice_sets(&alices_id, "owner").await.expect(201);
    let mut listed: Vec<Value> = plane.get(&alice, &members).await.parse();
    listed.sort_by_key(|member| member["role"].to_string());
    assert_eq!(
        json!(listed),
        json!([{"user_id": alices_id, "role": "owner"}, {"user_id": bobs_id, "role": "viewer"}])
    );
    plane.get(&bob, &members).await.expect(403);

    for path in [
        format!("{other}/secrets"),
        "/v1/workspaces/*/secrets".into(),
        "/v1/workspaces/a%00%20b/secrets".into(),
    ] {
        plane.get(&alice, &path).await.expect(403);
    }
    let subject = tower_keycloak_tests::claims_of(&bob)["sub"]
        .as_str()
        .unwrap()
        .to_owned();
    eventually("the reveal is logged", async || {
        plane
            .app
            .log()
            .lines()
            .any(|line| line.contains("revealed") && line.contains(&subject))
    })
    .await;
    assert!(!plane.app.log().contains("hunter2"));
}
