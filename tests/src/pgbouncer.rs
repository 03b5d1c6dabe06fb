use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::{TestDatabase, eventually, free_port, unique};

/// A real PgBouncer in transaction mode, which gives a client another server connection each time.
pub struct PgBouncer {
    pub url: String,
    folder: PathBuf,
    process: Child,
}

impl PgBouncer {
    pub async fn before(database: &TestDatabase) -> Self {
        let (folder, port) = (std::env::temp_dir().join(unique("pgbouncer")), free_port());
        let server = reqwest::Url::parse(&database.url).unwrap();
        let password = server.password().map(|text| format!("password={text}"));
        let settings = format!(
            "[databases]\n* = host={} port={} user={} {}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = any\npool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n",
            server.host_str().unwrap(),
            database.port(),
            server.username(),
            password.unwrap_or_default(),
        );
        std::fs::create_dir(&folder).unwrap();
        std::fs::write(folder.join("pgbouncer.ini"), settings).unwrap();
        // It refuses to run as root.
        let start = r#"[ "$(id -u)" = 0 ] && set -- -u nobody; exec pgbouncer "$@" pgbouncer.ini"#;
        let process = Command::new("sh")
            .args(["-c", start])
            .current_dir(&folder)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let bouncer = Self {
            url: database.url_at(port),
            folder,
            process,
        };
        eventually(
            "PgBouncer, which scripts/test installs, listens",
            async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok(),
        )
        .await;
        bouncer
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
