//! Every plain setting, once: its variable, its type, its default and its bounds.
//!
//! A new setting takes a row here and a method on [`Config`](super::Config).

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use tower_keycloak_roles::RolePolicy;

use super::load::Values;
use super::typed::{
    algorithms, client_auth, flag, items, provider, rate, seconds, text, validation,
};
use super::{ConfigError, Provider, Setting, Validation};
use crate::jose::ALL_ALGORITHMS;
use crate::revocations::RevocationList;
use crate::{Algorithm, ClientAuth, Origin};

const ZERO: Duration = Duration::ZERO;
const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);

/// A row is `field: Type = default`, and then whichever of these apply:
///
/// - `from NAME by parse`: it is read from `KEYCLOAK_NAME`, and from the serde field `name`
/// - `within range`: its bounds
/// - `for every_realm`: [`Config::for_realm`](super::Config::for_realm) passes it on
macro_rules! settings {
    ($(
        $field:ident: $type:ty = $default:expr
        $(, from $name:ident by $parse:expr $(, within $range:expr)?)? $(, for $every_realm:ident)?;
    )+) => {
        /// Equal settings make validators that give the same results.
        #[derive(Clone, PartialEq)]
        pub(crate) struct Settings {
            $(pub(crate) $field: $type,)+
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($field: $default,)+ }
            }
        }

        impl Setting {
            $($(pub(crate) const $name: Self = Self(stringify!($name));)?)+

            pub(super) const ALL: &[Self] =
                &[Self::ISSUER, Self::URL, Self::REALM, $($(Self::$name,)?)+];
        }

        impl Settings {
            pub(super) fn read(values: &Values) -> Result<Self, ConfigError> {
                let mut settings = Self::default();
                $($(values.read(Setting::$name, $parse, &mut settings.$field)?;)?)+
                Ok(settings)
            }

            pub(super) fn check_bounds(&self) -> Result<(), ConfigError> {
                $($($(within(Setting::$name, self.$field, $range)?;)?)?)+
                Ok(())
            }

            pub(super) fn for_another_realm(&self) -> Self {
                let mut other = Self::default();
                $($(
                    let $every_realm = &self.$field;
                    other.$field.clone_from($every_realm);
                )?)+
                other
            }
        }
    };
}

settings! {
    issuer: String = String::new();
    provider: Provider = Provider::default(), from PROVIDER by provider;
    internal_url: Option<String> = None, from INTERNAL_URL by text;
    issuer_aliases: Vec<String> = Vec::new(), from ISSUER_ALIASES by items;
    ca_file: Option<PathBuf> = None, from CA_FILE by text, for every_realm;
    audience: Vec<String> = Vec::new(), from AUDIENCE by items;
    strict_audience: bool = false, from STRICT_AUDIENCE by flag;
    algorithms: Vec<Algorithm> = ALL_ALGORITHMS.into(), from ALGORITHMS by algorithms, for every_realm;
    client_id: Option<String> = None, from CLIENT_ID by text;
    client_secret: Option<Secret> = None, from CLIENT_SECRET by text;
    client_secret_file: Option<PathBuf> = None, from CLIENT_SECRET_FILE by text;
    client_key_file: Option<PathBuf> = None, from CLIENT_KEY_FILE by text;
    client_assertion_file: Option<PathBuf> = None, from CLIENT_ASSERTION_FILE by text;
    client_auth: Option<ClientAuth> = None, from CLIENT_AUTH by client_auth;
    client_key_id: Option<String> = None, from CLIENT_KEY_ID by text;
    client_signing_algorithm: Option<String> = None, from CLIENT_SIGNING_ALGORITHM by text;
    validation: Validation = Validation::default(), from VALIDATION by validation;
    jwt_leeway: Duration = SECOND * 60, from JWT_LEEWAY by seconds, within ZERO..=HOUR, for every_realm;
    jwks_ttl: Duration = SECOND * 300, from JWKS_TTL by seconds, within SECOND..=DAY, for every_realm;
    introspection_ttl: Duration = ZERO, from INTROSPECTION_TTL by seconds, within ZERO..=HOUR;
    max_staleness: Duration = SECOND * 30, from MAX_STALENESS by seconds, within MILLISECOND..=DAY;
    outage_grace: Duration = SECOND * 60, from OUTAGE_GRACE by seconds, within ZERO..=DAY;
    local_fallback: bool = false, from DANGEROUS_LOCAL_FALLBACK by flag;
    recheck_budget: Option<u32> = None, from RECHECK_BUDGET by rate;
    timeout: Duration = crate::transport::DEFAULT_TIMEOUT,
        from TIMEOUT by seconds, within MILLISECOND..=HOUR, for every_realm;
    allow_http: bool = false, from DANGEROUS_ALLOW_HTTP by flag, for every_realm;
    cache_bytes: u64 = 64 * 1024 * 1024;
    roles: RolePolicy = RolePolicy::default();
    origin: Origin = Origin::default();
    revocations: Option<SameList> = None, for every_realm;
}

impl Settings {
    pub(crate) fn list(&self) -> Option<&RevocationList> {
        self.revocations.as_ref().map(|SameList(list)| list)
    }
}

/// Only configured secrets are compared with each other, so the comparison need not take constant
/// time.
#[derive(Clone)]
pub(crate) struct Secret(pub(crate) SecretString);

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.expose_secret() == other.0.expose_secret()
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

/// Equal to its clones.
#[derive(Clone)]
pub(crate) struct SameList(pub(super) RevocationList);

impl PartialEq for SameList {
    fn eq(&self, other: &Self) -> bool {
        self.0.is_clone_of(&other.0)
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
