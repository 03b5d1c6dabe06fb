mod cases;

use serde_json::{Value, json};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Answer, Call, Keycloak, PkceLogin, Process, Readme, Realm, Shell, SpiceDbServer, TestDatabase,
    eventually, on_every_keycloak, on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_control-plane");
const CONSOLE: &str = "http://localhost:5173";

on_every_keycloak!(the_browser_application_logs_in_and_calls);
on_real_keycloak!(the_readme_works);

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
    if keycloak.mock.is_none() {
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
