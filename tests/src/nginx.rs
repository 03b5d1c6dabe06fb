use std::process::{Child, Command, Stdio};

use crate::{Folder, eventually};

/// A real nginx that speaks TLS on one loopback port.
pub struct Nginx(Child);

impl Nginx {
    /// Serves with `CERTIFICATE.pem` and `CERTIFICATE.key` from the folder.
    pub async fn start(folder: &Folder, port: u16, certificate: &str, locations: &str) -> Self {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let settings = format!(
            "daemon off; master_process off; pid {port}.pid; events {{}}
             http {{ access_log off; {temporary}
               proxy_buffer_size 32k; proxy_buffers 4 32k;
               server {{ listen 127.0.0.1:{port} ssl;
                 ssl_certificate {certificate}.pem; ssl_certificate_key {certificate}.key;
                 {locations} }} }}"
        );
        let process = Command::new("nginx")
            .args(["-e", "stderr", "-c"])
            .arg(folder.write(&format!("{port}.conf"), settings))
            .arg("-p")
            .arg(folder.path(""))
            .stderr(Stdio::null())
            .spawn()
            .expect("scripts/test installs nginx");
        let this = Self(process);
        let listens = async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok();
        eventually("nginx listens", listens).await;
        this
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
