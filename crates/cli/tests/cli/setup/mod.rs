//! `setup`, against real servers.

mod existing;
mod fresh;

use serde_json::{Value, json};
use tower_keycloak_tests::{Answer, Keycloak, PATIENCE, Realm};

use crate::{Run, run};

const SECRET: &str = "p$ss word+/${x}-secret";
const SITE: &str = "https://portal.example";
const EVERYTHING: &[&str] = &[
    "--caller",
    "web=https://web.example/callback",
    "--role",
    "orders:read/all é",
    "--groups",
    "--organizations",
    "--claim",
    "cost.centre",
    "--revocation",
];

/// A service whose realm is deleted at the end.
struct Service {
    realm: Realm,
    variables: Vec<(&'static str, String)>,
}

impl Service {
    fn of(realm: Realm) -> Self {
        let mut variables = realm.variables("api");
        variables.push(("KEYCLOAK_ADMIN_PASSWORD", "admin".into()));
        Self { realm, variables }
    }

    fn without_a_realm(keycloak: &Keycloak) -> Self {
        Self::of(keycloak.unmade_realm()).with("KEYCLOAK_CLIENT_SECRET", SECRET)
    }

    fn with(mut self, name: &'static str, value: &str) -> Self {
        self.variables.retain(|(own, _)| *own != name);
        self.variables.push((name, value.into()));
        self
    }

    async fn try_setup(&self, arguments: &[&str]) -> Run {
        let user = if arguments.contains(&"--admin-user") {
            &[][..]
        } else {
            &["--admin-user", "admin"]
        };
        let mut attempts_left = 5;
        loop {
            let run = run(&[&["setup"], user, arguments].concat(), &self.variables, "").await;
            assert!(
                !(run.stdout.clone() + &run.stderr).contains(SECRET),
                "{}",
                run.stdout
            );
            attempts_left -= 1;
            // Keycloak fails the administrator's call if another test deletes a realm during it.
            if attempts_left == 0 || !run.stderr.contains("answered 500") {
                return run;
            }
        }
    }

    async fn setup(&self, arguments: &[&str]) -> String {
        let run = self.try_setup(arguments).await;
        assert!(run.succeeded, "{}{}", run.stdout, run.stderr);
        run.stdout
    }

    /// Applies, and sees that nothing is then left to do.
    async fn apply(&self, arguments: &[&str]) -> String {
        let output = self.setup(&[arguments, &["--apply"]].concat()).await;
        self.assert_nothing_to_do(arguments).await;
        output
    }

    async fn assert_nothing_to_do(&self, arguments: &[&str]) {
        let again = self.setup(arguments).await;
        assert!(again.starts_with("There is nothing to do"), "{again}");
    }

    async fn assert_healthy(&self, arguments: &[&str], token: &str) {
        let report = run(&[&["doctor"], arguments].concat(), &self.variables, token).await;
        assert!(
            report.succeeded && !report.stdout.contains("[warn]"),
            "{}",
            report.stdout
        );
        assert!(
            report.stdout.contains("[ok  ] client credentials"),
            "{}",
            report.stdout
        );
    }

    async fn get(&self, path: &str) -> Value {
        self.realm.admin("GET", path, None).await.expect(200).json()
    }

    async fn create(&self, path: &str, body: Value) -> String {
        let answer: Answer = self.realm.admin("POST", path, Some(body)).await.expect(201);
        answer.header("location").rsplit('/').next().unwrap().into()
    }

    async fn client(&self, id: &str) -> Value {
        self.get(&format!("/clients?clientId={id}")).await[0].take()
    }

    /// With something for each claim of [`EVERYTHING`].
    async fn add_alice(&self) -> String {
        self.create("/groups", json!({"name": "staff"})).await;
        let user = json!({
            "username": "alice", "email": "alice@example.test", "firstName": "Alice", "lastName": "Example",
            "enabled": true, "groups": ["/staff"], "attributes": {"cost.centre": ["42"]},
            "credentials": [{"type": "password", "value": "alice-password"}],
        });
        let id = self.create("/users", user).await;
        let api = format!(
            "/clients/{}",
            self.client("api").await["id"].as_str().unwrap()
        );
        let roles = self.get(&format!("{api}/roles")).await;
        let mappings = format!("/users/{id}/role-mappings{api}");
        self.realm
            .admin("POST", &mappings, Some(roles))
            .await
            .expect(204);
        let acme = json!({"name": "acme", "domains": [{"name": "acme.test"}]});
        let acme = self.create("/organizations", acme).await;
        self.create(&format!("/organizations/{acme}/members"), json!(id))
            .await;
        id
    }

    fn config(&self) -> tower_keycloak::Config {
        let config = tower_keycloak::Config::from_vars(self.variables.clone());
        config.unwrap().timeout(PATIENCE)
    }
}

#[tokio::test]
async fn what_cannot_be_meant_is_refused_before_any_call() {
    let variables = [
        (
            "KEYCLOAK_ISSUER",
            "http://127.0.0.1:1/realms/acme".to_owned(),
        ),
        ("KEYCLOAK_CLIENT_ID", "api".into()),
    ];
    for (arguments, words) in [
        (&[][..], "--admin-user is missing"),
        (
            &["--admin-user", "admin"],
            "KEYCLOAK_ADMIN_PASSWORD: is missing",
        ),
        (&["--caller", "api"], "is the API's own client"),
        (&["--caller", "admin-cli"], "one of Keycloak's own clients"),
        (&["--caller", " "], "must be 1 to 255 characters"),
        (&["--caller", "web=localhost:3000"], "must be absolute"),
        (
            &["--caller", "web=https://web.example*"],
            "no * but a final /*",
        ),
        (&["--role", &"r".repeat(256)], "must be 1 to 255 characters"),
        (&["--claim", "sub"], "a standard claim"),
        (&["--claim", "email"], "is built in"),
        (&["--claim", "cost centre"], "must be letters, digits"),
        (
            &["--browser-login", "http://portal.example"],
            "must be https",
        ),
        (
            &["--browser-login", "https://portal.example/auth/callback"],
            "not its redirect URI",
        ),
        (&["--json", "--apply"], "cannot be used with"),
    ] {
        let run = run(&[&["setup"], arguments].concat(), &variables, "").await;
        assert!(
            !run.succeeded && run.stderr.contains(words),
            "{arguments:?}: {}",
            run.stderr
        );
    }
    let undefined = [
        &variables[..],
        &[("KEYCLOAK_CLIENT_SECRET", "${ORDERS_SECRET}".into())],
    ]
    .concat();
    let refused = run(&["setup", "--admin-user", "admin"], &undefined, "").await;
    assert!(refused.stderr.contains("not defined"), "{}", refused.stderr);

    let login = [
        "--browser-login",
        "https://e.example/portal",
        "--login-path",
        "/portal/auth",
    ];
    let file = run(&[&["setup", "--json"], &login[..]].concat(), &variables, "")
        .await
        .stdout;
    assert!(
        file.contains("\"https://e.example/portal/auth/callback\""),
        "{file}"
    );
}
