//! Reads and checks the values that an operator types.

use std::collections::BTreeSet;

use tower_keycloak::accounts::Uuid;
use tower_keycloak_core::internal::{is_private_channel, parse_url};
use url::Url;

/// Keycloak's columns hold no more.
pub(crate) const MAX_NAME_CHARS: usize = 255;
pub(crate) const KEYCLOAKS_CLIENTS: [&str; 6] = [
    "account",
    "account-console",
    "admin-cli",
    "broker",
    "realm-management",
    "security-admin-console",
];
const BUILT_IN: [&str; 5] = ["username", "email", "firstName", "lastName", "locale"];
/// The service, or any other reader of a token, takes these to mean something else.
const STANDARD_CLAIMS: &str = "acr act allowed-origins amr at_hash aud auth_time authorization azp c_hash client_id cnf \
    email_verified exp family_name given_name groups iat impersonator iss jti name nbf nonce organization \
    preferred_username realm_access resource_access scope session_state sid sub typ";

#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) id: String,
    pub(crate) redirect_uri: Option<String>,
}

impl Caller {
    pub(crate) fn parse(typed: &str) -> Result<Self, String> {
        let (id, uri) = typed
            .split_once('=')
            .map_or((typed, None), |(id, uri)| (id, Some(uri.trim())));
        if let Some(uri) = uri {
            let url = Url::parse(uri)
                .map_err(|error| format!("its redirect URI is not a URL: {error}"))?;
            // `https://app.example*` would let `https://app.example.evil` in.
            let fixed = uri.strip_suffix("/*").unwrap_or(uri);
            if url.cannot_be_a_base() || url.fragment().is_some() || fixed.contains('*') {
                return Err(
                    "its redirect URI must be absolute, with no #, and with no * but a final /*"
                        .into(),
                );
            }
        }
        Ok(Self {
            id: client_id(id)?,
            redirect_uri: uri.map(Into::into),
        })
    }
}

pub(crate) fn name(typed: &str) -> Result<String, String> {
    let name = typed.trim();
    if name.is_empty() || name.chars().count() > MAX_NAME_CHARS || name.contains(char::is_control) {
        return Err(format!(
            "must be 1 to {MAX_NAME_CHARS} characters on one line"
        ));
    }
    Ok(name.into())
}

pub(crate) fn client_id(typed: &str) -> Result<String, String> {
    match name(typed)? {
        id if KEYCLOAKS_CLIENTS.contains(&&*id) => Err(format!(
            "{id:?} is one of Keycloak's own clients; choose another name"
        )),
        id => Ok(id),
    }
}

pub(crate) fn attribute_name(typed: &str) -> Result<String, String> {
    let name = name(typed)?;
    if !name
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
    {
        Err("must be letters, digits, ., _ and -, as Keycloak demands of an attribute".into())
    } else if BUILT_IN.contains(&&*name) {
        Err("is built in, and the `profile` and `email` scopes put it in tokens".into())
    } else if STANDARD_CLAIMS
        .split_whitespace()
        .any(|claim| claim == name)
    {
        Err("is the name of a standard claim".into())
    } else {
        Ok(name)
    }
}

/// Returns the URL without a final slash.
pub(crate) fn public_url(typed: &str) -> Result<String, String> {
    let url = parse_url(typed)?;
    if !is_private_channel(&url) {
        return Err("must be https, unless it is on loopback".into());
    }
    // Keycloak would read it as a wildcard.
    if url.as_str().contains('*') {
        return Err("must not have a *".into());
    }
    let url = url.as_str().trim_end_matches('/');
    match url.ends_with("/callback") {
        true => Err("must be the service's public URL, not its redirect URI".into()),
        false => Ok(url.into()),
    }
}

pub(crate) fn login_path(typed: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_graphic() && !"?#*\\".contains(c);
    match typed.starts_with('/') && typed.chars().all(is_plain) {
        true => Ok(typed.trim_end_matches('/').into()),
        false => Err("must be a path that starts with /".into()),
    }
}

/// One bad line refuses them all, before anything has changed.
pub(crate) fn ids_in(text: &str) -> Result<BTreeSet<Uuid>, String> {
    let lines = (1..).zip(text.lines());
    let firsts = lines.filter_map(|(number, line)| Some((number, line.split_whitespace().next()?)));
    firsts
        .map(|(number, id)| {
            id.parse()
                .map_err(|_| format!("line {number} does not start with a row's id"))
        })
        .collect()
}
