//! Runs the shell commands of a README, a tour or a guide, as a reader would in one terminal.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Mutex;

use crate::Folder;

const PRELUDE: &str = include_str!("shell_prelude.sh");

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The contents of a page's `sh` blocks, in order.
pub fn shell_blocks(markdown: &str) -> Vec<&str> {
    let starts = markdown.split("```sh\n").skip(1);
    starts
        .map(|rest| rest.split_once("```").unwrap().0)
        .collect()
}

/// A terminal in a folder of its own. Variables last from one script to the next, and whatever it
/// started ends when it is dropped.
///
/// `cargo run -p NAME` runs the binary that the test build made. A service stays in the background
/// once it listens, and replaces an earlier one at its address. `tower-keycloak` is on the path.
#[derive(Default)]
pub struct Shell {
    /// The working directory.
    pub folder: Folder,
    state: Folder,
    replacements: Vec<(String, String)>,
    process_groups: Mutex<Vec<u32>>,
}

impl Shell {
    /// Replaces this text in every script, after the replacements that were asked for earlier.
    pub fn replace(&mut self, text: &str, with: &str) {
        self.replacements.push((text.into(), with.into()));
    }

    /// Applies the replacements in one pass, so that none of them sees another's result.
    pub fn adapt(&self, mut text: &str) -> String {
        let mut adapted = String::new();
        while let Some(first) = text.chars().next() {
            let mut known = self.replacements.iter();
            let length = match known.find(|(old, _)| text.starts_with(old)) {
                Some((old, new)) => {
                    adapted += new;
                    old.len()
                }
                None => {
                    adapted.push(first);
                    first.len_utf8()
                }
            };
            text = &text[length..];
        }
        adapted
    }

    /// Runs a script and returns its output. Every command must succeed, and the HTTP statuses in
    /// the output must be those that comments such as `# 403` promise.
    pub async fn run(&self, script: &str) -> String {
        self.run_verbatim(&self.adapt(script)).await
    }

    /// Like [`run`](Self::run), for a script that needs no replacements.
    pub async fn run_verbatim(&self, script: &str) -> String {
        let (has_succeeded, output) = self.attempt(script).await;
        assert!(has_succeeded, "{script}\n{output}\n{}", self.log());
        let promised: Vec<_> = script.lines().filter_map(promised_status).collect();
        let statuses = output.split("HTTP/1.1 ").skip(1).map(|rest| &rest[..3]);
        let statuses: Vec<_> = statuses.collect();
        assert_eq!(statuses, promised, "{script}\n{output}\n{}", self.log());
        output
    }

    /// Runs a script as it is, and returns whether it succeeded, and its output.
    pub async fn attempt(&self, script: &str) -> (bool, String) {
        let script = format!("{PRELUDE}\n{}", script.replace(" &\n", "\n"));
        // Not a pipe, which a service in the background would keep open.
        let output = File::create(self.state.path("output")).unwrap();
        let path = std::env::var("PATH").unwrap();
        let mut bash = std::process::Command::new("bash");
        bash.args(["-ec", &script])
            .current_dir(self.folder.path(""))
            .env_clear()
            .env("PATH", format!("{}:{path}", binaries().display()))
            .env("SHELL_STATE", self.state.path(""))
            .env("NO_PROXY", "*")
            .stdin(Stdio::null())
            .stderr(output.try_clone().unwrap())
            .stdout(output)
            .process_group(0);
        let mut bash = tokio::process::Command::from(bash).spawn().unwrap();
        self.process_groups.lock().unwrap().extend(bash.id());
        let has_succeeded = bash.wait().await.unwrap().success();
        let output = std::fs::read(self.state.path("output")).unwrap();
        (has_succeeded, String::from_utf8_lossy(&output).into())
    }

    /// What the service that started last printed before it listened.
    pub fn banner(&self) -> String {
        self.state.read("banner")
    }

    /// What the services have logged.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.state.path("log")).unwrap_or_default()
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let groups = self.process_groups.get_mut().unwrap().iter();
        let groups: String = groups.map(|id| format!(" -{id}")).collect();
        let kill = format!("kill -KILL --{groups} 2>/dev/null");
        let _ = std::process::Command::new("bash")
            .args(["-c", &kill])
            .status();
    }
}

fn promised_status(line: &str) -> Option<&str> {
    let status = line.trim().strip_prefix("# ")?.split([':', ' ']).next()?;
    (status.len() == 3 && status.parse::<u16>().is_ok()).then_some(status)
}

/// The folder of the workspace's binaries, which is the one above the test binaries'.
fn binaries() -> PathBuf {
    let test = std::env::current_exe().unwrap();
    test.ancestors().nth(2).unwrap().into()
}

/// The commands in a banner.
pub(crate) fn tour_in<'a>(banner: impl Iterator<Item = &'a str>) -> String {
    let lines = banner.skip_while(|line| *line != "Try:").skip(1);
    let commands = lines.filter(|line| !line.starts_with("listening on "));
    let tour: String = commands.map(|line| format!("{}\n", line.trim())).collect();
    assert!(tour.contains("curl"), "no tour was printed");
    tour
}
