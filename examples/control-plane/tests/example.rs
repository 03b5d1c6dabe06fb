use serde_json::{Value, json};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Answer, Call, Keycloak, PkceLogin, Process, Readme, Realm, Shell, SpiceDbServer, TestDatabase,
    eventually, on_every_keycloak, on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_control-plane");
const CONSOLE: &str = "http://localhost:5173";

on_every_keycloak!(
    permissions_in_sql,
    two_workspaces_never_cross,
    the_browser_application_logs_in_and_calls,
    bad_input_gets_the_error_body,
    an_older_workspace_keeps_its_data_and_loses_its_wildcard,
    a_replica_learns_of_a_new_tenant
);
on_real_keycloak!(permissions_in_spicedb, the_readme_works);

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("control-plane").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let mut readme = Readme::on(&keycloak, "control-plane").await;
    let (id, secret) = keycloak.provisioner().await;
    readme
        .shell
        .replace("=provisioner-secret", &format!("={secret}"));
    readme.shell.replace("=provisioner", &format!("={id}"));
    readme.follow().await;
    let tour = readme.take_the_tour().await;
    let _hosted = hosted_realm(&keycloak, &readme.url).await;
    assert!(tour.contains(&format!("allow-origin: {CONSOLE}")), "{tour}");
    let tokens = readme.realm().login("cli", "alice").await;
    readme.assert_doctor_agrees("cli", &tokens, "/v1/me").await;
}

