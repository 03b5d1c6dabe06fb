use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::{PATIENCE, eventually, free_port, signal, unique};

/// Which server speaks Redis's protocol.
#[derive(Debug, Clone, Copy)]
pub enum Flavour {
    Redis,
    Valkey,
}

/// A real Redis of this test's own, so that it can be stopped and frozen. It keeps its data
/// across a restart.
pub struct RedisServer {
    pub port: u16,
    flavour: Flavour,
    is_sentinel: bool,
    folder: PathBuf,
    process: Option<Child>,
}

/// A URL of these servers, with a timeout that no stall of a busy machine reaches.
pub fn redis_url(scheme: &str, ports: &[u16], path: &str) -> String {
    let hosts: Vec<_> = ports
        .iter()
        .map(|port| format!("127.0.0.1:{port}"))
        .collect();
    let (hosts, patience) = (hosts.join(","), PATIENCE.as_millis());
    format!("{scheme}://{hosts}{path}?timeout_ms={patience}")
}

impl RedisServer {
    pub async fn start() -> Self {
        Self::start_with(Flavour::Redis, "").await
    }

    /// With more lines for its configuration file, which may make it a sentinel.
    pub async fn start_with(flavour: Flavour, settings: &str) -> Self {
        let (folder, port) = (std::env::temp_dir().join(unique("redis")), free_port());
        std::fs::create_dir(&folder).unwrap();
        let is_sentinel = settings.contains("sentinel monitor");
        // While it syncs to disk, Redis holds back writes that it has already confirmed.
        let storage = "appendonly yes\nappendfsync no\nsave ''\nrepl-diskless-sync-delay 0";
        let storage = if is_sentinel { "" } else { storage };
        let settings = format!("bind 127.0.0.1\nport {port}\n{storage}\n{settings}\n");
        std::fs::write(folder.join("server.conf"), settings).unwrap();
        let mut server = Self {
            port,
            flavour,
            is_sentinel,
            folder,
            process: None,
        };
        server.restart().await;
        server
    }

    /// A replica of this server, once it has all of its data.
    pub async fn replica(&self) -> Self {
        let settings = format!("replicaof 127.0.0.1 {}", self.port);
        let replica = Self::start_with(self.flavour, &settings).await;
        replica.await_info("master_link_status:up").await;
        replica
    }

    /// Three primaries with a third of the slots each, and last a replica of the first.
    pub async fn cluster(flavour: Flavour) -> Vec<Self> {
        let (mut nodes, mut bus_ports) = (Vec::new(), Vec::new());
        for epoch in 1..=4 {
            let bus = free_port();
            let settings =
                format!("cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 120000");
            let node = Self::start_with(flavour, &settings).await;
            node.ok(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"));
            nodes.push(node);
            bus_ports.push(bus);
        }
        for (node, slots) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            node.ok(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        for (index, node) in nodes.iter().enumerate() {
            for (other, bus) in nodes.iter().zip(&bus_ports).take(index) {
                node.ok(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
            }
        }
        for node in &nodes {
            eventually("the cluster is whole", async || {
                node.command(&["CLUSTER", "INFO"])
                    .contains("cluster_state:ok")
                    && node
                        .command(&["CLUSTER", "NODES"])
                        .matches("master")
                        .count()
                        == 4
            })
            .await;
        }
        let first = nodes[0].command(&["CLUSTER", "MYID"]);
        nodes[3].ok(&format!("CLUSTER REPLICATE {first}"));
        nodes[3].await_info("master_link_status:up").await;
        nodes
    }

    pub fn url(&self) -> String {
        redis_url("redis", &[self.port], "")
    }

    pub async fn restart(&mut self) {
        self.kill();
        let program = match self.flavour {
            Flavour::Redis => "redis-server",
            Flavour::Valkey => "valkey-server",
        };
        let process = Command::new(program)
            .arg("server.conf")
            .args(self.is_sentinel.then_some("--sentinel"))
            .current_dir(&self.folder)
            .stdout(Stdio::null())
            .spawn();
        self.process =
            Some(process.unwrap_or_else(|_| panic!("{program} is missing: run scripts/test")));
        eventually("Redis answers", async || {
            let answer = self.command(&["PING"]);
            answer == "PONG" || answer.starts_with("NOAUTH")
        })
        .await;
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

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) {
        let words: Vec<_> = line.split(' ').collect();
        assert_eq!(self.command(&words), "OK", "{line}");
    }

    pub async fn await_info(&self, line: &str) {
        eventually(line, async || self.command(&["INFO"]).contains(line)).await;
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.kill();
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
