use serde_json::{Value, json};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Answer, Browser, Call, Keycloak, Process, Realm, SpiceDbServer, TestDatabase, eventually,
    on_every_keycloak, on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_control-plane");

on_every_keycloak!(permissions_in_sql, two_workspaces_never_cross);
on_real_keycloak!(permissions_in_spicedb);

#[tokio::test]
async fn the_printed_lines_work() {
    Process::start(BINARY, &[])
        .await
        .assert_printed_lines_work()
        .await;
}

struct Plane {
    realm: Realm,
    app: Process,
    variables: Vec<(&'static str, String)>,
    _database: TestDatabase,
}

impl Plane {
    async fn start(keycloak: &Keycloak, more: &[(&'static str, String)]) -> Self {
        let (realm, database) = (
            keycloak.import(include_str!("../realm.json"), |_| {}).await,
            TestDatabase::beside(keycloak).await,
        );
        let own = [
            ("DATABASE_URL", database.url.clone()),
            ("RUST_LOG", "control_plane=info".into()),
        ];
        let variables = [&realm.variables("control-plane")[..], &own, more].concat();
        Self {
            app: Process::start(BINARY, &variables).await,
            realm,
            variables,
            _database: database,
        }
    }

    async fn call(&self, token: &str, method: &str, path: &str, body: Value) -> Answer {
        Call::new(method, self.app.at(path))
            .bearer(token)
            .json(body)
            .send()
            .await
    }

    async fn get(&self, token: &str, path: &str) -> Answer {
        self.call(token, "GET", path, Value::Null).await
    }

    async fn token(&self, user: &str) -> String {
        self.realm.login("cli", user).await.access_token
    }

    /// The new workspace's path.
    async fn workspace(&self, owner: &str, slug: &str) -> String {
        let created = self
            .call(
                owner,
                "POST",
                "/v1/workspaces",
                json!({"name": "Acme", "slug": slug}),
            )
            .await;
        format!("/v1/workspaces/{}", created.expect(201).string("id"))
    }
}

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

    // RFC 7636, appendix B.
    let (verifier, challenge) = (
        "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk",
        "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM",
    );
    let (protocol, back) = (
        format!("{issuer}/protocol/openid-connect"),
        format!("https://{slug}.sites.test/back"),
    );
    let page = format!(
        "{protocol}/auth?client_id=app&response_type=code&redirect_uri={back}&code_challenge={challenge}&code_challenge_method=S256"
    );
    let callback = Browser::default().log_in(&page, "root").await;
    let code = callback.rsplit_once("code=").unwrap().1;
    let form = [
        ("grant_type", "authorization_code"),
        ("client_id", "app"),
        ("code", code),
        ("redirect_uri", &back),
        ("code_verifier", verifier),
    ];
    Call::post(format!("{protocol}/token"))
        .form(&form)
        .send()
        .await
        .expect(200)
        .string("access_token")
}

async fn two_workspaces_never_cross(keycloak: Keycloak) {
    let (id, secret) = keycloak.provisioner().await;
    let own = [
        ("KEYCLOAK_PROVISIONER_CLIENT_ID", id),
        ("KEYCLOAK_PROVISIONER_CLIENT_SECRET", secret),
        ("SITE_DOMAIN", "sites.test".into()),
    ];
    let mut plane = Plane::start(&keycloak, &own).await;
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

#[tokio::test]
async fn a_plain_oidc_issuer_can_be_the_platforms() {
    let issuer = FakeRealm::start().await;
    let variables = [
        ("IDP_PROVIDER", "clerk".into()),
        ("KEYCLOAK_ISSUER", issuer.issuer()),
        ("KEYCLOAK_AUDIENCE", "https://app.example".into()),
    ];
    let app = Process::start(BINARY, &variables).await;
    for (origin, status) in [("https://app.example", 200), ("https://evil.example", 401)] {
        let token = issuer.sign(
            Token::user("user_2x")
                .without("typ")
                .without("aud")
                .claim("azp", origin),
        );
        Call::get(app.at("/v1/me"))
            .bearer(&token)
            .send()
            .await
            .expect(status);
    }
}
