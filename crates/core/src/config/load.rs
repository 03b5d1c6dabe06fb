//! Fills a [`Config`] from the environment or from serde, by one set of rules.

use std::collections::BTreeMap;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::typed::{self, flag, seconds, tidy};
use super::{Config, ConfigError, Provider, Setting, Validation, address};
use crate::jose::{ALL_ALGORITHMS, Algorithm};
use crate::refusal::Excerpt;

impl Config {
    /// Reads the `KEYCLOAK_*` variables of this process. An empty one counts as unset.
    pub fn from_env() -> Result<Self, ConfigError> {
        let mut set = Vec::new();
        for name in Setting::ALL.iter().map(|setting| setting.variable()) {
            set.extend(typed::variable(&name)?.map(|value| (name, value)));
        }
        Self::from_vars(set)
    }

    /// Like [`from_env`](Self::from_env), from pairs of name and value. Other names are ignored.
    ///
    /// ```
    /// # use tower_keycloak_core::Config;
    /// let config = Config::from_vars([
    ///     ("KEYCLOAK_URL", "https://sso.example/"),
    ///     ("KEYCLOAK_REALM", "acme"),
    ///     ("KEYCLOAK_AUDIENCE", "orders-api, orders-web"),
    /// ])?;
    /// # Ok::<(), tower_keycloak_core::ConfigError>(())
    /// ```
    pub fn from_vars(
        variables: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Self, ConfigError> {
        let tidied = variables
            .into_iter()
            .map(|(name, value)| (name.as_ref().to_owned(), tidy(value.as_ref()).to_owned()));
        let values = Values(tidied.collect());

        let mut kind = Provider::default();
        values.read(Setting::PROVIDER, provider, &mut kind)?;
        let issuer = match (kind, values.text(Setting::ISSUER)) {
            (Provider::Keycloak, _) => values.issuer()?,
            (Provider::Oidc, issuer) => issuer
                .ok_or_else(|| Setting::ISSUER.error("is missing"))?
                .into(),
        };
        let mut config = Self::new(issuer).provider(kind);
        config.internal_url = values.text(Setting::INTERNAL_URL).map(Into::into);
        config.audience = values
            .text(Setting::AUDIENCE)
            .map(typed::list)
            .unwrap_or_default();
        config.client_id = values.text(Setting::CLIENT_ID).map(Into::into);
        config.client_secret = values.text(Setting::CLIENT_SECRET).map(Into::into);
        values.read(Setting::STRICT_AUDIENCE, flag, &mut config.strict_audience)?;
        values.read(Setting::ALGORITHMS, algorithms, &mut config.algorithms)?;
        values.read(Setting::VALIDATION, validation, &mut config.validation)?;
        values.read(Setting::JWT_LEEWAY, seconds, &mut config.jwt_leeway)?;
        values.read(Setting::JWKS_TTL, seconds, &mut config.jwks_ttl)?;
        values.read(
            Setting::INTROSPECTION_TTL,
            seconds,
            &mut config.introspection_ttl,
        )?;
        values.read(Setting::MAX_STALENESS, seconds, &mut config.max_staleness)?;
        values.read(Setting::OUTAGE_GRACE, seconds, &mut config.outage_grace)?;
        values.read(
            Setting::DANGEROUS_LOCAL_FALLBACK,
            flag,
            &mut config.local_fallback,
        )?;
        values.read(Setting::RECHECK_BUDGET, rate, &mut config.recheck_budget)?;
        values.read(Setting::TIMEOUT, seconds, &mut config.timeout)?;
        values.read(Setting::DANGEROUS_ALLOW_HTTP, flag, &mut config.allow_http)?;
        Ok(config)
    }
}

struct Values(BTreeMap<String, String>);

impl Values {
    fn text(&self, setting: Setting) -> Option<&str> {
        let value = self.0.get(&setting.variable())?;
        (!value.is_empty()).then_some(value)
    }

