//! Lends the admin client's token to the `keycloak` crate.

use async_trait::async_trait;
use keycloak::{KeycloakError, KeycloakTokenSupplier};
use url::Url;

use crate::{AdminClient, AdminError};

/// Supplies tokens to the `keycloak` crate. Pass this client and its
/// [`server_url`](AdminClient::server_url) to `KeycloakAdmin::new`.
///
/// Requires the `keycloak-crate` feature.
#[async_trait]
impl KeycloakTokenSupplier for AdminClient {
    async fn get(&self, url: &str) -> Result<String, KeycloakError> {
        let own = self.server_url();
        // Another server could use the token against ours.
        if !Url::parse(url).is_ok_and(|url| url.as_str().trim_end_matches('/') == own) {
            return Err(failure(AdminError::Misconfigured(format!(
                "this admin client's tokens are only for {own}; give `KeycloakAdmin` its `server_url()`"
            ))));
        }
        let tokens = self.shared.login.tokens().await.map_err(failure)?;
        Ok(tokens.access_token().into())
    }
}

/// That crate's error has no room for a cause of ours.
fn failure(error: AdminError) -> KeycloakError {
    KeycloakError::HttpFailure {
        status: if matches!(error, AdminError::InvalidToken) {
            401
        } else {
            503
        },
        body: None,
        text: error.to_string(),
    }
}
