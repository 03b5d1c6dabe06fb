//! Lets the example run with no Keycloak. A service of your own does not need this file.

use std::error::Error;
use std::net::SocketAddr;

use tower_keycloak::{Config, ConfigError};
use tower_keycloak_testkit::FakeKeycloak;

/// With no `KEYCLOAK_*` variable set, starts the mock Keycloak and prints the tour.
pub async fn unless_configured(
    from_env: Result<Config, ConfigError>,
    address: SocketAddr,
) -> Result<Config, Box<dyn Error>> {
    let mut variables = std::env::vars_os().filter(|(_, value)| !value.is_empty());
    if variables.any(|(name, _)| name.as_encoded_bytes().starts_with(b"KEYCLOAK_")) {
        return Ok(from_env?);
    }
    if !address.ip().is_loopback() {
        return Err("the mock's passwords are public, so LISTEN must be a loopback address".into());
    }
    let realm = FakeKeycloak::start()
        .await
        .import(include_str!("../realm.json"))?;
    // The mock runs for as long as this value lives.
    let realm = Box::leak(Box::new(realm));
    let tour = include_str!("../tour.txt")
        .replace("{issuer}", &realm.issuer())
        .replace("{url}", &format!("http://{address}"));
    println!("{tour}");
    Ok(realm.config())
}
