//! Runs examples, as their users would, and other servers.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::shell::tour_in;
use crate::{Call, Shell, eventually};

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

    /// Runs the tour that it printed, and checks the status that each command promises.
    pub async fn assert_printed_lines_work(&self) {
        let tour = tour_in(self.banner.iter().map(String::as_str));
        Shell::default().run(&tour).await;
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
