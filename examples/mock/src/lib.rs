//! Lets an example run with no Keycloak, and prints its tour. A service of your own needs neither,
//! so delete the line of `main` that calls [`start!`], and this dependency.

use std::error::Error;
use std::net::SocketAddr;

use serde::Deserialize;
use tower_keycloak::Variables;
use tower_keycloak_testkit::FakeKeycloak;

// The examples' files are written for a service and a Keycloak at their default addresses.
const DEFAULT_ADDRESS: &str = "127.0.0.1:3000";
const DEFAULT_KEYCLOAK: &str = "http://127.0.0.1:8080";

/// Calls [`start()`] with the example's `realm.json`, `mock.env` and `tour.sh`. Any further arguments
/// name more realm files.
#[macro_export]
macro_rules! start {
    ($variables:expr, $address:expr $(, $realm:literal)*) => {
        $crate::start($variables, $address, $crate::Files {
            realm: $crate::file!("realm.json"),
            more_realms: &[$($crate::file!($realm)),*],
            variables: $crate::file!("mock.env"),
            tour: $crate::file!("tour.sh"),
        })
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! file {
    ($name:literal) => {
        include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", $name))
    };
}

/// The contents of an example's files.
#[derive(Debug)]
pub struct Files {
    /// The realm that has the example's users.
    pub realm: &'static str,
    /// Other realms that the mock imports.
    pub more_realms: &'static [&'static str],
    /// `NAME=value` lines that point the example at the mock.
    pub variables: &'static str,
    /// Shell commands to try.
    pub tour: &'static str,
}

#[derive(Deserialize)]
struct Realm {
    realm: String,
    users: Vec<User>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct User {
    username: String,
    #[serde(default)]
    realm_roles: Vec<String>,
    #[serde(default)]
    credentials: Vec<Password>,
}

#[derive(Deserialize)]
struct Password {
    value: String,
}

/// With no `KEYCLOAK_*` variable set, starts the mock Keycloak and adds the variables that point at
/// it. In either case it prints the example's users and its tour.
pub async fn start(
    mut variables: Variables,
    address: SocketAddr,
    files: Files,
) -> Result<Variables, Box<dyn Error>> {
    let realm: Realm = serde_json::from_str(files.realm)?;
    let is_set = |name: &str| name.starts_with("KEYCLOAK_") && variables.get(name).is_some();
    if variables.into_iter().any(|(name, _)| is_set(name)) {
        println!("These users and commands assume that Keycloak has this example's realm.json.");
    } else {
        let url = start_mock(address, &files).await?;
        println!("No KEYCLOAK_* variable is set, so a mock Keycloak runs at {url}");
        let lines = files.variables.replace(DEFAULT_KEYCLOAK, &url);
        let settings = lines.lines().filter(|line| !line.starts_with('#'));
        variables = variables.with_defaults(settings.filter_map(|line| line.split_once('=')));
    }

    println!("\nUsers (name / password: realm roles):");
    for user in &realm.users {
        if let Some(Password { value }) = user.credentials.first() {
            let roles = user.realm_roles.join(", ");
            println!("  {} / {value}: [{roles}]", user.username);
        }
    }
    println!("\nTry:");
    let default_issuer = format!("{DEFAULT_KEYCLOAK}/realms/{}", realm.realm);
    let issuer = issuer(&variables).unwrap_or_else(|| default_issuer.clone());
    let tour = at(address, files.tour).replace(&default_issuer, &issuer);
    tour.lines().for_each(|line| println!("  {line}"));
    println!();
    Ok(variables)
}

/// Returns the mock's URL.
async fn start_mock(address: SocketAddr, files: &Files) -> Result<String, Box<dyn Error>> {
    if !address.ip().is_loopback() {
        return Err(format!(
            "LISTEN={address}: the mock's passwords are public, so it serves loopback only; \
             set the KEYCLOAK_* variables to use a real Keycloak"
        )
        .into());
    }
    // The mock runs for as long as this value lives.
    let keycloak = Box::leak(Box::new(FakeKeycloak::start().await));
    for realm in [files.realm].iter().chain(files.more_realms) {
        keycloak.import(&at(address, realm))?;
    }
    Ok(keycloak.url().into())
}

/// Moves a file's URLs to the address that the example listens on.
fn at(address: SocketAddr, text: &str) -> String {
    text.replace(DEFAULT_ADDRESS, &address.to_string())
}

fn issuer(variables: &Variables) -> Option<String> {
    if let Some(issuer) = variables.get("KEYCLOAK_ISSUER") {
        return Some(issuer.trim_end_matches('/').into());
    }
    let url = variables.get("KEYCLOAK_URL")?.trim_end_matches('/');
    Some(format!("{url}/realms/{}", variables.get("KEYCLOAK_REALM")?))
}
