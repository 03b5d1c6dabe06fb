//! The passwords and tokens from before Keycloak.

mod hashes;
mod issue;

use std::fmt;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use aws_lc_rs::hmac;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Map, Value, json};
use tower_keycloak_core::Identity;
use tower_keycloak_core::internal::owned;
use tower_keycloak_core::internal::{IssuerContext, hs256_payload};
use tower_keycloak_core::{Cause, Config, ConfigError, Origin, Principal, Refusal};

pub(crate) use hashes::Hashes;

use crate::Result;

const ISSUER: &str = LegacyTokens::ISSUER;
/// An accepted request can take this long to send its body.
const LONGEST_REQUEST_SECONDS: u64 = 3600;

/// The application's own check of each legacy token, such as an allowlist or a denylist.
///
/// Closures implement it. If the check must wait, for a database say, implement it with
/// `#[async_trait]`.
#[async_trait]
pub trait LegacyTokenCheck: Send + Sync + 'static {
    /// Returns whether a token with a valid signature may still be used. With `false`, the request
    /// gets 401.
    async fn allows(&self, token: &str, user: &Principal) -> Result<bool, Refusal>;
}

#[async_trait]
impl<F: Fn(&str, &Principal) -> bool + Send + Sync + 'static> LegacyTokenCheck for F {
    async fn allows(&self, token: &str, user: &Principal) -> Result<bool, Refusal> {
        Ok(self(token, user))
    }
}

/// The settings for the HS256 JWTs that the application issued before it used Keycloak.
///
/// A token's `userId` claim must be an account's legacy id or its id. Pass the settings to
/// [`AccountsBuilder::legacy_tokens`](crate::AccountsBuilder::legacy_tokens). Requires the
/// `accounts` feature.
///
/// ```
/// use std::time::{Duration, UNIX_EPOCH};
///
/// use tower_keycloak::accounts::LegacyTokens;
///
/// let jwt_secret = "the secret of the application's old tokens";
/// let end = UNIX_EPOCH + Duration::from_secs(1_830_000_000);
/// let tokens = LegacyTokens::new(jwt_secret).until(end).roles(["user"]);
/// ```
#[doc(alias = "HS256", alias = "JWT_SECRET")]
#[must_use]
pub struct LegacyTokens {
    secret: SecretString,
    until: Option<SystemTime>,
    roles: Vec<String>,
    check: Option<Box<dyn LegacyTokenCheck>>,
}

impl LegacyTokens {
    /// The issuer of every legacy token's principal. Use it to revoke such tokens.
    pub const ISSUER: &str = "urn:tower-keycloak:legacy";

    /// Accepts the tokens that were signed with this secret. An empty secret is an error when the
    /// accounts are built, and one of under 32 bytes logs a warning.
    pub fn new(secret: impl Into<SecretString>) -> Self {
        Self {
            secret: secret.into(),
            until: None,
            roles: Vec::new(),
            check: None,
        }
    }

    /// Sets the time after which no legacy token is accepted. A token without `exp` is accepted
    /// only if this is set.
    pub fn until(mut self, end: SystemTime) -> Self {
        self.until = Some(end);
        self
    }

    /// Sets the realm roles that every legacy token gives. There are none by default, and the
    /// token's own `realm_access` and `resource_access` are ignored.
    pub fn roles(mut self, roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.roles = owned(roles);
        self
    }

    /// Adds the application's own check of each token. Without one, any token that was signed with
    /// the secret and has a `userId` is accepted, even an old reset or refresh token.
    pub fn check(mut self, check: impl LegacyTokenCheck) -> Self {
        self.check = Some(Box::new(check));
        self
    }
}

impl fmt::Debug for LegacyTokens {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LegacyTokens")
            .field("until", &self.until)
            .finish_non_exhaustive()
    }
}

pub(crate) fn link(user_id: String) -> Identity {
    Identity {
        issuer: ISSUER.into(),
        subject: user_id,
    }
}

pub(crate) struct Legacy {
    settings: LegacyTokens,
    key: hmac::Key,
    issuer: Arc<IssuerContext>,
}

impl Legacy {
    pub(crate) fn new(settings: LegacyTokens, config: &Config) -> Result<Self, ConfigError> {
        let secret = settings.secret.expose_secret();
        match secret.len() {
            0 => {
                return Err(ConfigError::new(
                    "LegacyTokens::new",
                    "was given an empty secret",
                ));
            }
            1..32 => tracing::warn!(
                "the secret of the legacy tokens has under 32 bytes, so one token may be enough to guess it"
            ),
            _ => {}
        }
        Ok(Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
            issuer: Arc::new(IssuerContext::new(ISSUER, Origin::Legacy, config)),
            settings,
        })
    }

    /// Returns whether a request may still be running with a token that expires in this second.
    pub(crate) fn may_be_in_use(&self, expiry: u64) -> bool {
        let end = self
            .settings
            .until
            .and_then(|end| end.duration_since(UNIX_EPOCH).ok());
        let expiry = end.map_or(expiry, |end| expiry.min(end.as_secs()));
        self.issuer.now().as_secs() < expiry.saturating_add(LONGEST_REQUEST_SECONDS)
    }

    pub(crate) async fn verify(&self, token: &[u8]) -> Result<Principal> {
        let malformed = |detail: &str| {
            Refusal::new(Cause::Malformed).with_detail(format!("legacy token: {detail}"))
        };
        let payload = hs256_payload(token, &self.key)?;
        let mut claims: Map<String, Value> = serde_json::from_str(&payload)
            .map_err(|_| malformed("the payload is not an object"))?;
        let subject = match claims.get("userId") {
            Some(Value::String(id)) => id.clone(),
            Some(Value::Number(id)) => id.to_string(),
            _ => return Err(malformed("it has no `userId`")),
        };
        if let Some(end) = self
            .settings
            .until
            .map(|end| end.duration_since(UNIX_EPOCH).unwrap_or_default())
        {
            if self.issuer.now() >= end {
                return Err(Refusal::new(Cause::Expired)
                    .with_detail("the end date for legacy tokens has passed"));
            }
            claims.entry("exp").or_insert(end.as_secs().into());
        }
        claims.remove("resource_access");
        claims.insert("realm_access".into(), json!({"roles": self.settings.roles}));
        claims.insert("sub".into(), subject.into());

        let principal = self
            .issuer
            .dangerous_principal(&Value::from(claims).to_string())?;
        match &self.settings.check {
            Some(check)
                if !check
                    .allows(&String::from_utf8_lossy(token), &principal)
                    .await? =>
            {
                Err(Refusal::new(Cause::Revoked)
                    .with_detail("the application's list refuses this legacy token"))
            }
            _ => Ok(principal),
        }
    }
}
