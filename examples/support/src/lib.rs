//! The start-up that all examples share. A service of your own needs only `Config::from_env()`.

#[cfg(feature = "admin")]
pub mod admin;
#[cfg(feature = "sql")]
pub mod sql;

use std::io::IsTerminal;
use std::net::SocketAddr;

use serde::Deserialize;
use tokio::net::TcpListener;
use tower_keycloak::{Config, Validation};
use tower_keycloak_core::internal as typed;
use tower_keycloak_testkit::{FakeKeycloak, FakeRealm};
use tracing_subscriber::EnvFilter;

/// What an example's `main` returns.
pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const DEFAULT_ADDRESS: &str = "127.0.0.1:3000";

/// The lines to try on `quickstart`, and on `plain-hyper`, which has the same routes.
pub const NOTES_TOUR: &[&str] = &[
    "ALICE=$({login alice})",
    "BOB=$({login bob})",
    "curl -i {url}/public # 200",
    "curl -i {url}/me # 401",
    r#"curl -i {url}/me -H "Authorization: Bearer $ALICE" # 200"#,
    r#"curl -i {url}/admin -H "Authorization: Bearer $ALICE" # 200"#,
    r#"curl -i {url}/admin -H "Authorization: Bearer $BOB" # 403"#,
    r#"curl -i {url}/notes -H "Authorization: Bearer $ALICE" -d 'Buy milk' # 201"#,
    r#"curl -i {url}/notes -H "Authorization: Bearer $BOB" -d 'Buy beer' # 403"#,
    r#"curl -i {url}/notes -H "Authorization: Bearer $BOB" # 200"#,
];

/// A started example. The stand-in, if there is one, lives as long as this.
#[derive(Debug)]
pub struct Example {
    /// From the `KEYCLOAK_*` variables, or else for the stand-in.
    pub config: Config,
    address: SocketAddr,
    stand_in: Option<(FakeRealm, RealmFile)>,
}

#[derive(Debug, Deserialize)]
struct RealmFile {
    clients: Vec<Client>,
    users: Vec<User>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Client {
    client_id: String,
    secret: Option<String>,
    #[serde(default)]
    direct_access_grants_enabled: bool,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct User {
    username: String,
    #[serde(default)]
    realm_roles: Vec<String>,
    #[serde(default)]
    credentials: Vec<Password>,
}

#[derive(Debug, Deserialize)]
struct Password {
    value: String,
}

impl Example {
    /// Starts logging and binds `LISTEN`. With no `KEYCLOAK_*` variable set, it also starts a
    /// stand-in for Keycloak with this realm.
    pub async fn start(realm_json: &str) -> Result<(Self, TcpListener)> {
        tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into()))
            .with_ansi(std::io::stderr().is_terminal())
            .with_writer(std::io::stderr)
            .init();

        let listen = variable("LISTEN").unwrap_or_else(|| DEFAULT_ADDRESS.into());
        let listener = TcpListener::bind(&listen)
            .await
            .map_err(|error| format!("LISTEN={listen}: {error}"))?;
        let address = listener.local_addr()?;

        let is_configured = std::env::vars_os().any(|(name, value)| {
            name.as_encoded_bytes().starts_with(b"KEYCLOAK_") && !value.is_empty()
        });
        let (config, stand_in) = if is_configured {
            (config_from_env()?, None)
        } else if address.ip().is_loopback() {
            let at_our_address = realm_json.replace(DEFAULT_ADDRESS, &address.to_string());
            let realm = FakeKeycloak::start().await.import(&at_our_address)?;
            (
                realm.config(),
                Some((realm, serde_json::from_str(realm_json)?)),
            )
        } else {
            return Err(format!(
                "LISTEN={listen}: the stand-in's passwords are public, so it serves loopback only; \
                 set the KEYCLOAK_* variables to use a real Keycloak"
            )
            .into());
        };
        Ok((
            Self {
                config,
                address,
                stand_in,
            },
            listener,
        ))
    }

    /// Says where the example listens. On the stand-in it first prints the users and these shell
    /// lines, in which `{url}` and `{issuer}` are addresses and `{login NAME}` prints a user's token.
    /// A line may end in `# STATUS`.
    pub fn announce(&self, lines_to_try: &[&str]) {
        let url = format!("http://{}", self.address);
        if let Some((realm, file)) = &self.stand_in {
            println!(
                "No KEYCLOAK_* variable is set, so a stand-in for Keycloak runs at {}",
                realm.issuer()
            );
            println!("\nUsers (name / password: realm roles):");
            for (user, password) in file.logins() {
                println!(
                    "  {} / {password}: [{}]",
                    user.username,
                    user.realm_roles.join(", ")
                );
            }
            println!("\nTry:");
            for line in lines_to_try {
                let line = file.logins().fold(
                    line.replace("{url}", &url)
                        .replace("{issuer}", &realm.issuer()),
                    |line, (user, password)| {
                        let login = file.login_command(&realm.issuer(), &user.username, password);
                        line.replace(&format!("{{login {}}}", user.username), &login)
                    },
                );
                // Some shells take no comment after a pasted command, so the status goes before it.
                match line.rsplit_once(" # ") {
                    Some((command, status)) => println!("  # {status}\n  {command}"),
                    None => println!("  {line}"),
                }
            }
            println!();
        }
        println!("listening on {url}");
    }

