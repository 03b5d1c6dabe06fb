//! Checks a [`Config`] as a whole, whichever way it was filled.

use url::Url;

use super::settings::Settings;
use super::typed::tidy;
use super::{Config, ConfigError, Provider, Setting, address};
use crate::transport::{Transport, default_client};

/// Where a realm is.
pub(crate) struct RealmUrls {
    /// For browsers.
    pub(crate) public: Url,
    /// For our own calls.
    pub(crate) backend: Url,
}

impl Provider {
    /// All but the JWKS is at Keycloak's own paths.
    pub(crate) fn require_keycloak(self) -> Result<(), ConfigError> {
        match self {
            Self::Keycloak => Ok(()),
            Self::Oidc => {
                Err(Setting::PROVIDER.error("is oidc, which supports local validation only"))
            }
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<RealmUrls, ConfigError> {
        self.settings.check_bounds()?;
        if self.settings.algorithms.is_empty() {
            return Err(Setting::ALGORITHMS.error("is empty"));
        }
        if self.settings.client_secret.is_some() && self.settings.client_id.is_none() {
            return Err(Setting::CLIENT_ID.error("is missing; KEYCLOAK_CLIENT_SECRET needs it"));
        }

        let public = self.issuer_url()?;
        self.check_channel(Setting::ISSUER, &public)?;
        let mut backend = public.clone();
        if let Some(internal) = &self.settings.internal_url {
            backend = match (self.settings.provider, address::realm_name(&public)) {
                (Provider::Keycloak, Some(name)) => {
                    address::of_realm(Setting::INTERNAL_URL, internal, &name)?
                }
                _ => address::parse(internal)
                    .map_err(|problem| Setting::INTERNAL_URL.error(problem))?,
            };
            self.check_channel(Setting::INTERNAL_URL, &backend)?;
        }
        Ok(RealmUrls { public, backend })
    }

    fn issuer_url(&self) -> Result<Url, ConfigError> {
        match self.settings.provider {
            Provider::Keycloak => address::issuer(&self.settings.issuer),
            Provider::Oidc => address::parse(&self.settings.issuer)
                .map_err(|problem| Setting::ISSUER.error(problem)),
        }
    }

    /// The issuer, as it must be in `iss`.
    pub fn issuer(&self) -> String {
        match (self.settings.provider, self.issuer_url()) {
            (Provider::Keycloak, Ok(url)) => url.into(),
            // Other providers differ on a trailing slash, and it counts.
            _ => tidy(&self.settings.issuer).into(),
        }
    }

    /// The settings for another realm of the same server: the same addresses, algorithms, timeout,
    /// leeway, key refresh, revocation list, clock and HTTP client. All else is at its default.
    pub fn for_realm(&self, name: &str) -> Result<Self, ConfigError> {
        let server_of = |address: &Url| {
            address
                .as_str()
                .rsplit_once("/realms/")
                .map(|(server, _)| server.to_owned())
        };
        let urls = self.check()?;
        self.settings.provider.require_keycloak()?;
        let server = server_of(&urls.public).unwrap_or_default();
        let settings = Settings {
            issuer: address::of_realm(Setting::ISSUER, &server, name)?.into(),
            internal_url: self
                .settings
                .internal_url
                .as_ref()
                .and(server_of(&urls.backend)),
            ..self.settings.for_another_realm()
        };
        Ok(Self {
            settings,
            shared_parts: None,
            ..self.clone()
        })
    }

    pub(crate) fn sharing_client_with(mut self, other: &Self) -> Self {
        if self.http_client.get().is_none() {
            self.http_client = other.http_client.clone();
        }
        self
    }

    /// Never empty.
    pub(crate) fn audiences(&self) -> Result<Vec<String>, ConfigError> {
        if self
            .settings
            .audience
            .iter()
            .any(|audience| audience.trim().is_empty())
        {
            return Err(Setting::AUDIENCE.error("has an empty item"));
        }
        match (&self.settings.audience[..], &self.settings.client_id) {
            // Our own client's ID tokens would pass, since such an issuer does not mark them.
            ([], _) if self.settings.provider == Provider::Oidc => {
                Err(Setting::AUDIENCE.error("is missing; with the provider oidc it has no default"))
            }
            ([], Some(client_id)) => Ok(vec![client_id.clone()]),
            ([], None) => Err(Setting::AUDIENCE
                .error("is missing; set it, or KEYCLOAK_CLIENT_ID, to this API's client id")),
            (listed, _) => Ok(listed.to_vec()),
        }
    }

    fn check_channel(&self, setting: Setting, url: &Url) -> Result<(), ConfigError> {
        if address::is_private_channel(url) {
            return Ok(());
        }
        if !self.settings.allow_http {
            return Err(setting.error(format!(
                "{url} is plain HTTP, over which anyone on the path can forge keys; \
                 use https, or set KEYCLOAK_DANGEROUS_ALLOW_HTTP=true"
            )));
        }
        tracing::warn!(%url, "Keycloak is reached over plain HTTP");
        Ok(())
    }

    pub(crate) fn transport(&self) -> Result<Transport, ConfigError> {
        let client = self.http_client.get_or_init(default_client);
        let client = client.clone().map_err(|problem| {
            Setting::ISSUER.error(format!("no HTTP client could be made for it: {problem}"))
        })?;
        Ok(Transport::new(client, self.settings.timeout))
    }
}
