//! Checks a [`Config`] as a whole, whichever way it was filled.

use std::ops::RangeInclusive;
use std::time::Duration;

use secrecy::ExposeSecret;
use url::Url;

use super::typed::tidy;
use super::{Config, ConfigError, Provider, Setting, address};
use crate::realm::Realm;
use crate::revocations::DEFAULT_CALLS_PER_SECOND;
use crate::transport::{Transport, default_client};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);

impl Config {
    pub(crate) fn realm(&self) -> Result<Realm, ConfigError> {
        within(Setting::JWT_LEEWAY, self.jwt_leeway, Duration::ZERO..=HOUR)?;
        within(Setting::JWKS_TTL, self.jwks_ttl, SECOND..=DAY)?;
        within(
            Setting::INTROSPECTION_TTL,
            self.introspection_ttl,
            Duration::ZERO..=HOUR,
        )?;
        within(
            Setting::MAX_STALENESS,
            self.max_staleness,
            MILLISECOND..=DAY,
        )?;
        within(
            Setting::OUTAGE_GRACE,
            self.outage_grace,
            Duration::ZERO..=DAY,
        )?;
        within(Setting::TIMEOUT, self.timeout, MILLISECOND..=HOUR)?;
        if self.algorithms.is_empty() {
            return Err(Setting::ALGORITHMS.error("is empty"));
        }
        if self.client_secret.is_some() && self.client_id.is_none() {
            return Err(Setting::CLIENT_ID.error("is missing; KEYCLOAK_CLIENT_SECRET needs it"));
        }

        let public = self.issuer_url()?;
        self.check_channel(Setting::ISSUER, &public)?;
        let mut backend = public.clone();
        if let Some(internal) = &self.internal_url {
            backend = match (self.provider, address::realm_name(&public)) {
                (Provider::Keycloak, Some(name)) => {
                    address::of_realm(Setting::INTERNAL_URL, internal, &name)?
                }
                _ => address::parse(internal)
                    .map_err(|problem| Setting::INTERNAL_URL.error(problem))?,
            };
            self.check_channel(Setting::INTERNAL_URL, &backend)?;
        }
        Ok(Realm {
            issuer: self.issuer(),
            public,
            provider: self.provider,
            backend,
            validation: self.validation,
            leeway: self.jwt_leeway,
            allow_http: self.allow_http,
            algorithms: self.algorithms.clone(),
            client_id: self.client_id.clone(),
            client_secret: self.client_secret.clone(),
            transport: self.transport()?,
            clock: self.clock.clone(),
            revocations: self.revocations.clone(),
            recheck_budget: self.recheck_budget.unwrap_or(DEFAULT_CALLS_PER_SECOND),
        })
    }

    fn issuer_url(&self) -> Result<Url, ConfigError> {
        match self.provider {
            Provider::Keycloak => address::issuer(&self.issuer),
            Provider::Oidc => {
                address::parse(&self.issuer).map_err(|problem| Setting::ISSUER.error(problem))
            }
        }
    }

    /// The issuer, as it must be in `iss`.
    pub fn issuer(&self) -> String {
        match (self.provider, self.issuer_url()) {
            (Provider::Keycloak, Ok(url)) => url.into(),
            // Other providers differ on a trailing slash, and it counts.
            _ => tidy(&self.issuer).into(),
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
        let realm = self.realm()?;
        realm.require_keycloak()?;
        let issuer = address::of_realm(
            Setting::ISSUER,
            &server_of(&realm.public).unwrap_or_default(),
            name,
        )?;
        Ok(Self {
            internal_url: self.internal_url.as_ref().and(server_of(&realm.backend)),
            allow_http: self.allow_http,
            algorithms: self.algorithms.clone(),
            timeout: self.timeout,
            jwt_leeway: self.jwt_leeway,
            jwks_ttl: self.jwks_ttl,
            revocations: self.revocations.clone(),
            clock: self.clock.clone(),
            http_client: self.http_client.clone(),
            ..Self::new(issuer)
        })
    }

    pub(crate) fn sharing_client_with(mut self, other: &Self) -> Self {
        if self.http_client.get().is_none() {
            self.http_client = other.http_client.clone();
        }
        self
    }

    /// Whether a validator made from `other` would give the same verdicts.
    pub(crate) fn validates_like(&self, other: &Self) -> bool {
        let settings = |config: &Self| {
            let secret = config
                .client_secret
                .as_ref()
                .map(|secret| secret.expose_secret().to_owned());
            let times = [
                config.jwt_leeway,
                config.jwks_ttl,
                config.introspection_ttl,
                config.max_staleness,
                config.outage_grace,
                config.timeout,
            ];
            let flags = [
                config.strict_audience,
                config.allow_http,
                config.local_fallback,
                config.revocations.is_some(),
            ];
            let names = (
                config.issuer.clone(),
                config.internal_url.clone(),
                config.audience.clone(),
                config.algorithms.clone(),
                config.client_id.clone(),
            );
            (
                names,
                secret,
                times,
                flags,
                config.provider,
                config.recheck_budget,
                config.validation,
                format!("{:?}", config.roles),
            )
        };
        settings(self) == settings(other)
    }

    /// Never empty.
    pub(crate) fn audiences(&self) -> Result<Vec<String>, ConfigError> {
        if self
            .audience
            .iter()
            .any(|audience| audience.trim().is_empty())
        {
            return Err(Setting::AUDIENCE.error("has an empty item"));
        }
        match (&self.audience[..], &self.client_id) {
            // Our own client's ID tokens would pass, since such an issuer does not mark them.
            ([], _) if self.provider == Provider::Oidc => {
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
        if !self.allow_http {
            return Err(setting.error(format!(
                "{url} is plain HTTP, over which anyone on the path can forge keys; \
                 use https, or set KEYCLOAK_DANGEROUS_ALLOW_HTTP=true"
            )));
        }
        tracing::warn!(%url, "Keycloak is reached over plain HTTP");
        Ok(())
    }

    fn transport(&self) -> Result<Transport, ConfigError> {
        let client = self.http_client.get_or_init(default_client);
        let client = client.clone().map_err(|problem| {
            Setting::ISSUER.error(format!("no HTTP client could be made for it: {problem}"))
        })?;
        Ok(Transport::new(client, self.timeout))
    }
}

fn within(
    setting: Setting,
    value: Duration,
    range: RangeInclusive<Duration>,
) -> Result<(), ConfigError> {
    if range.contains(&value) {
        return Ok(());
    }
    let [value, least, most] = [value, *range.start(), *range.end()].map(|time| time.as_secs_f64());
    Err(setting.error(format!("must be {least} to {most} seconds, found {value}")))
}
