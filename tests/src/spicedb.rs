use std::process::Stdio;

use tokio::process::{Child, Command};

use crate::{client, eventually, free_port};

/// A real SpiceDB of this test's own, since a server has one schema. Its key is `test-key`.
pub struct SpiceDbServer {
    pub url: String,
    _process: Child,
}

impl SpiceDbServer {
    pub async fn start() -> Self {
        let [grpc, http] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
        let process = Command::new("spicedb")
            .args([
                "serve",
                "--grpc-preshared-key",
                "test-key",
                "--grpc-addr",
                &grpc,
                "--http-enabled",
                "--http-addr",
                &http,
            ])
            .args([
                "--metrics-enabled=false",
                "--telemetry-endpoint=",
                "--skip-release-check",
            ])
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn();
        let server = Self {
            url: format!("http://{http}"),
            _process: process.expect("spicedb is missing: run scripts/test"),
        };
        let health = format!("{}/healthz", server.url);
        eventually("SpiceDB answers", async || {
            client()
                .get(&health)
                .send()
                .await
                .is_ok_and(|reply| reply.status() == 200)
        })
        .await;
        server
    }
}
