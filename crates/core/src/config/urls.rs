//! Turns URLs, as people type them, into a realm's URL.

use percent_encoding::percent_decode_str;
use url::{Host, Url};

use super::typed::tidy;
use super::{ConfigError, Setting};

const DISCOVERY_PATH: &str = "/.well-known/openid-configuration";

pub(super) fn issuer(typed: &str) -> Result<Url, ConfigError> {
    let url = parse(typed).map_err(|problem| Setting::ISSUER.error(problem))?;
    if realm_name(&url).is_none() {
        return Err(Setting::ISSUER.error(format!("{url} does not end in /realms/NAME")));
    }
    Ok(url)
}

/// Returns the URL of a realm on a server. The server's URL may already end in that realm.
pub(super) fn of_realm(setting: Setting, server: &str, realm: &str) -> Result<Url, ConfigError> {
    let server = parse(server).map_err(|problem| setting.error(problem))?;
    if matches!(realm, "" | "." | "..") || realm.contains('/') {
        return Err(Setting::REALM.error("must be a realm's name alone"));
    }
    match realm_name(&server) {
        None => Ok(extend(&server, &["realms", realm])),
        Some(named) if named == realm => Ok(server),
        Some(_) => Err(setting.error(format!("{server} is not the realm {realm:?}"))),
    }
}

pub(crate) fn realm_name(url: &Url) -> Option<String> {
    let (rest, name) = url.path().rsplit_once('/')?;
    rest.ends_with("/realms")
        .then(|| percent_decode_str(name).decode_utf8_lossy().into())
}

/// The realm's URL with its server spelled as it was typed, which parsing would tidy.
pub(super) fn as_typed(typed: &str, realm: &Url) -> String {
    let typed = tidy(typed);
    if parse(typed).as_ref() == Ok(realm) {
        return typed.trim_end_matches(DISCOVERY_PATH).into();
    }
    let (_, name) = realm.as_str().rsplit_once('/').unwrap_or_default();
    format!("{}/realms/{name}", typed.trim_end_matches('/'))
}

/// Whether what is sent to this URL stays private.
pub fn is_private_channel(url: &Url) -> bool {
    url.scheme() == "https" || is_loopback(url)
}

/// RFC 6761, section 6.3, gives every name under `localhost` to loopback.
pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => {
            let name = name.strip_suffix('.').unwrap_or(name);
            name.rsplit('.').next() == Some("localhost")
        }
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}

/// Parses an HTTP or HTTPS URL, and drops empty path segments. Errors leave the value out, since it
/// may hold a password.
pub fn parse(typed: &str) -> Result<Url, String> {
    let typed = tidy(typed);
    let scheme = typed
        .split_once("://")
        .map(|(scheme, _)| scheme.to_ascii_lowercase());
    if !matches!(scheme.as_deref(), Some("http" | "https")) {
        return Err("must start with https:// or http://".into());
    }
    let mut url = Url::parse(typed).map_err(|error| format!("is not a URL: {error}"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("must not hold a user name or password".into());
    }
    if url.query().is_some() || url.fragment().is_some() {
        return Err("must not have a part after ? or #".into());
    }
    let segments: Vec<_> = url
        .path()
        .split('/')
        .filter(|segment| !segment.is_empty())
        .collect();
    let path = segments.join("/");
    url.set_path(path.trim_end_matches(DISCOVERY_PATH));
    Ok(url)
}

/// Appends path segments, encoding each.
pub(crate) fn extend(base: &Url, segments: &[&str]) -> Url {
    let mut url = base.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().extend(segments);
    }
    url
}
