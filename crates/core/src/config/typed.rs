//! Reads values as people type them.

use std::env::VarError;
use std::time::Duration;

use super::{ConfigError, Provider, Validation};
use crate::ClientAuth;
use crate::jose::{ALL_ALGORITHMS, Algorithm};
use crate::refusal::Excerpt;

/// Drops surrounding white space and one pair of quotes.
pub fn tidy(value: &str) -> &str {
    let value = value.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let quotes = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    let unquoted = quotes.into_iter().find_map(|(open, close)| {
        let inside = value.strip_prefix(open)?.strip_suffix(close)?;
        // In `"a", "b"` the outer quotes are no pair.
        (!inside.contains(close)).then_some(inside)
    });
    unquoted.map_or(value, str::trim)
}

/// A variable of this process, untidied.
pub fn variable(name: &str) -> Result<Option<String>, ConfigError> {
    match std::env::var(name) {
        Ok(value) => Ok(Some(value)),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(ConfigError::new(name, "is not valid Unicode")),
    }
}

/// A comma-separated list, without empty items.
pub fn list(value: &str) -> Vec<String> {
    let items = tidy(value)
        .split(',')
        .map(tidy)
        .filter(|item| !item.is_empty());
    items.map(Into::into).collect()
}

/// Yes or no, in the usual spellings.
pub fn flag(value: &str) -> Result<bool, String> {
    match tidy(value).to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" | "" => Ok(false),
        _ => Err(format!("expected true or false, found {}", Excerpt(value))),
    }
}

pub(super) fn seconds(value: &str) -> Result<Duration, String> {
    let number = value
        .strip_suffix('s')
        .unwrap_or(value)
        .trim_end()
        .parse()
        .ok();
    number
        .and_then(|number| Duration::try_from_secs_f64(number).ok())
        .ok_or_else(|| format!("expected a number of seconds, found {}", Excerpt(value)))
}

pub(super) fn text<T: for<'a> From<&'a str>>(value: &str) -> Result<Option<T>, String> {
    Ok(Some(value.into()))
}

pub(super) fn items(value: &str) -> Result<Vec<String>, String> {
    Ok(list(value))
}

pub(super) fn provider(value: &str) -> Result<Provider, String> {
    match value.to_ascii_lowercase().as_str() {
        "keycloak" => Ok(Provider::Keycloak),
        "oidc" => Ok(Provider::Oidc),
        _ => Err(format!(
            "expected keycloak or oidc, found {}",
            Excerpt(value)
        )),
    }
}

pub(super) fn algorithms(value: &str) -> Result<Vec<Algorithm>, String> {
    let named = |name: &String| {
        let is_meant = |known: &&Algorithm| known.to_string().eq_ignore_ascii_case(name);
        ALL_ALGORITHMS
            .iter()
            .find(is_meant)
            .copied()
            .ok_or_else(|| {
                format!(
                    "expected RS, PS or ES with 256, 384 or 512, or EdDSA, found {}",
                    Excerpt(name)
                )
            })
    };
    list(value).iter().map(named).collect()
}

pub(super) fn rate(value: &str) -> Result<Option<u32>, String> {
    let wrong = |_| {
        format!(
            "expected a whole number of calls a second, found {}",
            Excerpt(value)
        )
    };
    value.parse().map(Some).map_err(wrong)
}

pub(super) fn validation(value: &str) -> Result<Validation, String> {
    match value.to_ascii_lowercase().as_str() {
        "hybrid" => Ok(Validation::Hybrid),
        "local" => Ok(Validation::Local),
        "introspect" | "introspection" => Ok(Validation::Introspect),
        _ => Err(format!(
            "expected local, hybrid or introspect, found {}",
            Excerpt(value)
        )),
    }
}

pub(super) fn client_auth(value: &str) -> Result<Option<ClientAuth>, String> {
    // OpenID Connect's own names for the methods start with `client_`.
    let name = value.to_ascii_lowercase().replace('-', "_");
    Ok(Some(match name.strip_prefix("client_").unwrap_or(&name) {
        "basic" | "secret_basic" => ClientAuth::Basic,
        "post" | "secret_post" => ClientAuth::Post,
        "secret_jwt" => ClientAuth::SecretJwt,
        "private_key_jwt" => ClientAuth::PrivateKeyJwt,
        // The value is left out, as it may be a secret in the wrong variable.
        _ => return Err("expected basic, post, secret_jwt or private_key_jwt".into()),
    }))
}
