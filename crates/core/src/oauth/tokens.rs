use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

/// The tokens in a response of the token endpoint. Its `Debug` output hides them.
#[doc(alias = "TokenResponse")]
#[derive(Debug, Clone, Deserialize)]
pub struct Tokens {
    access_token: SecretString,
    refresh_token: Option<SecretString>,
    id_token: Option<SecretString>,
    expires_in: u32,
    #[serde(default)]
    refresh_expires_in: u32,
}

impl Tokens {
    /// Wraps tokens from an issuer of your own, for implementing the `login` feature's
    /// `TokenBackend`.
    pub fn new(access_token: &str, refresh_token: Option<&str>, expires_in: Duration) -> Self {
        Self {
            access_token: access_token.into(),
            refresh_token: refresh_token.map(Into::into),
            id_token: None,
            expires_in: expires_in.as_secs().try_into().unwrap_or(u32::MAX),
            refresh_expires_in: 0,
        }
    }

    /// Returns the access token.
    pub fn access_token(&self) -> &str {
        self.access_token.expose_secret()
    }

    /// Returns the refresh token. A service account normally gets none.
    pub fn refresh_token(&self) -> Option<&str> {
        self.refresh_token.as_ref().map(ExposeSecret::expose_secret)
    }

    /// Returns the ID token, if the scope included `openid`. It has not been validated.
    pub fn id_token(&self) -> Option<&str> {
        self.id_token.as_ref().map(ExposeSecret::expose_secret)
    }

    /// Returns the access token's lifetime, counted from when it was issued.
    pub fn expires_in(&self) -> Duration {
        Duration::from_secs(self.expires_in.into())
    }

    /// Returns the refresh token's lifetime, or `None` if there is no refresh token or it is an
    /// offline token that does not expire.
    pub fn refresh_expires_in(&self) -> Option<Duration> {
        Some(Duration::from_secs(self.refresh_expires_in.into())).filter(|time| !time.is_zero())
    }
}
