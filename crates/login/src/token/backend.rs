use async_trait::async_trait;
use tower_keycloak_core::oauth::{OAuthClient, Tokens};
use tower_keycloak_core::{Principal, Refusal};

/// Where [`TokenRoutes`](crate::TokenRoutes) get their tokens. [`OAuthClient`] is the usual one.
#[async_trait]
pub trait TokenBackend: Send + Sync + 'static {
    /// Tokens for a password.
    async fn login(&self, email: &str, password: &str) -> Result<Tokens, Refusal>;

    /// Tokens for a refresh token.
    async fn refresh(&self, refresh_token: &str) -> Result<Tokens, Refusal>;

    /// Ends a refresh token's session.
    async fn logout(&self, refresh_token: &str) -> Result<(), Refusal>;

    /// Refuses a user whose token is good, but who may not stay. `/verify-session` and `/me` ask
    /// this. By default everyone stays.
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

/// For tokens that will not be handed out.
pub async fn end_refused_session(backend: &dyn TokenBackend, tokens: &Tokens) {
    if let Some(refresh_token) = tokens.refresh_token()
        && let Err(error) = backend.logout(refresh_token).await
    {
        tracing::warn!(%error, "the session of a refused login could not be ended");
    }
}
