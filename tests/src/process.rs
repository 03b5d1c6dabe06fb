//! Runs an example as its user would.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

/// A running example, which is killed when this is dropped.
pub struct Process {
    pub url: String,
    /// What it printed before it listened.
    pub banner: Vec<String>,
    _child: Child,
}

impl Process {
    pub async fn start(binary: &str, variables: &[(&str, String)]) -> Self {
        let mut child = Command::new(binary)
            .env_clear()
            .envs([("LISTEN", "127.0.0.1:0"), ("RUST_LOG", "error")])
            .envs(variables.iter().cloned())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let mut banner = Vec::new();
        while let Some(line) = lines.next_line().await.unwrap() {
            if let Some(url) = line.strip_prefix("listening on ") {
                return Self {
                    url: url.into(),
                    banner,
                    _child: child,
                };
            }
            banner.push(line);
        }
        panic!("{binary} ended before it listened: {banner:?}");
    }

    pub fn at(&self, path: &str) -> String {
        format!("{}{path}", self.url)
    }

    /// Runs the printed lines in a shell, and checks the status that each one promises.
    pub async fn assert_printed_lines_work(&self) {
        let lines = self
            .banner
            .iter()
            .skip_while(|line| *line != "Try:")
            .skip(1)
            .map(|line| line.trim());
        let promised: Vec<_> = lines
            .clone()
            .filter_map(|line| line.strip_prefix("# "))
            .collect();
        let script = lines.collect::<Vec<_>>().join("\n");
        let shell = Command::new("bash")
            .args(["-ec", &script])
            .env("NO_PROXY", "*")
            .output();
        let output = String::from_utf8(shell.await.unwrap().stdout).unwrap();
        let got: Vec<_> = output
            .split("HTTP/1.1 ")
            .skip(1)
            .map(|rest| &rest[..3])
            .collect();
        assert!(!promised.is_empty(), "{:?}", self.banner);
        assert_eq!(got, promised, "{script}\n{output}");
    }
}
