use std::fmt;

/// A setting that can come from the environment or from serde.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Setting(pub(super) &'static str);

impl Setting {
    pub(crate) const ISSUER: Self = Self("issuer");
    pub(crate) const PROVIDER: Self = Self("provider");
    pub(crate) const URL: Self = Self("url");
    pub(crate) const REALM: Self = Self("realm");
    pub(crate) const INTERNAL_URL: Self = Self("internal_url");
    pub(crate) const AUDIENCE: Self = Self("audience");
    pub(crate) const STRICT_AUDIENCE: Self = Self("strict_audience");
    pub(crate) const ALGORITHMS: Self = Self("algorithms");
    pub(crate) const CLIENT_ID: Self = Self("client_id");
    pub(crate) const CLIENT_SECRET: Self = Self("client_secret");
    pub(crate) const VALIDATION: Self = Self("validation");
    pub(crate) const JWT_LEEWAY: Self = Self("jwt_leeway");
    pub(crate) const JWKS_TTL: Self = Self("jwks_ttl");
    pub(crate) const INTROSPECTION_TTL: Self = Self("introspection_ttl");
    pub(crate) const MAX_STALENESS: Self = Self("max_staleness");
    pub(crate) const OUTAGE_GRACE: Self = Self("outage_grace");
    pub(crate) const DANGEROUS_LOCAL_FALLBACK: Self = Self("dangerous_local_fallback");
    pub(crate) const RECHECK_BUDGET: Self = Self("recheck_budget");
    pub(crate) const TIMEOUT: Self = Self("timeout");
    pub(crate) const DANGEROUS_ALLOW_HTTP: Self = Self("dangerous_allow_http");

    pub(super) const ALL: &[Self] = &[
        Self::ISSUER,
        Self::PROVIDER,
        Self::URL,
        Self::REALM,
        Self::INTERNAL_URL,
        Self::AUDIENCE,
        Self::STRICT_AUDIENCE,
        Self::ALGORITHMS,
        Self::CLIENT_ID,
        Self::CLIENT_SECRET,
        Self::VALIDATION,
        Self::JWT_LEEWAY,
        Self::JWKS_TTL,
        Self::INTROSPECTION_TTL,
        Self::MAX_STALENESS,
        Self::OUTAGE_GRACE,
        Self::DANGEROUS_LOCAL_FALLBACK,
        Self::RECHECK_BUDGET,
        Self::TIMEOUT,
        Self::DANGEROUS_ALLOW_HTTP,
    ];

    pub(super) fn variable(self) -> String {
        format!("KEYCLOAK_{}", self.0.to_ascii_uppercase())
    }

    pub(crate) fn error(self, problem: impl fmt::Display) -> ConfigError {
        ConfigError::new(self.variable(), problem)
    }
}

/// A setting that is wrong or missing.
///
/// For a [`Config`](super::Config) it names the environment variable. The builder method and the
/// serde field have the same name, in lower case and without `KEYCLOAK_`.
#[derive(Clone, thiserror::Error)]
#[error("{variable}: {problem}")]
pub struct ConfigError {
    variable: String,
    problem: String,
}

impl ConfigError {
    #[doc(hidden)]
    pub fn new(variable: impl Into<String>, problem: impl fmt::Display) -> Self {
        Self {
            variable: variable.into(),
            problem: problem.to_string(),
        }
    }

    /// The variable at fault, such as `KEYCLOAK_ISSUER`. For a value that is given in code, it is the
    /// variable that usually holds it, such as `REDIS_URL`, or else the method's name. Match only on
    /// the `KEYCLOAK_` names: the others may be reworded.
    pub fn variable(&self) -> &str {
        &self.variable
    }
}

/// An error returned from `main` is printed with `Debug`, so that is the sentence too.
impl fmt::Debug for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
