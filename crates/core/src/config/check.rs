//! Checks a [`Config`] as a whole, whichever way it was filled.

use url::Url;

use super::settings::Settings;
use super::typed::tidy;
use super::{Config, ConfigError, Provider, Setting, urls};
use crate::transport::{Clients, Transport};

/// Where a realm is.
pub(crate) struct RealmUrls {
    /// For browsers.
    pub(crate) public: Url,
    /// For our own calls.
    pub(crate) backend: Url,
}

impl Provider {
    /// Everything but the JWKS is called at Keycloak's own paths, which other providers do not
    /// have.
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

        let public = self.issuer_url()?;
        self.check_channel(Setting::ISSUER, &public)?;
        let mut backend = public.clone();
        if let Some(internal) = &self.settings.internal_url {
            backend = match (self.settings.provider, urls::realm_name(&public)) {
                (Provider::Keycloak, Some(name)) => {
                    urls::of_realm(Setting::INTERNAL_URL, internal, &name)?
                }
                _ => {
                    urls::parse(internal).map_err(|problem| Setting::INTERNAL_URL.error(problem))?
                }
            };
            self.check_channel(Setting::INTERNAL_URL, &backend)?;
        }
        Ok(RealmUrls { public, backend })
    }

    fn issuer_url(&self) -> Result<Url, ConfigError> {
        match self.settings.provider {
            Provider::Keycloak => urls::issuer(&self.settings.issuer),
            Provider::Oidc => {
                urls::parse(&self.settings.issuer).map_err(|problem| Setting::ISSUER.error(problem))
            }
        }
    }

    /// Returns the issuer URL in its canonical spelling, which is the one in every
    /// [`Identity`](crate::Identity).
    pub fn issuer(&self) -> String {
        match (self.settings.provider, self.issuer_url()) {
            (Provider::Keycloak, Ok(url)) => url.into(),
            // Other providers differ on a trailing slash, and it is part of their issuer.
            _ => tidy(&self.settings.issuer).into(),
        }
    }

    /// Returns the settings for another realm on the same server, such as a tenant's.
    ///
    /// They keep the server's URLs, the issuer aliases, the algorithms, the timeout, the leeway,
    /// the JWKS refresh interval, the TLS and plain HTTP settings, the revocation list, the clock
    /// and the HTTP client. Everything else is at its default, so set the audience again.
    ///
    /// # Errors
    ///
    /// Fails if these settings are invalid, if the provider is not Keycloak, or if `name` is not a
    /// plain realm name.
    pub fn for_realm(&self, name: &str) -> Result<Self, ConfigError> {
        let server_of = |realm: &str| {
            let (server, _) = realm.rsplit_once("/realms/").unwrap_or_default();
            server.to_owned()
        };
        let urls = self.check()?;
        self.settings.provider.require_keycloak()?;
        let realm = urls::of_realm(Setting::ISSUER, &server_of(urls.public.as_str()), name)?;
        let typed_server = server_of(&urls::as_typed(&self.settings.issuer, &urls.public));
        let spelled = Some(urls::as_typed(&typed_server, &realm))
            .filter(|spelled| urls::parse(spelled).as_ref() == Ok(&realm));
        let aliases = self.other_names(&urls)?.into_iter().map(|name| name.issuer);
        let aliases = aliases.filter(|alias| urls::parse(alias).as_ref() != Ok(&urls.public));
        let settings = Settings {
            issuer: spelled.unwrap_or_else(|| realm.into()),
            issuer_aliases: aliases.map(|alias| server_of(&alias)).collect(),
            internal_url: (self.settings.internal_url.as_ref())
                .map(|_| server_of(urls.backend.as_str())),
            ..self.settings.for_another_realm()
        };
        Ok(Self {
            settings,
            shared_parts: None,
            ..self.clone()
        })
    }

    pub(crate) fn sharing_client_with(mut self, other: &Self) -> Self {
        let has_no_wish = self.given_client.is_none() && self.settings.ca_file.is_none();
        if has_no_wish && self.own_clients.get().is_none() {
            self.given_client.clone_from(&other.given_client);
            self.own_clients = other.own_clients.clone();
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
            // If the client id were the default, its ID tokens would pass, since such an issuer
            // does not mark them.
            ([], _) if self.settings.provider == Provider::Oidc => {
                Err(Setting::AUDIENCE.error("is missing; with the provider oidc it has no default"))
            }
            ([], Some(client_id)) => Ok(vec![client_id.clone()]),
            ([], None) => Err(Setting::AUDIENCE
                .error("is missing; set it, or KEYCLOAK_CLIENT_ID, to this API's client id")),
            (listed, _) => Ok(listed.to_vec()),
        }
    }

    pub(super) fn check_channel(&self, setting: Setting, url: &Url) -> Result<(), ConfigError> {
        if urls::is_private_channel(url) {
            return Ok(());
        }
        if !self.settings.allow_http {
            return Err(setting.error(format!(
                "{url} is plain HTTP, over which anyone on the path can forge the JWKS; \
                 use https, or set KEYCLOAK_DANGEROUS_ALLOW_HTTP=true"
            )));
        }
        tracing::warn!(%url, "Keycloak is reached over plain HTTP");
        Ok(())
    }

    pub(crate) fn transport(&self, to: &Url) -> Result<Transport, ConfigError> {
        let ca_file = self.settings.ca_file.as_deref();
        let clients = match &self.given_client {
            Some(client) => {
                if ca_file.is_some() {
                    tracing::warn!("KEYCLOAK_CA_FILE has no effect on `Config::http_client`");
                }
                Clients::given(client.clone())
            }
            None => (self
                .own_clients
                .get_or_init(|| Clients::own(ca_file))
                .clone())
            .map_err(|problem| Setting::CA_FILE.error(problem))?,
        };
        let transport =
            Transport::to(to, clients, self.settings.allow_http).map_err(|problem| {
                Setting::ISSUER.error(format!("no HTTP client could be made for it: {problem}"))
            })?;
        Ok(transport.with_timeout(self.settings.timeout))
    }
}
