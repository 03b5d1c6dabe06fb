//! Fills a [`Config`] from the environment or from serde, by one set of rules.

use std::collections::BTreeMap;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::misspelling::misspelled_variables;
use super::settings::Settings;
use super::typed::{self, tidy};
use super::{Config, ConfigError, Provider, Setting, urls};
use crate::refusal::Excerpt;

impl Config {
    /// Reads the settings from this process's `KEYCLOAK_*` environment variables.
    ///
    /// The realm is named by `KEYCLOAK_ISSUER`, or by `KEYCLOAK_URL` and `KEYCLOAK_REALM`. The
    /// other variables are given with their methods on this type. An empty variable counts as
    /// unset, and a name that looks like a misspelling of one of them logs a warning.
    ///
    /// # Errors
    ///
    /// Fails if the realm is not named, or if a value cannot be parsed. The error names the
    /// variable.
    pub fn from_env() -> Result<Self, ConfigError> {
        let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        let misspelled = misspelled_variables(names).into_iter();
        let mut set: Vec<_> = misspelled.map(|name| (name.found, String::new())).collect();
        for name in Setting::ALL.iter().map(|setting| setting.variable()) {
            set.extend(typed::variable(&name)?.map(|value| (name, value)));
        }
        Self::from_vars(set)
    }

    /// Reads the settings like [`from_env`](Self::from_env), but from pairs of name and value.
    /// Names that are not settings are ignored.
    ///
    /// ```
    /// use tower_keycloak::Config;
    ///
    /// let config = Config::from_vars([
    ///     ("KEYCLOAK_URL", "https://sso.example/"),
    ///     ("KEYCLOAK_REALM", "acme"),
    ///     ("KEYCLOAK_AUDIENCE", "orders-api, orders-web"),
    /// ])?;
    /// # Ok::<(), tower_keycloak::ConfigError>(())
    /// ```
    pub fn from_vars(
        variables: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Self, ConfigError> {
        let tidied = variables
            .into_iter()
            .map(|(name, value)| (name.as_ref().to_owned(), tidy(value.as_ref()).to_owned()));
        let values = Values(tidied.collect());

        let misspelled = misspelled_variables(values.0.keys());
        for misspelling in &misspelled {
            tracing::warn!("{misspelling}");
        }
        // The error repeats the misspellings, since a service that fails to start may not have a
        // log yet.
        let settings = values.settings().map_err(|error| {
            let words = error.to_string();
            let causes = misspelled.iter().filter(|name| words.contains(&name.meant));
            causes.fold(error, ConfigError::and)
        })?;
        Ok(Self::with_settings(settings))
    }
}

pub(super) struct Values(BTreeMap<String, String>);

impl Values {
    fn settings(&self) -> Result<Settings, ConfigError> {
        let mut settings = Settings::read(self)?;
        settings.issuer = match (settings.provider, self.text(Setting::ISSUER)) {
            (Provider::Keycloak, _) => self.issuer()?,
            (Provider::Oidc, issuer) => issuer
                .ok_or_else(|| Setting::ISSUER.error("is missing"))?
                .into(),
        };
        Ok(settings)
    }

    fn text(&self, setting: Setting) -> Option<&str> {
        let value = self.0.get(&setting.variable())?;
        (!value.is_empty()).then_some(value)
    }

    pub(super) fn read<T>(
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
        let whole = self.text(Setting::ISSUER).map(urls::issuer).transpose()?;
        let realm = self
            .text(Setting::REALM)
            .map(|realm| realm.trim_matches('/'));
        let own_realm = whole.as_ref().and_then(urls::realm_name);
        let composed = match (self.text(Setting::URL), realm.or(own_realm.as_deref())) {
            (Some(url), Some(realm)) => Some(urls::of_realm(Setting::URL, url, realm)?),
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
                 a URL that only this service uses goes in KEYCLOAK_INTERNAL_URL"
                )))
            }
            (Some(whole), _) if realm.is_some() && realm != own_realm.as_deref() => {
                Err(Setting::REALM.error(format!("is not the realm of KEYCLOAK_ISSUER, {whole}")))
            }
            (Some(issuer), _) | (None, Some(issuer)) => {
                let typed = self.text(Setting::ISSUER).or(self.text(Setting::URL));
                Ok(urls::as_typed(typed.unwrap_or_default(), &issuer))
            }
            (None, None) => {
                Err(Setting::ISSUER.error("is missing; set it, or KEYCLOAK_URL and KEYCLOAK_REALM"))
            }
        }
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
            let Some(setting) = Setting::ALL.iter().find(|setting| setting.field() == name) else {
                let known: Vec<_> = Setting::ALL.iter().map(|setting| setting.field()).collect();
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
