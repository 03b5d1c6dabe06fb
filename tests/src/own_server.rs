use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::{free_port, signal, unique};

/// A real Keycloak or PostgreSQL of this test's own, which keeps its data across a restart.
pub struct OwnServer {
    kind: &'static str,
    pub port: u16,
    folder: PathBuf,
    process: Option<Child>,
}

impl OwnServer {
    /// `kind` is `keycloak` or `postgres`. It does not wait for the server.
    pub fn start(kind: &'static str) -> Self {
        let folder = std::env::temp_dir().join(unique(kind));
        std::fs::create_dir(&folder).unwrap();
        let mut server = Self {
            kind,
            port: free_port(),
            folder,
            process: None,
        };
        server.restart();
        server
    }

    pub fn restart(&mut self) {
        self.kill();
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/server"));
        command
            .args([self.kind, &self.port.to_string()])
            .arg(&self.folder);
        self.process = Some(
            command
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
    }

    pub fn kill(&mut self) {
        self.signal("STOP");
        self.signal("KILL");
        if let Some(mut process) = self.process.take() {
            process.wait().unwrap();
        }
    }

    pub fn set_frozen(&self, frozen: bool) {
        self.signal(if frozen { "STOP" } else { "CONT" });
    }

    /// PostgreSQL's workers leave its process group, so they are found by their parent.
    fn signal(&self, name: &str) {
        if let Some(id) = self
            .process
            .as_ref()
            .map(|process| process.id().to_string())
        {
            Command::new("pkill")
                .args([&format!("-{name}"), "-P", &id])
                .status()
                .unwrap();
            signal(id, name);
        }
    }
}

impl Drop for OwnServer {
    fn drop(&mut self) {
        self.kill();
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
