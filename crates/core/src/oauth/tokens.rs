use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

/// The token endpoint's reply. Its `Debug` output hides the tokens.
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
    /// Tokens from an issuer of your own, for a `TokenBackend`.
    pub fn new(access_token: &str, refresh_token: Option<&str>, expires_in: Duration) -> Self {
        Self {
            access_token: access_token.into(),
            refresh_token: refresh_token.map(Into::into),
            id_token: None,
            expires_in: expires_in.as_secs().try_into().unwrap_or(u32::MAX),
            refresh_expires_in: 0,
        }
    }

    /// The access token.
    pub fn access_token(&self) -> &str {
        self.access_token.expose_secret()
    }

    /// The refresh token. A service account gets none.
    pub fn refresh_token(&self) -> Option<&str> {
        self.refresh_token.as_ref().map(ExposeSecret::expose_secret)
    }

    /// The ID token, not validated, if the scope had `openid`.
    pub fn id_token(&self) -> Option<&str> {
        self.id_token.as_ref().map(ExposeSecret::expose_secret)
    }

    /// How long the access token lasts from its issue.
    pub fn expires_in(&self) -> Duration {
        Duration::from_secs(self.expires_in.into())
    }

    /// How long the refresh token lasts; `None` if there is none, or it is an offline token.
    pub fn refresh_expires_in(&self) -> Option<Duration> {
        Some(Duration::from_secs(self.refresh_expires_in.into())).filter(|time| !time.is_zero())
    }
}
