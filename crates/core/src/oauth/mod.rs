//! Obtains, refreshes, exchanges and revokes tokens.

mod error;
pub(crate) mod error_reply;
mod service_account;
mod tokens;
mod userinfo;

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use tower_keycloak_claims::ClaimSet;
use tower_keycloak_roles::internal::owned;

pub use error::{GrantError, GrantErrorKind};
pub use service_account::ServiceAccount;
pub use tokens::Tokens;
pub use userinfo::UserInfo;

use self::error_reply::OAuthError;
use crate::config::Setting;
use crate::jose::with_unverified_claims;
use crate::realm::Realm;
use crate::revocations::{Certainty, Revocation};
use crate::{Config, ConfigError};

const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";

/// An OAuth 2.0 client for a realm's token, logout, revocation and userinfo endpoints.
///
/// It calls as the configured client, which is confidential if it has a secret or another
/// credential, and public otherwise. No call is retried, since Keycloak can end a session when a
/// code or a refresh token is used twice.
///
/// ```
/// use tower_keycloak::oauth::{GrantErrorKind, OAuthClient};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let client = OAuthClient::new(&config)?;
/// assert!(client.client_credentials().await?.refresh_token().is_none());
///
/// let refused = client.password("alice", "a guess").await.unwrap_err();
/// assert_eq!(refused.kind(), GrantErrorKind::WrongCredentials);
/// # Ok(()) }
/// ```
#[doc(alias = "OAuth2", alias = "OIDC", alias = "token endpoint")]
#[derive(Debug, Clone)]
pub struct OAuthClient {
    realm: Arc<Realm>,
    scope: Option<Arc<str>>,
}

