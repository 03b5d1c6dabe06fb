use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use axum::body::{Body, to_bytes};
use axum::http::header::CACHE_CONTROL;
use axum::routing::{MethodRouter, post};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Map, Value};
use tower_keycloak_core::internal::{
    Certainty, Loss, TokenKind, is_signed_like_id_tokens, owned, realm_of, verified_claims,
};
use tower_keycloak_core::revocation::{Revocation, RevocationList};
use tower_keycloak_core::{Cause, ConfigError, Refusal, Validator};

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
const MAX_BODY_BYTES: usize = 64 * 1024;

/// The endpoint that Keycloak calls when a session ends (OpenID Connect Back-Channel Logout 1.0).
///
/// It verifies the logout token and adds the session to the validator's revocation list, so that
/// the session's access tokens are refused before they expire.
///
/// Keycloak notifies only the clients that took part in a session. So set the *Backchannel logout
/// URL* on each client that obtains tokens, and name those clients with [`clients`](Self::clients).
///
/// Requires the `revocation` feature.
///
/// ```
/// use axum::Router;
/// use tower_keycloak::Validator;
/// use tower_keycloak::revocation::{BackchannelLogout, RevocationList};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let validator = Validator::new(&config.revocations(RevocationList::new()))?;
/// let endpoint = BackchannelLogout::new(&validator)?.clients(["orders-web"]);
/// let app: Router = Router::new().route("/backchannel-logout", endpoint.route());
/// # Ok(()) }
/// ```
#[doc(alias = "single logout", alias = "SLO", alias = "logout_token")]
#[derive(Debug, Clone)]
#[must_use]
pub struct BackchannelLogout {
    validator: Validator,
    list: RevocationList,
    clients: Vec<String>,
}

#[derive(Deserialize)]
struct LogoutClaims {
    iat: u32,
    aud: Audience,
    #[serde(rename = "jti")]
    _jti: String,
    events: Map<String, Value>,
    sid: Option<String>,
    sub: Option<String>,
    nonce: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Audience {
    One(String),
    Several(Vec<String>),
}

impl BackchannelLogout {
    /// Creates an endpoint that accepts logout tokens for the validator's own client.
    ///
    /// # Errors
    ///
    /// Fails if the validator's configuration has no revocation list.
    pub fn new(validator: &Validator) -> Result<Self, ConfigError> {
        let realm = realm_of(validator);
        Ok(Self {
            validator: validator.clone(),
            list: crate::list_of(realm)?,
            clients: realm.client_id.iter().cloned().collect(),
        })
    }

    /// Sets the other clients whose logout tokens are accepted, such as a single-page
    /// application's. The validator's own client is always accepted.
    pub fn clients(mut self, client_ids: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.clients = owned(client_ids);
        self.clients
            .extend(realm_of(&self.validator).client_id.clone());
        self
    }

    /// Returns the `POST` route. Mount it outside the auth layer, since Keycloak sends no access
    /// token: the signed logout token is the credential.
    pub fn route<S: Clone + Send + Sync + 'static>(self) -> MethodRouter<S> {
        let this = Arc::new(self);
        post(async move |body: Body| ([(CACHE_CONTROL, "no-store")], this.receive(body).await))
    }

    async fn receive(&self, body: Body) -> Result<(), Refusal> {
        let form = to_bytes(body, MAX_BODY_BYTES)
            .await
            .map_err(|_| Refusal::new(Cause::BodyTooLarge))?;
        let token = form_urlencoded::parse(&form).find(|(name, _)| name == "logout_token");
        let (_, token) = token.ok_or_else(|| invalid("the form has no `logout_token`"))?;
        let verified =
            verified_claims(&self.validator, &token, TokenKind::Logout, &self.clients).await;
        let claims = verified.map_err(|refusal| match refusal.status().is_server_error() {
            true => refusal,
            false => invalid(&refusal.to_string()),
        })?;
        let claims = serde_json::from_str::<LogoutClaims>(&claims)
            .ok()
            .filter(|claims| {
                claims
                    .events
                    .get(LOGOUT_EVENT)
                    .is_some_and(Value::is_object)
            })
            .ok_or_else(|| invalid("`jti` or the logout event is missing"))?;

        let issuer = realm_of(&self.validator).issuer.as_str();
        let told = match claims.aud {
            Audience::One(client) => vec![client],
            Audience::Several(clients) => clients,
        };
        let revocations = match [&claims.sid, &claims.sub]
            .map(|id| id.as_deref().filter(|id| !id.is_empty()))
        {
            _ if claims.nonce.is_some() => return Err(invalid("it has a `nonce`")),
            // The session goes on if only this client's consent was withdrawn.
            [Some(sid), _] => (told.iter())
                .map(|client| Revocation::client_session(issuer, sid, client))
                .map(|own| own.with_certainty(Certainty::LogoutToken))
                .chain([Revocation::session(issuer, sid).with_certainty(Certainty::ProbablyEnded)])
                .collect(),
            // Keycloak leaves `sid` out unless the client asks for it, and may mean one session.
            [None, Some(subject)] => {
                let some_session = Certainty::Changed(Loss::Nothing);
                vec![Revocation::subject(issuer, subject).with_certainty(some_session)]
            }
            [None, None] => return Err(invalid("it has neither `sid` nor `sub`")),
        };
        // Use the token's own time, so that replaying it cannot revoke a later login.
        let time = UNIX_EPOCH + Duration::from_secs(claims.iat.into());
        // Back-Channel Logout, section 2.6, step 3. The realm did sign it, and an administrator may
        // have changed the algorithm, so Keycloak is asked about the tokens that it names.
        let realm = realm_of(&self.validator);
        let is_ours = realm
            .client_id
            .as_ref()
            .is_some_and(|own| told.contains(own));
        let is_refused = is_ours && !is_signed_like_id_tokens(&self.validator, &token);
        for revocation in revocations {
            self.list.revoke(match is_refused {
                true => revocation
                    .at(time)
                    .with_certainty(Certainty::MayHaveChanged(Loss::Nothing)),
                false => revocation.at(time),
            });
        }
        realm.flush_revocations().await;
        if is_refused {
            return Err(invalid("its algorithm is not that of our ID tokens"));
        }
        Ok(())
    }
}

fn invalid(detail: &str) -> Refusal {
    Refusal::new(Cause::BadRequest)
        .with_message("Invalid logout token")
        .with_detail(format!("logout token: {detail}"))
}
