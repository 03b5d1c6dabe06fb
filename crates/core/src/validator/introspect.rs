//! Asks Keycloak about a token (RFC 7662).

use std::sync::Arc;

use http::StatusCode;
use tokio::sync::Semaphore;
use tower_keycloak_roles::internal::{Claim, ClaimSet};

use super::Parts;
use super::cache::Verdict;
use super::rules::shown;
use crate::config::Setting;
use crate::jose::{Claims, Jws};
use crate::refusal::Excerpt;
use crate::{Cause, ConfigError, Refusal};

const MAX_CALLS_IN_FLIGHT: usize = 1024;

pub(super) struct Introspector {
    parts: Arc<Parts>,
    calls: Semaphore,
}

impl Introspector {
    pub(super) fn new(parts: Arc<Parts>) -> Result<Self, ConfigError> {
        parts.realm.require_keycloak()?;
        if parts.realm.client_id.is_none() {
            return Err(
                Setting::CLIENT_ID.error("is missing; the modes hybrid and introspect need it")
            );
        }
        if parts.realm.client_secret.is_none() {
            return Err(
                Setting::CLIENT_SECRET.error("is missing; the modes hybrid and introspect need it")
            );
        }
        let calls = Semaphore::new(MAX_CALLS_IN_FLIGHT);
        Ok(Self { parts, calls })
    }

    pub(super) async fn ask(&self, token: &[u8]) -> Verdict {
        let parts = &*self.parts;
        let payload = Jws::split(token)?.payload()?;
        let unverified = &Claims::parse(&payload)?;
        parts.rules.screen(unverified)?;

        let asked_at = parts.realm.clock.now();
        let _place = self.calls.try_acquire().map_err(|_| {
            Cause::Overloaded.because(format!(
                "{MAX_CALLS_IN_FLIGHT} introspections are already under way"
            ))
        })?;
        let token =
            str::from_utf8(token).map_err(|_| Cause::Malformed.because("the token is not text"))?;
        let form = [("token", token), ("token_type_hint", "access_token")];
        let reply = parts
            .realm
            .post_form(&["token", "introspect"], &form)
            .await?;
        check_status(reply.status)?;

        let answer = str::from_utf8(&reply.body).unwrap_or_default();
        match ClaimSet::parse(answer)
            .and_then(|set| set.get("active"))
            .map(Claim::json)
        {
            Some("true") => {
                // Keycloak calls ID tokens and bound tokens active, so its answer gets every check.
                let claims = Claims::parse(answer)?;
                parts.rules.screen(&claims)?;
                if unverified
                    .bound_key()
                    .is_some_and(|key| claims.bound_key() != Some(key))
                {
                    return Err(Cause::SenderBound.because(
                        "Keycloak's answer does not name the key that the token is bound to",
                    ));
                }
                parts.rules.admit(&claims, Some(asked_at))
            }
            Some("false") => Err(explain_inactive(parts, unverified).await),
            _ => Err(Cause::Unavailable.because("the introspection reply has no `active`")),
        }
    }
}

fn check_status(status: StatusCode) -> Result<(), Refusal> {
    let (cause, meaning) = match status {
        StatusCode::OK => return Ok(()),
        StatusCode::UNAUTHORIZED => (
            Cause::Misconfigured,
            "; check KEYCLOAK_CLIENT_ID and KEYCLOAK_CLIENT_SECRET",
        ),
        StatusCode::FORBIDDEN => (
            Cause::Misconfigured,
            "; our client must be confidential, and its realm enabled",
        ),
        StatusCode::NOT_FOUND => (
            Cause::Misconfigured,
            "; check the realm's name and the /auth prefix",
        ),
        _ => (Cause::Unavailable, ""),
    };
    Err(cause.because(format!("introspection answered {status}{meaning}")))
}

/// Keycloak gives no reason, and two mistakes in set-up make it call good tokens inactive.
async fn explain_inactive(parts: &Parts, unverified: &Claims<'_>) -> Refusal {
    let realm = &parts.realm;
    if realm.backend != realm.public
        && let Some(announced) = parts.keys.announced_issuer().await
        && announced != realm.issuer.as_str()
    {
        return Cause::Misconfigured.because(format!(
            "Keycloak calls the token inactive because its issuer, {}, is not the address that we \
             asked, where Keycloak calls itself {}; start Keycloak with --hostname set to its full public URL",
            realm.issuer,
            Excerpt(&announced),
        ));
    }
    let client = realm.client_id.as_deref().unwrap_or_default();
    if unverified.get("sub").is_none() && unverified.get("aud").is_none() {
        return Cause::Inactive.because(format!(
            "Keycloak calls the lightweight token inactive: its session has ended, or its client has no audience mapper for {client:?}"
        ));
    }
    if unverified.has_audience(|audience| audience == client) {
        return Cause::Inactive.because("Keycloak calls the token inactive");
    }
    Cause::Inactive.because(format!(
        "Keycloak calls the token inactive, and its `aud` ({}) lacks our client {client:?}, which \
         Keycloak 26.7 demands; add an audience mapper to the client that obtains the token",
        shown(unverified, "aud"),
    ))
}
