use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::{PATIENCE, eventually, free_port, signal, unique};

/// A real Redis of this test's own, so that it can be stopped and frozen. It keeps its data
/// across a restart.
pub struct RedisServer {
    port: u16,
    folder: PathBuf,
    process: Option<Child>,
}

impl RedisServer {
    pub async fn start() -> Self {
        let folder = std::env::temp_dir().join(unique("redis"));
        std::fs::create_dir(&folder).unwrap();
        let mut server = Self {
            port: free_port(),
            folder,
            process: None,
        };
        server.restart().await;
        server
    }

    /// With a timeout that no stall of a busy machine reaches.
    pub fn url(&self) -> String {
        let patience = PATIENCE.as_millis();
        format!("redis://127.0.0.1:{}?timeout_ms={patience}", self.port)
    }

    pub async fn restart(&mut self) {
        self.kill();
        let process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &self.port.to_string()])
            // While it syncs to disk, Redis holds back writes that it has already confirmed.
            .args(["--appendonly", "yes", "--appendfsync", "no", "--save", ""])
            .current_dir(&self.folder)
            .stdout(Stdio::null())
            .spawn();
        self.process = Some(process.expect("redis-server is missing: run scripts/test"));
        eventually("Redis answers", async || self.command(&["PING"]) == "PONG").await;
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn set_frozen(&self, frozen: bool) {
        signal(
            self.process.as_ref().unwrap().id(),
            if frozen { "STOP" } else { "CONT" },
        );
    }

    pub fn command(&self, words: &[&str]) -> String {
        let output = Command::new("redis-cli")
            .args(["-p", &self.port.to_string()])
            .args(words)
            .output()
            .unwrap();
        String::from_utf8_lossy(&output.stdout).trim().into()
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.kill();
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
