//! A temporary folder, and keys and certificates in it, made as users make them.

use std::path::PathBuf;
use std::process::Command;

use crate::unique;

/// It is deleted when this is dropped.
pub struct Folder(PathBuf);

impl Default for Folder {
    fn default() -> Self {
        let path = std::env::temp_dir().join(unique("tower-keycloak"));
        std::fs::create_dir(&path).unwrap();
        Self(path)
    }
}

impl Folder {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// A PEM file's content as Keycloak stores it.
    pub fn pem_body(&self, name: &str) -> String {
        self.read(name)
            .lines()
            .filter(|line| !line.starts_with('-'))
            .collect()
    }

    /// Runs `openssl` here. No argument has a space in it.
    pub fn openssl(&self, arguments: &str) {
        let mut command = Command::new("openssl");
        command.args(arguments.split_whitespace());
        let output = command.current_dir(&self.0).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "openssl {arguments}: {errors}");
    }

    /// Makes `NAME.key` and `NAME.pem` by `openssl req -x509`, with these further arguments.
    pub fn certificate(&self, name: &str, arguments: &str) {
        self.openssl(&format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.pem {arguments}"
        ));
    }

    /// Makes the authority `ca`, and from it the certificate `server` for these host names.
    pub fn server_certificate(&self, hosts: &[&str]) {
        let names: Vec<_> = hosts.iter().map(|host| format!("DNS:{host}")).collect();
        self.certificate("ca", "");
        let extensions = format!(
            "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName={}",
            names.join(",")
        );
        self.certificate("server", &extensions);
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}