    /// `PUBLIC_URL`, or else the address that it listens on.
    pub fn public_url(&self) -> String {
        variable("PUBLIC_URL").unwrap_or_else(|| format!("http://{}", self.address))
    }

    /// `DATABASE_URL`, or else SQLite in memory.
    pub fn database_url(&self) -> String {
        variable("DATABASE_URL").unwrap_or_else(|| {
            eprintln!("DATABASE_URL is not set, so the data is in SQLite, in memory");
            "sqlite::memory:".into()
        })
    }

    /// The client of `master` in `KEYCLOAK_PROVISIONER_CLIENT_ID` and `…_SECRET`, or on the
    /// stand-in, the one in this JSON.
    pub fn provisioner_config(&self, master_json: &str) -> Result<Option<Config>> {
        if let Some((realm, _)) = &self.stand_in {
            return Ok(Some(realm.keycloak().import(master_json)?.config()));
        }
        let Some(id) = variable("KEYCLOAK_PROVISIONER_CLIENT_ID") else {
            return Ok(None);
        };
        let secret = variable("KEYCLOAK_PROVISIONER_CLIENT_SECRET")
            .ok_or("KEYCLOAK_PROVISIONER_CLIENT_SECRET: is missing")?;
        // If the platform's own issuer is not Keycloak, KEYCLOAK_URL says where that is.
        let at_url = [
            ("KEYCLOAK_PROVIDER", ""),
            ("KEYCLOAK_ISSUER", ""),
            ("KEYCLOAK_REALM", "master"),
        ];
        let master = self
            .config
            .for_realm("master")
            .or_else(|_| Config::from_vars(variables_with(&at_url)))?;
        Ok(Some(master.client_id(id).client_secret(secret)))
    }

    /// Whether it runs without a real Keycloak.
    pub fn is_on_stand_in(&self) -> bool {
        self.stand_in.is_some()
    }

    /// The settings, introspecting every request unless `KEYCLOAK_VALIDATION` says otherwise.
    pub fn introspecting(&self) -> Config {
        match variable("KEYCLOAK_VALIDATION") {
            Some(_) => self.config.clone(),
            None => self.config.clone().validation(Validation::Introspect),
        }
    }
}

/// `IDP_PROVIDER=clerk` means `KEYCLOAK_PROVIDER=oidc`.
fn config_from_env() -> Result<Config> {
    match variable("IDP_PROVIDER")
        .map(|name| name.to_lowercase())
        .as_deref()
    {
        None | Some("keycloak") => Ok(Config::from_env()?),
        Some("clerk") => Ok(Config::from_vars(variables_with(&[(
            "KEYCLOAK_PROVIDER",
            "oidc",
        )]))?),
        Some(_) => Err("IDP_PROVIDER: expected keycloak or clerk".into()),
    }
}

fn variables_with(overrides: &[(&str, &str)]) -> Vec<(String, String)> {
    let own = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    own.chain(
        overrides
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string())),
    )
    .collect()
}

/// A variable without the spaces, quotes or CR around it. An empty one counts as unset.
pub fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(typed::tidy(&value).to_owned()).filter(|value| !value.is_empty())
}

/// A comma-separated variable.
pub fn list(name: &str, default: &str) -> Vec<String> {
    typed::list(&variable(name).unwrap_or_else(|| default.into()))
}

/// Keeps the auth state in `REDIS_URL`, or else in `DATABASE_URL`, or else in memory.
#[cfg(feature = "store")]
pub fn with_store(
    builder: tower_keycloak::KeycloakBuilder,
) -> Result<tower_keycloak::KeycloakBuilder> {
    Ok(match (variable("REDIS_URL"), variable("DATABASE_URL")) {
        (Some(url), _) => builder.store(tower_keycloak::Redis::new(&url)?),
        (None, Some(url)) => builder.store(tower_keycloak::Database::new(&url)?),
        (None, None) => builder,
    })
}

/// A variable that is true or false, in the usual spellings.
pub fn flag(name: &str, default: bool) -> Result<bool> {
    let value = variable(name).map_or(Ok(default), |value| typed::flag(&value));
    Ok(value.map_err(|problem| format!("{name}: {problem}"))?)
}

impl RealmFile {
    fn logins(&self) -> impl Iterator<Item = (&User, &str)> {
        self.users
            .iter()
            .filter_map(|user| Some((user, user.credentials.first()?.value.as_str())))
    }

    fn login_command(&self, issuer: &str, username: &str, password: &str) -> String {
        let client = self
            .clients
            .iter()
            .find(|client| client.direct_access_grants_enabled);
        let client = client.map_or_else(String::new, |client| match &client.secret {
            Some(secret) => format!("client_id={}&client_secret={secret}", client.client_id),
            None => format!("client_id={}", client.client_id),
        });
        format!(
            "curl -s {issuer}/protocol/openid-connect/token \
             -d 'grant_type=password&{client}&username={username}&password={password}' | cut -d'\"' -f4"
        )
    }
}
