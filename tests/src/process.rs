//! Runs examples, as their users would, and other servers.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::{Call, eventually};

/// A running example, which is killed when this is dropped.
pub struct Process {
    pub url: String,
    /// What it printed before it listened.
    pub banner: Vec<String>,
    log: Arc<Mutex<String>>,
    _child: Child,
}

impl Process {
    pub async fn start(binary: &str, variables: &[(&str, String)]) -> Self {
        let mut child = Command::new(binary)
            .env_clear()
            .envs([("LISTEN", "127.0.0.1:0"), ("RUST_LOG", "error")])
            .envs(variables.iter().cloned())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let log = Arc::<Mutex<String>>::default();
        let (mut errors, shared_log) = (
            BufReader::new(child.stderr.take().unwrap()).lines(),
            log.clone(),
        );
        let logging = tokio::spawn(async move {
            while let Ok(Some(line)) = errors.next_line().await {
                // The test harness shows this if the test fails.
                eprintln!("{line}");
                *shared_log.lock().unwrap() += &(line + "\n");
            }
        });
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let mut banner = Vec::new();
        while let Some(line) = lines.next_line().await.unwrap() {
            if let Some(url) = line.strip_prefix("listening on ") {
                return Self {
                    url: url.into(),
                    banner,
                    log,
                    _child: child,
                };
            }
            banner.push(line);
        }
        logging.await.unwrap();
        panic!("{binary} ended before it listened: {banner:?}");
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub fn at(&self, path: &str) -> String {
        format!("{}{path}", self.url)
    }

    fn printed_lines(&self) -> impl Iterator<Item = &str> {
        let lines = self
            .banner
            .iter()
            .skip_while(|line| *line != "Try:")
            .skip(1);
        lines.map(|line| line.trim())
    }

    /// Runs the printed lines in a shell, and gives their output.
    pub async fn run_printed_lines(&self) -> String {
        let script = self.printed_lines().collect::<Vec<_>>().join("\n");
        let shell = Command::new("bash")
            .args(["-ec", &script])
            .env("NO_PROXY", "*")
            .output();
        String::from_utf8(shell.await.unwrap().stdout).unwrap()
    }

    /// Runs the printed lines, and checks the status that each one promises.
    pub async fn assert_printed_lines_work(&self) {
        let promised: Vec<_> = self
            .printed_lines()
            .filter_map(|line| line.strip_prefix("# "))
            .collect();
        let output = self.run_printed_lines().await;
        let got: Vec<_> = output
            .split("HTTP/1.1 ")
            .skip(1)
            .map(|rest| &rest[..3])
            .collect();
        assert!(!promised.is_empty(), "{:?}", self.banner);
        assert_eq!(got, promised, "{:?}\n{output}", self.banner);
        self.ready().await;
    }

    /// Waits until its readiness probe says so.
    pub async fn ready(&self) {
        let is_ready = async || Call::get(self.at("/ready")).send().await.status == 200;
        eventually("the example is ready", is_ready).await;
    }
}

/// Serves a router until the test's runtime ends, and gives its address.
pub async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}

/// A port for a server that cannot pick its own. It is below the range that outgoing connections
/// take theirs from, so it stays free across a restart.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let candidates =
        std::iter::repeat_with(|| 10_000 + uuid::Uuid::new_v4().as_u128() as u16 % 10_000);
    candidates
        .filter(|port| GIVEN.lock().unwrap().insert(*port))
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// Signals a process, or with a negative id a process group, that this test started.
pub fn signal(process_id: impl std::fmt::Display, name: &str) {
    let sent = std::process::Command::new("bash")
        .args(["-c", &format!("kill -{name} -- {process_id}")])
        .status();
    assert!(sent.unwrap().success());
}
