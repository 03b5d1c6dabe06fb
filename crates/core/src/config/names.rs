//! The values of `iss` that mean our realm, and where Keycloak accepts each one's tokens.
//!
//! Unless its host name is fixed, Keycloak takes its issuer from each request's `Host` header, to
//! the letter, and refuses tokens of any other.

use http::HeaderValue;
use url::Url;

use super::check::RealmUrls;
use super::typed::tidy;
use super::{Config, ConfigError, Provider, Setting, urls};

/// One value of `iss`.
#[derive(Debug, Clone)]
pub(crate) struct IssuerName {
    pub(crate) issuer: String,
    /// Where we ask about its tokens.
    pub(crate) backend: Url,
    /// The host as `issuer` spells it, where a URL would spell it otherwise.
    pub(crate) host: Option<HeaderValue>,
}

impl Config {
    /// Returns every accepted `iss` but the canonical one. That one is included only if its tokens
    /// must be introspected elsewhere than at `urls.backend`.
    pub(crate) fn other_names(&self, urls: &RealmUrls) -> Result<Vec<IssuerName>, ConfigError> {
        let typed_aliases = self.settings.issuer_aliases.iter().map(|alias| tidy(alias));
        if self.settings.provider == Provider::Oidc {
            let name = |alias: &str| IssuerName::new(alias.into(), &urls.backend, None);
            return Ok(typed_aliases.map(name).collect());
        }
        let realm = urls::realm_name(&urls.public).unwrap_or_default();
        let mut names = Vec::new();
        for typed in typed_aliases {
            let url = urls::of_realm(Setting::ISSUER_ALIASES, typed, &realm)?;
            self.check_channel(Setting::ISSUER_ALIASES, &url)?;
            names.extend(spellings(typed, &url, &url));
        }
        // At an alias's URL Keycloak uses the alias as its issuer, so that URL cannot serve for the
        // main issuer's tokens.
        let is_alias = names.iter().any(|name| name.backend == urls.backend);
        let backend = if is_alias {
            &urls.public
        } else {
            &urls.backend
        };
        names.extend(spellings(&self.settings.issuer, &urls.public, backend));
        names.retain(|name| name.issuer != urls.public.as_str() || name.backend != urls.backend);
        Ok(names)
    }
}

/// As a URL is usually written, and as it was typed: with capitals, say, or a default port.
fn spellings(typed: &str, url: &Url, backend: &Url) -> Vec<IssuerName> {
    let mut names = vec![IssuerName::new(url.to_string(), backend, None)];
    let spelled = urls::as_typed(typed, url);
    if spelled != url.as_str() {
        let host = spelled.split('/').nth(2).filter(|_| backend == url);
        let host = host.filter(|host| host.is_ascii()).map(str::to_owned);
        names.push(IssuerName::new(spelled, backend, host));
    }
    names
}

impl IssuerName {
    fn new(issuer: String, backend: &Url, host: Option<String>) -> Self {
        Self {
            issuer,
            backend: backend.clone(),
            host: host.and_then(|host| host.try_into().ok()),
        }
    }
}
