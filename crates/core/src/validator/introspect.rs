//! Validation by asking Keycloak (RFC 7662).

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use moka::future::Cache;
use tokio::sync::Semaphore;
use tower_keycloak_roles::internal::{Claim, ClaimSet};

use super::Parts;
use super::cache::{Fingerprint, fingerprint};
use super::rules::shown;
use crate::config::Setting;
use crate::jose::{Claims, Jws};
use crate::realm::Realm;
use crate::refusal::Excerpt;
use crate::{Cause, Config, ConfigError, Principal, Refusal};

const MAX_CALLS_IN_FLIGHT: usize = 1024;
/// moka's own records, and the text of a refusal.
const ANSWER_OVERHEAD_BYTES: usize = 1024;

pub(super) struct Introspector {
    calls: Semaphore,
    answers: Cache<Fingerprint, Answer>,
    answer_lifetime: Duration,
}

#[derive(Clone)]
struct Answer {
    verdict: Result<Principal, Refusal>,
    asked_at: Duration,
}

impl Introspector {
    pub(super) fn new(config: &Config, realm: &Realm) -> Result<Self, ConfigError> {
        if realm.client_id.is_none() {
            return Err(Setting::CLIENT_ID.error("is missing; introspection needs it"));
        }
        if realm.client_secret.is_none() {
            return Err(Setting::CLIENT_SECRET.error("is missing; introspection needs it"));
        }
        let answers = Cache::builder()
            .max_capacity(config.cache_bytes)
            .time_to_live(config.introspection_ttl)
            .weigher(|_, answer: &Answer| {
                let principal = answer.verdict.as_ref().map_or(0, Principal::heap_size);
                u32::try_from(ANSWER_OVERHEAD_BYTES + principal).unwrap_or(u32::MAX)
            });
        Ok(Self {
            calls: Semaphore::new(MAX_CALLS_IN_FLIGHT),
            answers: answers.build(),
            answer_lifetime: config.introspection_ttl,
        })
    }

    pub(super) async fn validate(&self, parts: &Parts, token: &[u8]) -> Result<Principal, Refusal> {
        let payload = Jws::split(token)?.payload()?;
        let unverified = Claims::parse(&payload)?;
        parts.rules.screen(&unverified)?;
        if self.answer_lifetime.is_zero() {
            return self.ask(parts, token, &unverified).await;
        }

        let (key, now) = (fingerprint(token), parts.realm.clock.now());
        let load = || async {
            match self.ask(parts, token, &unverified).await {
                Err(no_verdict) if no_verdict.status().is_server_error() => Err(no_verdict),
                verdict => Ok(Answer {
                    verdict,
                    asked_at: now,
                }),
            }
        };
        // moka expires entries by its own clock, and counts from the reply; ours has the last word.
        let is_stale = |answer: Answer| answer.asked_at + self.answer_lifetime <= now;
        if self.answers.get(&key).await.is_some_and(is_stale) {
            self.answers.invalidate(&key).await;
        }
        let answer = self.answers.try_get_with(key, load()).await;
        answer.map_err(Arc::unwrap_or_clone)?.verdict
    }

    async fn ask(
        &self,
        parts: &Parts,
        token: &[u8],
        unverified: &Claims<'_>,
    ) -> Result<Principal, Refusal> {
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
                parts.rules.admit(&claims)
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
    if realm.backend != realm.issuer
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
    if unverified.has_audience(|audience| audience == client) {
        return Cause::Inactive.because("Keycloak calls the token inactive");
    }
    Cause::Inactive.because(format!(
        "Keycloak calls the token inactive, and its `aud` ({}) lacks our client {client:?}, which \
         Keycloak 26.7 demands; add an audience mapper to the client that obtains the token",
        shown(unverified, "aud"),
    ))
}
