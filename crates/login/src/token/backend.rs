use async_trait::async_trait;
use tower_keycloak_core::oauth::{OAuthClient, Tokens};
use tower_keycloak_core::{Principal, Refusal};

/// The source of the tokens that [`TokenRoutes`](crate::TokenRoutes) hands out.
///
/// [`OAuthClient`] is the usual implementation. Write your own, with `#[async_trait]`, to add steps
/// around the calls to Keycloak.
///
/// Requires the `login` feature.
#[async_trait]
pub trait TokenBackend: Send + Sync + 'static {
    /// Exchanges an e-mail address or user name and a password for tokens.
    async fn login(&self, email: &str, password: &str) -> Result<Tokens, Refusal>;

    /// Exchanges a refresh token for new tokens.
    async fn refresh(&self, refresh_token: &str) -> Result<Tokens, Refusal>;

    /// Ends the session that a refresh token belongs to.
    async fn logout(&self, refresh_token: &str) -> Result<(), Refusal>;

    /// Checks that a user with a valid token may still use the application. The `/verify-session`
    /// and `/me` routes call this. The default accepts every user.
    async fn check_session(&self, user: &Principal) -> Result<(), Refusal> {
        let _ = user;
        Ok(())
    }
}

#[async_trait]
impl TokenBackend for OAuthClient {
    async fn login(&self, email: &str, password: &str) -> Result<Tokens, Refusal> {
        Ok(self.password(email, password).await?)
    }

    async fn refresh(&self, refresh_token: &str) -> Result<Tokens, Refusal> {
        Ok(Self::refresh(self, refresh_token).await?)
    }

    async fn logout(&self, refresh_token: &str) -> Result<(), Refusal> {
        Ok(Self::logout(self, refresh_token).await?)
    }
}

/// Ends the session of tokens that will not be handed out. A failure is only logged.
pub async fn end_refused_session(backend: &dyn TokenBackend, tokens: &Tokens) {
    if let Some(refresh_token) = tokens.refresh_token()
        && let Err(error) = backend.logout(refresh_token).await
    {
        tracing::warn!(%error, "the session of a refused login could not be ended");
    }
}
