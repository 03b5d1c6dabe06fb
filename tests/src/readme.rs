//! Follows an example's README: its first part on the built-in mock, and the rest on a real Keycloak.

use serde_json::Value;

use crate::shell::tour_in;
use crate::{Call, Keycloak, PATIENCE, Realm, Shell, Tokens};
use crate::{eventually, free_port, repository, shell_blocks};

const REAL_PART: &str = "\n## On the real Keycloak\n";

/// A reader of an example's README. Ports and the realm's name are replaced by free ones.
pub struct Readme {
    /// Use it to replace more, such as a server's URL, before [`follow`](Self::follow).
    pub shell: Shell,
    /// The URL of the service that the README starts on port 3000.
    pub url: String,
    realm: Option<Realm>,
    commands: String,
}

impl Readme {
    /// Prepares the commands above the heading "On the real Keycloak".
    pub async fn on_the_mock(example: &str) -> Self {
        let page = read(example, "README.md");
        Self::new(page.split_once(REAL_PART).unwrap().0).await
    }

    /// Prepares the commands below that heading. The import of the example's `realm.json` takes the
    /// place of `scripts/keycloak`.
    pub async fn on(keycloak: &Keycloak, example: &str) -> Self {
        Self::with_realm(keycloak, example, &read(example, "realm.json"), |_| {}).await
    }

    /// Like [`on`](Self::on), with another realm file or a change to it.
    pub async fn with_realm(
        keycloak: &Keycloak,
        example: &str,
        realm_json: &str,
        change: impl FnOnce(&mut Value),
    ) -> Self {
        let page = read(example, "README.md");
        let mut readme = Self::new(page.split_once(REAL_PART).unwrap().1).await;
        let file: Value = serde_json::from_str(realm_json).unwrap();
        let realm = keycloak
            .import(&readme.shell.adapt(realm_json), change)
            .await;
        let path = format!("/realms/{}", file["realm"].as_str().unwrap());
        readme
            .shell
            .replace(&path, &format!("/realms/{}", realm.name));
        readme.shell.replace("http://127.0.0.1:8080", &keycloak.url);
        let patience = format!("KEYCLOAK_TIMEOUT={}", PATIENCE.as_secs());
        readme.shell.run(&patience).await;
        readme.realm = Some(realm);
        readme
    }

    async fn new(part: &str) -> Self {
        let mut shell = Shell::default();
        for port in 3000..3003 {
            let free = format!("127.0.0.1:{}", free_port());
            shell.replace(&format!("127.0.0.1:{port}"), &free);
        }
        shell.run("LISTEN=127.0.0.1:3000").await;
        let commands = shell_blocks(part).concat();
        assert!(commands.contains("cargo run -p "), "{part}");
        Self {
            url: shell.adapt("http://127.0.0.1:3000"),
            shell,
            realm: None,
            commands,
        }
    }

    pub fn realm(&self) -> &Realm {
        self.realm.as_ref().unwrap()
    }

    /// Runs the README's commands, and returns their output. The service keeps running.
    pub async fn follow(&self) -> String {
        self.shell.run(&self.commands).await
    }

    /// Runs the tour that the service printed, and returns its output.
    pub async fn take_the_tour(&self) -> String {
        let tour = tour_in(self.shell.banner().lines());
        self.shell.run_verbatim(&tour).await
    }

    /// Waits for the readiness probe.
    pub async fn ready(&self) {
        let probe = format!("{}/ready", self.url);
        let is_ready = async || Call::get(&probe).send().await.status == 200;
        eventually("the example is ready", is_ready).await;
    }

    /// Checks that the README's `doctor` command and the service say the same about a token of
    /// `client`, before and after its logout. `route` is one that the token may `GET`.
    pub async fn assert_doctor_agrees(&self, client: &str, tokens: &Tokens, route: &str) {
        let mut lines = self.commands.lines();
        let line = lines.find(|line| line.contains(" doctor")).unwrap();
        let command = &line[line.find("cargo run").unwrap()..];
        let script = format!(
            "echo {} | {}",
            tokens.access_token,
            self.shell.adapt(command)
        );
        let is_accepted = async || {
            let call = Call::get(format!("{}{route}", self.url));
            call.bearer(&tokens.access_token).send().await.status == 200
        };

        let (is_healthy, report) = self.shell.attempt(&script).await;
        assert!(is_healthy && is_accepted().await, "{report}");
        self.realm().logout(client, tokens).await;
        let (is_healthy, report) = self.shell.attempt(&script).await;
        let agrees = async || is_accepted().await == is_healthy;
        eventually(&format!("the service agrees with:\n{report}"), agrees).await;
    }
}

fn read(example: &str, file: &str) -> String {
    std::fs::read_to_string(repository().join("examples").join(example).join(file)).unwrap()
}
