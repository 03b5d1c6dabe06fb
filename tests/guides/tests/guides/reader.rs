//! Runs a page's commands, with free ports and a realm of the test's own.

use tower_keycloak_tests::{Keycloak, PATIENCE, Realm, Shell, free_port};

use crate::pages;

/// Commands that start Keycloak or install the command. The test has both already.
const NOT_RUN: [&str; 4] = ["docker ", "scripts/keycloak", "bin/kc.sh", "cargo install"];

pub(crate) struct Reader {
    pub(crate) shell: Shell,
    _realm: Realm,
}

impl Reader {
    pub(crate) async fn new(keycloak: &Keycloak) -> Self {
        let (mut shell, realm) = (Shell::default(), keycloak.unmade_realm());
        shell.replace("http://127.0.0.1:8080", &keycloak.url);
        shell.replace("/realms/shop", &format!("/realms/{}", realm.name));
        for address in ["127.0.0.1:3000", "127.0.0.1:3001"] {
            shell.replace(address, &format!("127.0.0.1:{}", free_port()));
        }
        shell.replace("cargo run", "cargo run -p guides");
        // Keycloak answers its administrator with 500 while another test deletes a realm.
        shell.replace("curl -fsS", "curl -fsS --retry 5");
        let patience = PATIENCE.as_secs();
        let variables = format!("LISTEN=127.0.0.1:3000 KEYCLOAK_TIMEOUT={patience}");
        shell.run(&variables).await;
        Self {
            shell,
            _realm: realm,
        }
    }

    /// Runs the `sh` blocks, and returns their output. `cargo run` starts the program last shown.
    pub(crate) async fn follow(&self, markdown: &str) -> String {
        let mut output = String::new();
        for block in pages::blocks(markdown) {
            let is_run = !NOT_RUN.iter().any(|start| block.text.starts_with(start));
            if block.is_program() {
                let programs = pages::programs();
                let index = programs.iter().position(|it| it.starts_with(block.text));
                let index = index.expect("the page is among those with programs");
                self.shell.run(&format!("PROGRAM={index}")).await;
            } else if block.language == "sh" && is_run {
                output += &self.run(block.text).await;
            }
        }
        output
    }

    /// Also checks that each reply has the text that a comment such as `# 200: Hello` promises.
    async fn run(&self, script: &str) -> String {
        let script = self.shell.adapt(&without_sleep(script));
        let output = self.shell.run_verbatim(&script).await;
        let comments = script.lines().filter_map(|line| line.strip_prefix("# "));
        let promises = comments.filter(|text| text.starts_with(|c: char| c.is_ascii_digit()));
        for (promise, reply) in promises.zip(output.split("HTTP/1.1 ").skip(1)) {
            let text = promise.split_once(": ").unwrap_or_default().1;
            assert!(reply.contains(text), "{promise}\n{reply}");
        }
        output
    }
}

/// In place of a fixed pause, waits until the requests that follow it are refused.
fn without_sleep(script: &str) -> String {
    let Some((before, after)) = script.split_once("sleep 2\n") else {
        return script.into();
    };
    let requests = after.lines().filter(|line| line.starts_with("curl -i "));
    let wait = |request| {
        format!(
            "for _ in {{1..600}}; do {request} -s | grep -q '^HTTP/... 401' && break; sleep 0.1; done\n"
        )
    };
    [before, &requests.map(wait).collect::<String>(), after].concat()
}

pub(crate) fn first_block<'a>(markdown: &'a str, language: &str) -> &'a str {
    let found = pages::blocks(markdown).find(|block| block.language == language);
    found.expect("the page has such a block").text
}
