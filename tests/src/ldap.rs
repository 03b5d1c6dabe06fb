use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::{eventually, free_port, unique};

const SUFFIX: &str = "dc=test";
const ROOT: &str = "cn=admin,dc=test";
const ROOT_PASSWORD: &str = "secret";

/// A real OpenLDAP on loopback, with no users yet.
pub struct LdapServer {
    url: String,
    folder: PathBuf,
    process: Child,
}

impl LdapServer {
    pub async fn start() -> Self {
        let (folder, port) = (std::env::temp_dir().join(unique("slapd")), free_port());
        let url = format!("ldap://127.0.0.1:{port}");
        let schemas = ["core", "cosine", "inetorgperson"]
            .map(|name| format!("include /etc/ldap/schema/{name}.schema\n"));
        let settings = format!(
            "{}modulepath /usr/lib/ldap\nmoduleload back_mdb\nsizelimit unlimited\n\
             database mdb\ndbnosync\nsuffix {SUFFIX}\nrootdn {ROOT}\nrootpw {ROOT_PASSWORD}\n\
             directory {}\nindex objectClass,uid,entryUUID eq\n",
            schemas.concat(),
            folder.display(),
        );
        std::fs::create_dir(&folder).unwrap();
        std::fs::write(folder.join("slapd.conf"), settings).unwrap();
        // With `-d`, it stays in the foreground.
        let process = Command::new("slapd")
            .args(["-d", "0", "-f", "slapd.conf", "-h", &url])
            .current_dir(&folder)
            .spawn()
            .expect("slapd is installed: run scripts/test");
        let server = Self {
            url,
            folder,
            process,
        };
        let listens = async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok();
        eventually("OpenLDAP listens", listens).await;
        server.apply(format!("dn: {SUFFIX}\nobjectClass: domain\ndc: test\n"));
        server
    }

    /// Each lives in Oslo, and has the password `{name}-password`.
    pub fn add_users(&self, names: &[String]) {
        let entry = |name: &String| {
            format!(
                "dn: uid={name},{SUFFIX}\nobjectClass: inetOrgPerson\nuid: {name}\ncn: Ada\nsn: King\n\
                 l: Oslo\nmail: {name}@Example.test\nuserPassword: {name}-password\n\n"
            )
        };
        self.apply(names.iter().map(entry).collect());
    }

    pub fn remove_users(&self, names: &[String]) {
        let entry = |name: &String| format!("dn: uid={name},{SUFFIX}\nchangetype: delete\n\n");
        self.apply(names.iter().map(entry).collect());
    }

    fn apply(&self, ldif: String) {
        let mut client = Command::new("ldapmodify")
            .args(["-a", "-x", "-H", &self.url, "-D", ROOT, "-w", ROOT_PASSWORD])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .expect("ldapmodify is installed: run scripts/test");
        client
            .stdin
            .take()
            .unwrap()
            .write_all(ldif.as_bytes())
            .unwrap();
        assert!(client.wait().unwrap().success());
    }

    /// A realm's `components`, which federate these users. Keycloak caches none of them, so it sees
    /// a change at once. The attribute `city` is mapped, and not declared in the user profile.
    pub fn components(&self, is_imported: bool, edit_mode: &str) -> Value {
        let fields = [
            ("username", "uid"),
            ("firstName", "cn"),
            ("lastName", "sn"),
            ("email", "mail"),
            ("city", "l"),
        ];
        let mappers = fields.map(|(field, attribute)| {
            json!({"name": field, "providerId": "user-attribute-ldap-mapper", "config": {
                "user.model.attribute": [field], "ldap.attribute": [attribute],
                "read.only": [(edit_mode == "READ_ONLY").to_string()], "always.read.value.from.ldap": ["true"],
                "is.mandatory.in.ldap": [matches!(attribute, "uid" | "cn" | "sn").to_string()],
            }})
        });
        json!({"org.keycloak.storage.UserStorageProvider": [{
            "name": "directory", "providerId": "ldap",
            "config": {
                "vendor": ["other"], "connectionUrl": [self.url], "connectionPooling": ["true"],
                "bindDn": [ROOT], "bindCredential": [ROOT_PASSWORD], "usersDn": [SUFFIX],
                "usernameLDAPAttribute": ["uid"], "rdnLDAPAttribute": ["uid"], "uuidLDAPAttribute": ["entryUUID"],
                "userObjectClasses": ["inetOrgPerson"], "editMode": [edit_mode], "syncRegistrations": ["true"],
                "importEnabled": [is_imported.to_string()], "cachePolicy": ["NO_CACHE"], "pagination": ["true"],
            },
            "subComponents": {"org.keycloak.storage.ldap.mappers.LDAPStorageMapper": mappers},
        }]})
    }
}

impl Drop for LdapServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