impl OAuthClient {
    /// Creates a client, without calling Keycloak.
    ///
    /// # Errors
    ///
    /// Fails if the settings are invalid, have no client id, or name a provider other than
    /// Keycloak.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        Self::of_realm(Realm::new(config)?)
    }

    #[doc(hidden)]
    pub fn of_realm(realm: Realm) -> Result<Self, ConfigError> {
        realm.provider.require_keycloak()?;
        if realm.client_id.is_none() {
            return Err(Setting::CLIENT_ID.error("is missing; obtaining tokens needs it"));
        }
        Ok(Self {
            realm: Arc::new(realm),
            scope: None,
        })
    }

    /// Requests exactly these scopes, so include `openid` if you need it.
    ///
    /// By default the password grant requests `openid`, which gives an ID token and allows
    /// userinfo, and the other grants request none.
    #[must_use]
    pub fn scopes(mut self, scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.scope = Some(owned(scopes).join(" ").trim().into());
        self
    }

    /// Logs a user in with the password grant, by user name or e-mail address. The client needs
    /// *Direct access grants* on.
    #[doc(alias = "direct access grant", alias = "ROPC")]
    pub async fn password(&self, username: &str, password: &str) -> Result<Tokens, GrantError> {
        // Keycloak does not trim, and no user name has spaces around it.
        let form = [("username", username.trim()), ("password", password)];
        self.grant("password", &form, self.login_scope()).await
    }

    /// Trades a refresh token for new tokens. Keep the new refresh token, since the realm may
    /// accept each one only once.
    pub async fn refresh(&self, refresh_token: &str) -> Result<Tokens, GrantError> {
        self.grant("refresh_token", &[("refresh_token", refresh_token)], "")
            .await
    }

    /// Gets a token for the client's service account, with the client credentials grant. Prefer
    /// [`ServiceAccount`], which also caches and renews it.
    pub async fn client_credentials(&self) -> Result<Tokens, GrantError> {
        self.grant(
            "client_credentials",
            &[],
            self.scope.as_deref().unwrap_or_default(),
        )
        .await
    }

    /// Redeems the authorization code of a browser login, with its PKCE verifier.
    ///
    /// This checks neither `state` nor the ID token. `BrowserLogin`, of the `login` feature, does
    /// the whole flow.
    pub async fn authorization_code(
        &self,
        code: &str,
        redirect_uri: &str,
        verifier: &str,
    ) -> Result<Tokens, GrantError> {
        let form = [
            ("code", code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", verifier),
        ];
        self.grant("authorization_code", &form, "").await
    }

    /// Exchanges a user's access token for one that is issued to this service's client (RFC 8693),
    /// to call another service as that user.
    ///
    /// The user's token must have this client in `aud`, and the client needs *Standard token
    /// exchange* on. `audience` narrows the new token to one API.
    #[doc(alias = "token exchange", alias = "on behalf of")]
    pub async fn exchange(
        &self,
        access_token: &str,
        audience: Option<&str>,
    ) -> Result<Tokens, GrantError> {
        let mut form = vec![
            ("subject_token", access_token),
            ("subject_token_type", ACCESS_TOKEN_TYPE),
        ];
        form.extend(audience.map(|audience| ("audience", audience)));
        let scope = self.scope.as_deref().unwrap_or_default();
        self.grant(
            "urn:ietf:params:oauth:grant-type:token-exchange",
            &form,
            scope,
        )
        .await
    }

    /// Ends the whole Keycloak session that the refresh token belongs to, and adds it to the
    /// revocation list if there is one. Ending a session twice is not an error.
    pub async fn logout(&self, refresh_token: &str) -> Result<(), GrantError> {
        self.post(&["logout"], &[("refresh_token", refresh_token)])
            .await?;
        // Keycloak has just accepted the token, so its claims are genuine.
        with_unverified_claims(refresh_token.as_bytes(), |claims| {
            self.realm.note_logout(&claims.text("sid")?, Duration::ZERO);
            Some(())
        });
        self.realm.flush_revocations().await;
        Ok(())
    }

    /// Revokes a token (RFC 7009), and adds it to the revocation list if there is one. Revoking a
    /// refresh token ends this client's part of the session, and leaves other clients logged in.
    pub async fn revoke(&self, token: &str) -> Result<(), GrantError> {
        // Keycloak reports a token that it cannot read in the body of a 200.
        let body = self.post(&["revoke"], &[("token", token)]).await?;
        if let Ok(oauth_error) = serde_json::from_slice(&body) {
            return Err(GrantError::from_oauth_error(&oauth_error, &self.realm));
        }
        self.note_ended(token, |issuer, claims| match &*claims.text("typ")? {
            "Refresh" | "Offline" => Some(Revocation::client_session(
                issuer,
                &claims.text("sid")?,
                &claims.text("azp")?,
            )),
            _ => Some(Revocation::token(issuer, &claims.text("jti")?)),
        });
        self.realm.flush_revocations().await;
        Ok(())
    }

    /// Keycloak has just accepted the token, so its claims are genuine.
    fn note_ended(
        &self,
        token: &str,
        revocation: impl FnOnce(&str, &ClaimSet<'_>) -> Option<Revocation>,
    ) {
        if let Some(list) = &self.realm.revocations
            && let Some(ended) = with_unverified_claims(token.as_bytes(), |claims| {
                revocation(self.realm.issuer.as_str(), claims)
            })
        {
            list.revoke(ended.with_certainty(Certainty::Ended));
        }
    }

    /// Hands Keycloak the parameters of a browser login, and gives the `request_uri` that stands
    /// for them (RFC 9126).
    #[doc(hidden)]
    pub async fn push_authorization(&self, form: &[(&str, &str)]) -> Result<String, GrantError> {
        #[derive(Deserialize)]
        struct Pushed {
            request_uri: String,
        }
        let pushed: Pushed = parse(&self.post(&["ext", "par", "request"], form).await?)?;
        Ok(pushed.request_uri)
    }

    fn login_scope(&self) -> &str {
        self.scope.as_deref().unwrap_or("openid")
    }

    async fn grant(
        &self,
        kind: &str,
        form: &[(&str, &str)],
        scope: &str,
    ) -> Result<Tokens, GrantError> {
        let mut form = [&[("grant_type", kind)], form].concat();
        // An empty `scope=` is an error, unlike none.
        form.extend((!scope.is_empty()).then_some(("scope", scope)));
        parse(&self.post(&["token"], &form).await?)
    }

    async fn post(&self, endpoint: &[&str], form: &[(&str, &str)]) -> Result<Vec<u8>, GrantError> {
        let carries_token =
            |name: &str| ["token", "refresh_token", "subject_token"].contains(&name);
        let token = form.iter().find(|(name, _)| carries_token(name));
        let realm = token.map_or(&*self.realm, |(_, token)| self.realm.for_token(token));
        let reply = realm.post_form(endpoint, form).await?;
        // A proxy's HTML page with status 200 does not confirm that Keycloak acted.
        let is_ours = reply.body.is_empty() || reply.body.starts_with(b"{");
        if reply.status.is_success() && is_ours {
            return Ok(reply.body);
        }
        Err(GrantError::from_reply(&reply, realm))
    }
}

/// The parser's message is left out: it may quote a token.
fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, GrantError> {
    serde_json::from_slice(body).map_err(|_| {
        GrantErrorKind::Unavailable.because("Keycloak's reply is not the JSON that we expect")
    })
}