struct Plane {
    realm: Realm,
    app: Process,
    variables: Vec<(&'static str, String)>,
    database: TestDatabase,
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
            database,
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

    let login = PkceLogin {
        issuer,
        client: "app",
        redirect_uri: &format!("https://{slug}.sites.test/auth/callback"),
    };
    assert_redirect_uri_is_exact(&login).await;
    let tokens = login.redemption("root", None).await.send().await;
    tokens.expect(200).string("access_token")
}

async fn assert_redirect_uri_is_exact(login: &PkceLogin<'_>) {
    let (site, _) = login.redirect_uri.split_once("/auth/").unwrap();
    for redirect_uri in [
        &format!("{site}/back"),
        &format!("{}/more", login.redirect_uri),
    ] {
        let elsewhere = PkceLogin {
            redirect_uri,
            ..*login
        };
        Call::get(elsewhere.page()).send().await.expect(400);
    }
}

async fn the_browser_application_logs_in_and_calls(keycloak: Keycloak) {
    let plane = Plane::start(
        &keycloak,
        &[("CORS_ORIGINS", format!("https://app.example, {CONSOLE}"))],
    )
    .await;
    let login = PkceLogin {
        issuer: &plane.realm.issuer,
        client: "console",
        redirect_uri: &format!("{CONSOLE}/auth/callback"),
    };
    assert_redirect_uri_is_exact(&login).await;
    let redemption = login.redemption("alice", None).await;
    let tokens = redemption.header("origin", CONSOLE).send().await;
    // The mock sends no CORS headers, and does not insist on PKCE.
    if keycloak.stand_in.is_none() {
        let page = login.page();
        let (without_pkce, _) = page.split_once("&code_challenge").unwrap();
        let refused = Call::get(without_pkce).send().await;
        assert!(
            refused.header("location").contains("error=invalid_request"),
            "{refused:?}"
        );
        assert_eq!(tokens.header("access-control-allow-origin"), CONSOLE);
    }
    let token = tokens.expect(200).string("access_token");
    let secrets = plane.workspace(&token, "acme").await + "/secrets";

    for (path, token, status) in [
        (&*secrets, Some(&*token), 200),
        (&secrets, None, 401),
        (&secrets, Some("nonsense"), 401),
        ("/v1/workspaces/other/secrets", Some(&token), 403),
        ("/v1/public/workspaces/by-slug/acme", None, 200),
        ("/v1/public/workspaces/by-slug/other", None, 404),
        ("/v1/public/workspaces/by-host", None, 400),
        ("/v1/nothing", None, 404),
    ] {
        for (origin, allowed) in [(CONSOLE, CONSOLE), ("http://localhost:5174", "")] {
            let call = |method| Call::new(method, plane.app.at(path)).header("origin", origin);
            let preflight = call("OPTIONS")
                .header("access-control-request-method", "DELETE")
                .header("access-control-request-headers", "authorization");
            let preflight = preflight.send().await.expect(200);
            assert!(
                preflight
                    .header("access-control-allow-methods")
                    .contains("DELETE")
            );
            assert!(
                preflight
                    .header("access-control-allow-headers")
                    .contains("authorization")
            );
            let answer = token
                .into_iter()
                .fold(call("GET"), Call::bearer)
                .send()
                .await;
            for answer in [preflight, answer.expect(status)] {
                assert_eq!(
                    answer.header("access-control-allow-origin"),
                    allowed,
                    "{path}"
                );
            }
        }
    }
}

async fn bad_input_gets_the_error_body(keycloak: Keycloak) {
    let plane = Plane::start(&keycloak, &[]).await;
    let alice = plane.token("alice").await;
    let acme = plane.workspace(&alice, "acme").await;
    let public = Call::get(plane.app.at("/v1/public/workspaces/by-slug/ACME")).send();
    assert_eq!(
        public.await.json(),
        json!({"id": acme.rsplit('/').next(), "name": "Acme", "slug": "acme"})
    );

    let (members, auth) = (format!("{acme}/members"), format!("{acme}/auth"));
    let member = |role| json!({"user_id": "nobody", "role": role});
    for (method, path, body, status, words) in [
        (
            "POST",
            "/v1/workspaces",
            json!({"name": "x"}),
            400,
            "`slug`",
        ),
        (
            "POST",
            "/v1/workspaces",
            json!({"name": "", "slug": "x"}),
            400,
            "`name`",
        ),
        ("POST", &members, member("king"), 400, "`king`"),
        ("POST", &members, member("viewer"), 404, "Account not found"),
        ("PUT", &auth, json!({"mode": "on"}), 400, "`hosted`"),
        (
            "POST",
            &format!("{acme}/secrets"),
            json!({"key": "A"}),
            400,
            "`value`",
        ),
        ("GET", &format!("{acme}/secrets/%FF"), Value::Null, 403, ""),
        (
            "GET",
            "/v1/public/workspaces/by-host",
            Value::Null,
            400,
            "`host`",
        ),
        (
            "GET",
            "/v1/public/workspaces/by-slug/%FF",
            Value::Null,
            400,
            "UTF-8",
        ),
        (
            "GET",
            "/v1/public/workspaces/%FF/auth/public",
            Value::Null,
            400,
            "UTF-8",
        ),
        ("GET", "/v1/nothing", Value::Null, 404, "Not found"),
    ] {
        let answer = plane.call(&alice, method, path, body).await;
        let error = answer.expect(status).string("error");
        assert!(error.contains(words), "{path}: {error}");
    }
    // PostgreSQL cannot hold a NUL, which must not look like an outage.
    let nul = plane.get(&alice, "/v1/public/workspaces/by-slug/%00").await;
    nul.expect(if keycloak.stand_in.is_some() {
        404
    } else {
        400
    });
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

/// Waits for the realm of the workspace `acme`, which is deleted when the result is dropped.
async fn hosted_realm(keycloak: &Keycloak, url: &str) -> Realm {
    let workspace = || Call::get(format!("{url}/v1/public/workspaces/by-slug/acme")).send();
    let mut realm = keycloak.unmade_realm();
    realm.name = format!("ws-{}", workspace().await.string("id"));
    realm.issuer = format!("{}/realms/{}", keycloak.url, realm.name);
    let is_named = async || workspace().await.json()["issuer"] == realm.issuer;
    eventually("the workspace names its issuer", is_named).await;
    realm
}

async fn provisioner(keycloak: &Keycloak) -> [(&'static str, String); 3] {
    let (id, secret) = keycloak.provisioner().await;
    [
        ("KEYCLOAK_PROVISIONER_CLIENT_ID", id),
        ("KEYCLOAK_PROVISIONER_CLIENT_SECRET", secret),
        ("SITE_DOMAIN", "sites.test".into()),
    ]
}

#[tokio::test]
async fn a_bad_setting_is_named() {
    for setting in [
        "SITE_CALLBACK_PATH='/*'",
        "SITE_CALLBACK_PATH=back",
        "SITE_DOMAIN='*.test'",
        "CORS_ORIGINS=https://app.example/page",
        "IDP_PROVIDER=okta",
    ] {
        let script = format!("LISTEN=127.0.0.1:0 {setting} cargo run -p control-plane");
        let shell = Shell::default();
        let (has_started, _) = shell.attempt(&script).await;
        let (name, _) = setting.split_once('=').unwrap();
        assert!(
            !has_started && shell.log().contains(name),
            "{}",
            shell.log()
        );
    }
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
