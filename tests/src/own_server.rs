use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use sqlx::{Connection, PgConnection};

use crate::{eventually, free_port, signal, unique};

/// A real Keycloak or PostgreSQL of this test's own, which keeps its data across a restart.
pub struct OwnServer {
    kind: &'static str,
    pub port: u16,
    database_port: Option<u16>,
    folder: PathBuf,
    process: Option<Child>,
}

impl OwnServer {
    /// Returns once it answers.
    pub async fn postgres() -> Self {
        let server = Self::start("postgres", None);
        let url = server.database_url();
        let answers = async || PgConnection::connect(&url).await.is_ok();
        eventually("PostgreSQL answers", answers).await;
        server
    }

    /// A Keycloak that keeps its data in `database`. It does not wait for the server.
    pub fn keycloak(database: &Self) -> Self {
        Self::start("keycloak", Some(database.port))
    }

    pub fn database_url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    fn start(kind: &'static str, database_port: Option<u16>) -> Self {
        let folder = std::env::temp_dir().join(unique(kind));
        std::fs::create_dir(&folder).unwrap();
        let mut server = Self {
            kind,
            port: free_port(),
            database_port,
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
            .arg(&self.folder)
            .args(self.database_port.map(|port| port.to_string()));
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

    /// Keycloak is the child of its start script, and PostgreSQL's workers leave its process group, so
    /// both are found by their parent.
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
