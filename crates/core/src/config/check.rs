//! Checks a [`Config`] as a whole, whichever way it was filled.

use std::ops::RangeInclusive;
use std::time::Duration;

use url::Url;

use super::{Config, ConfigError, Setting, address};
use crate::realm::Realm;
use crate::transport::{Transport, explain};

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
        if self.client_secret.is_some() && self.client_id.is_none() {
            return Err(Setting::CLIENT_ID.error("is missing; KEYCLOAK_CLIENT_SECRET needs it"));
        }

        let issuer = address::issuer(&self.issuer)?;
        self.check_channel(Setting::ISSUER, &issuer)?;
        let mut backend = issuer.clone();
        if let Some(internal) = &self.internal_url {
            let name = address::realm_name(&issuer).unwrap_or_default();
            backend = address::of_realm(Setting::INTERNAL_URL, internal, &name)?;
            self.check_channel(Setting::INTERNAL_URL, &backend)?;
        }
        Ok(Realm {
            issuer,
            backend,
            allow_http: self.allow_http,
            client_id: self.client_id.clone(),
            client_secret: self.client_secret.clone(),
            transport: self.transport()?,
            clock: self.clock.clone(),
            revocations: self.revocations.clone(),
        })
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
        let client = self.http_client.get_or_init(|| {
            let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
            builder.build().map_err(explain)
        });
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
