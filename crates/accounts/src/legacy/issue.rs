//! Issues tokens while Keycloak is switched off.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tower_keycloak_core::internal::{Realm, SourceView, hs256_payload};
use tower_keycloak_core::oauth::Tokens;
use tower_keycloak_core::revocation::Revocation;
use tower_keycloak_core::{Cause, Principal, Refusal};
use uuid::Uuid;

use super::{ISSUER, Legacy};
use crate::{Account, Result};

const ACCESS_LIFETIME: Duration = Duration::from_secs(900);
const MAX_SESSION_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// The claims of the access and refresh tokens. This is a stored format, since clients hold them.
#[derive(Clone, Serialize, Deserialize)]
struct Claims {
    #[serde(rename = "userId")]
    user_id: String,
    sid: String,
    iat: u64,
    exp: u64,
}

impl Legacy {
    pub(crate) fn log_in(&self, account: &Account, realm: &Realm) -> Tokens {
        // No session may outlive the revocation of its user.
        let remembered = realm
            .revocations
            .clone()
            .map(|list| SourceView(list).max_token_lifetime());
        let lifetime = remembered
            .unwrap_or(Duration::MAX)
            .min(MAX_SESSION_LIFETIME);
        let now = self.issuer.now();
        self.issue(&Claims {
            user_id: account
                .legacy_id
                .clone()
                .unwrap_or_else(|| account.id.to_string()),
            sid: Uuid::new_v4().to_string(),
            iat: now.as_secs(),
            exp: (now + lifetime).as_secs(),
        })
    }

    /// Returns new tokens, and the principal to check before handing them out. That principal has
    /// the time of the login, so a later revocation covers it.
    pub(crate) fn refresh(&self, refresh_token: &str) -> Result<(Tokens, Principal)> {
        let session = self.session_of(refresh_token)?;
        let mut claims = json!(session);
        claims["sub"] = session.user_id.as_str().into();
        Ok((
            self.issue(&session),
            self.issuer.dangerous_principal(&claims.to_string())?,
        ))
    }

    pub(crate) fn log_out(&self, refresh_token: &str, realm: &Realm) -> Result<()> {
        let revocation = Revocation::session(ISSUER, &self.session_of(refresh_token)?.sid)
            .lasting(MAX_SESSION_LIFETIME);
        realm
            .revocations
            .iter()
            .for_each(|list| list.revoke(revocation.clone()));
        Ok(())
    }

    fn session_of(&self, refresh_token: &str) -> Result<Claims> {
        let payload = hs256_payload(refresh_token.as_bytes(), &self.refresh_key()).ok();
        let session = payload.and_then(|payload| serde_json::from_str::<Claims>(&payload).ok());
        session
            .filter(|session| self.issuer.now().as_secs() < session.exp)
            .ok_or(Refusal::new(Cause::InvalidGrant))
    }

    fn issue(&self, session: &Claims) -> Tokens {
        let now = self.issuer.now();
        let access = Claims {
            iat: now.as_secs(),
            exp: session.exp.min((now + ACCESS_LIFETIME).as_secs()),
            ..session.clone()
        };
        let lifetime = Duration::from_secs(access.exp.saturating_sub(access.iat));
        Tokens::new(
            &sign(&self.key, &access),
            Some(&sign(&self.refresh_key(), session)),
            lifetime,
        )
    }

    /// Derives a second key, so that nothing which knows the secret takes a refresh token for an
    /// access token.
    fn refresh_key(&self) -> hmac::Key {
        hmac::Key::new(
            hmac::HMAC_SHA256,
            hmac::sign(&self.key, b"refresh tokens, format 1").as_ref(),
        )
    }
}

fn sign(key: &hmac::Key, claims: &Claims) -> String {
    let [header, payload] = [json!({"alg": "HS256", "typ": "JWT"}), json!(claims)]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = format!("{header}.{payload}");
    format!(
        "{signed}.{}",
        URL_SAFE_NO_PAD.encode(hmac::sign(key, signed.as_bytes()))
    )
}