    fn read<T>(
        &self,
        setting: Setting,
        parse: fn(&str) -> Result<T, String>,
        into: &mut T,
    ) -> Result<(), ConfigError> {
        if let Some(value) = self.text(setting) {
            *into = parse(value).map_err(|problem| setting.error(problem))?;
        }
        Ok(())
    }

    fn issuer(&self) -> Result<String, ConfigError> {
        let whole = self
            .text(Setting::ISSUER)
            .map(address::issuer)
            .transpose()?;
        let realm = self
            .text(Setting::REALM)
            .map(|realm| realm.trim_matches('/'));
        let own_realm = whole.as_ref().and_then(address::realm_name);
        let composed = match (self.text(Setting::URL), realm.or(own_realm.as_deref())) {
            (Some(url), Some(realm)) => Some(address::of_realm(Setting::URL, url, realm)?),
            (Some(_), None) => {
                return Err(Setting::REALM.error("is missing; KEYCLOAK_URL needs it"));
            }
            (None, Some(_)) if whole.is_none() => {
                return Err(Setting::URL.error("is missing; KEYCLOAK_REALM needs it"));
            }
            (None, _) => None,
        };
        match (whole, composed) {
            (Some(whole), Some(composed)) if whole != composed => {
                Err(Setting::ISSUER.error(format!(
                    "is {whole}, but KEYCLOAK_URL and KEYCLOAK_REALM give {composed}; \
                 an address that only this service uses goes in KEYCLOAK_INTERNAL_URL"
                )))
            }
            (Some(whole), _) if realm.is_some() && realm != own_realm.as_deref() => {
                Err(Setting::REALM.error(format!("is not the realm of KEYCLOAK_ISSUER, {whole}")))
            }
            (Some(issuer), _) | (None, Some(issuer)) => Ok(issuer.into()),
            (None, None) => {
                Err(Setting::ISSUER.error("is missing; set it, or KEYCLOAK_URL and KEYCLOAK_REALM"))
            }
        }
    }
}

fn provider(value: &str) -> Result<Provider, String> {
    match value.to_ascii_lowercase().as_str() {
        "keycloak" => Ok(Provider::Keycloak),
        "oidc" => Ok(Provider::Oidc),
        _ => Err(format!(
            "expected keycloak or oidc, found {}",
            Excerpt(value)
        )),
    }
}

fn algorithms(value: &str) -> Result<Vec<Algorithm>, String> {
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
    typed::list(value).iter().map(named).collect()
}

fn rate(value: &str) -> Result<Option<u32>, String> {
    let wrong = |_| {
        format!(
            "expected a whole number of calls a second, found {}",
            Excerpt(value)
        )
    };
    value.parse().map(Some).map_err(wrong)
}

fn validation(value: &str) -> Result<Validation, String> {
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

/// Configuration crates hand over a value as whichever type it looks like.
#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "expected a string, a number, a boolean or a list of strings"
)]
enum Field {
    Text(String),
    Flag(bool),
    Whole(u64),
    Number(f64),
    List(Vec<String>),
}

impl Field {
    fn into_text(self) -> String {
        match self {
            Self::Text(text) => text,
            Self::Flag(flag) => flag.to_string(),
            Self::Whole(number) => number.to_string(),
            Self::Number(number) => number.to_string(),
            Self::List(items) => items.join(","),
        }
    }
}

impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut variables = Vec::new();
        for (name, field) in BTreeMap::<String, Option<Field>>::deserialize(deserializer)? {
            let Some(setting) = Setting::ALL.iter().find(|setting| setting.0 == name) else {
                let known: Vec<_> = Setting::ALL.iter().map(|setting| setting.0).collect();
                return Err(D::Error::custom(format!(
                    "unknown field {}, expected one of: {}",
                    Excerpt(&name),
                    known.join(", ")
                )));
            };
            variables.extend(field.map(|field| (setting.variable(), field.into_text())));
        }
        Self::from_vars(variables).map_err(|error| {
            let field = error
                .variable()
                .trim_start_matches("KEYCLOAK_")
                .to_ascii_lowercase();
            D::Error::custom(format!("field `{field}`, read as {error}"))
        })
    }
}
