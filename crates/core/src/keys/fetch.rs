//! OpenID Connect discovery, and the download of the JWKS.

use http::{Method, StatusCode};
use serde::Deserialize;
use url::Url;

use super::set::KeySet;
use crate::config::urls::{extend, is_private_channel};
use crate::oauth::error_reply::OAuthError;
use crate::realm::Realm;
use crate::refusal::Excerpt;
use crate::{Cause, Refusal};

#[derive(Deserialize)]
pub(super) struct Discovery {
    /// The issuer that Keycloak reports at the URL that we call.
    pub(super) issuer: String,
    jwks_uri: String,
}

pub(super) async fn discover(realm: &Realm) -> Result<Discovery, Refusal> {
    let url = extend(&realm.backend, &[".well-known", "openid-configuration"]);
    let discovery: Discovery = serde_json::from_slice(&get(realm, &url).await?)
        .map_err(|_| Cause::Unavailable.because(format!("{url} is not a discovery document")))?;
    // At an internal URL, Keycloak may well report that URL as its issuer.
    if realm.backend == realm.public && !realm.is_issuer(&discovery.issuer) {
        return Err(Cause::Misconfigured.because(format!(
            "Keycloak calls this realm {}, not {}; put that in KEYCLOAK_ISSUER, \
             and the URL that this service uses in KEYCLOAK_INTERNAL_URL",
            Excerpt(&discovery.issuer),
            realm.issuer,
        )));
    }
    Ok(discovery)
}

pub(super) async fn download(
    realm: &Realm,
    discovery: &Discovery,
    previous: &KeySet,
) -> Result<KeySet, Refusal> {
    let url = keys_url(realm, discovery)?;
    KeySet::parse(&get(realm, &url).await?, &realm.algorithms, previous)
        .map_err(|problem| Cause::Unavailable.because(format!("{url} {problem}")))
}

/// Returns `jwks_uri`, moved to our own URL for the realm if it lies under the issuer.
fn keys_url(realm: &Realm, discovery: &Discovery) -> Result<Url, Refusal> {
    let location = match discovery.jwks_uri.strip_prefix(&discovery.issuer) {
        Some(path) if path.starts_with('/') && realm.backend != realm.public => {
            format!("{}{path}", realm.backend)
        }
        _ => discovery.jwks_uri.clone(),
    };
    let url = Url::parse(&location).ok();
    url.filter(|url| realm.allow_http || is_private_channel(url))
        .ok_or_else(|| {
            Cause::Misconfigured.because(format!(
                "`jwks_uri` {} is not an https URL",
                Excerpt(&location)
            ))
        })
}

async fn get(realm: &Realm, url: &Url) -> Result<Vec<u8>, Refusal> {
    let request = realm.transport.request(Method::GET, url.clone());
    let reply = realm.transport.send(request).await?;
    let words = || OAuthError::aside(&reply);
    match reply.status {
        StatusCode::OK => Ok(reply.body),
        StatusCode::NOT_FOUND => Err(Cause::Misconfigured.because(format!(
            "{url} answered 404{}; check the realm's name, and whether the server has an /auth prefix",
            words()
        ))),
        status => Err(Cause::Unavailable.because(format!("{url} answered {status}{}", words()))),
    }
}
