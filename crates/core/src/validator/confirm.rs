//! Has Keycloak confirm a token whose signature is good, and keeps the answer in the cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::cache::{Answered, Fingerprint, Owner, Validated, Verified, fingerprint};
use super::hidden_claims::{has_unknown_claims, restored};
use super::introspect::{Answer, Introspector};
use super::signed::Signed;
use crate::jose::{Claims, Jws, Key};
use crate::principal::{Asked, SignedBytes, revoked};
use crate::revocations::{Check, Gap, Need, Urgency};
use crate::{Cause, Principal, Refusal};

/// After a failed confirmation in the background, the token's next one waits this long.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// An error about one token may come from a transient fault, so it is cached only briefly.
const REJECTION_LASTS: Duration = Duration::from_secs(1);

/// A token that needs introspection.
pub(super) struct Question {
    pub(super) key: Arc<Key>,
    /// An answer to an earlier call does not count.
    pub(super) since: Asked,
    pub(super) without_answer: WithoutAnswer,
}

pub(super) enum WithoutAnswer {
    /// With the check that the revocation list asked for, if any.
    Fails(Option<Check>),
    /// In an outage, this principal serves.
    Grace(Principal),
    /// The earlier result applies, so the call is optional and stays within the budget.
    Stays(Validated, Urgency),
}

impl Question {
    pub(super) fn required(key: &Arc<Key>, check: Option<Check>) -> Self {
        Self {
            key: key.clone(),
            since: Asked {
                time: Duration::ZERO,
                moment: check.map_or(Duration::ZERO, |check| check.since),
            },
            without_answer: WithoutAnswer::Fails(check),
        }
    }
}

impl Signed {
    pub(super) async fn answer(self: &Arc<Self>, token: &[u8], question: Question) -> Validated {
        let Some(introspector) = &self.introspector else {
            return self.unasked(question.without_answer);
        };
        let is_under_way = self.caches.calls.is_under_way(&self.call_key(token));
        let call = self.confirm(token, &question.key, question.since);
        let entry = match (question.without_answer, &introspector.optional) {
            (WithoutAnswer::Stays(result, urgency), Some(optional)) => {
                match optional.run(urgency, is_under_way, call).await {
                    Some(entry) => entry?,
                    None => return result,
                }
            }
            (WithoutAnswer::Fails(Some(check)), Some(optional)) => {
                if !is_under_way {
                    optional.list.spend(Urgency::Required);
                }
                call.await.map_err(|failure| match check.need {
                    Need::PresumedRevoked { by } if failure.cause() != Cause::Overloaded => {
                        revoked(by)
                    }
                    _ => failure,
                })?
            }
            (WithoutAnswer::Grace(earlier), _) => match call.await {
                Err(failure)
                    if [Cause::Unavailable, Cause::Overloaded].contains(&failure.cause()) =>
                {
                    return Ok(earlier);
                }
                entry => entry?,
            },
            _ => call.await?,
        };
        entry.result.clone()
    }

    /// Local mode without a client secret.
    fn unasked(&self, without_answer: WithoutAnswer) -> Validated {
        match without_answer {
            WithoutAnswer::Grace(principal) => Ok(principal),
            WithoutAnswer::Fails(check) => {
                let refusal = check.and_then(Check::unanswerable);
                Err(refusal.unwrap_or_else(|| Refusal::new(Cause::Revoked)))
            }
            WithoutAnswer::Stays(result, _) => {
                if let Some(list) = &self.shared.rules.context.revocations {
                    list.note_gap(&Gap::NoSecret, Duration::ZERO);
                }
                result
            }
        }
    }

    /// Compares a token that no change has touched with Keycloak's answer about it.
    pub(super) async fn probe(&self, token: &[u8], principal: &Principal) {
        let client = principal.client_id().unwrap_or_default();
        if let Some(introspector) = &self.introspector
            && let Some(optional) = &introspector.optional
            && {
                optional
                    .list
                    .mappers()
                    .begin_probe(client, optional.list.now())
            }
            && let Some(Answer::Active(answer)) = optional.probe(introspector.ask(token)).await
        {
            drop(restored(principal, &answer, &optional.list));
            // Otherwise each of this token's requests would ask again.
            if !has_unknown_claims(principal, &optional.list) {
                optional.list.mappers().end_probe(client);
            }
        }
    }

    pub(super) fn confirm_in_background(self: &Arc<Self>, token: &[u8], entry: &Verified) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && let Some(answered) = &entry.answered
            && !answered.is_being_confirmed.swap(true, Ordering::Relaxed)
        {
            let (this, token) = (self.clone(), token.to_vec());
            let (key, answered) = (entry.key.clone(), answered.clone());
            runtime.spawn(async move {
                let outcome = this.confirm(&token, &key, Asked::default()).await;
                drop((this, token));
                // An answer replaces the entry, so only a failure leaves the flag to reset.
                if let Err(failure) = outcome {
                    tracing::warn!(detail = failure.detail(), "a token could not be confirmed");
                    tokio::time::sleep(RETRY_INTERVAL).await;
                    answered.is_being_confirmed.store(false, Ordering::Relaxed);
                }
            });
        }
    }

    fn call_key(&self, token: &[u8]) -> (Owner, Fingerprint) {
        (self.owner, fingerprint(token).0)
    }

    /// Introspects the token, and returns its new cache entry. An error means that Keycloak gave no
    /// answer.
    async fn confirm(
        self: &Arc<Self>,
        token: &[u8],
        key: &Arc<Key>,
        since: Asked,
    ) -> Result<Arc<Verified>, Refusal> {
        let call = || {
            let (this, token, key) = (self.clone(), token.to_vec(), key.clone());
            async move { this.ask(&token, key).await }
        };
        let is_recent = |outcome: &Result<Arc<Verified>, Refusal>| {
            (outcome.as_ref().ok()).is_none_or(|entry| entry.asked().is_since(since))
        };
        (self.caches.calls)
            .run_recent(self.call_key(token), is_recent, call)
            .await
    }

    async fn ask(&self, token: &[u8], key: Arc<Key>) -> Result<Arc<Verified>, Refusal> {
        let introspector = self.introspector.as_ref();
        let introspector = introspector.ok_or_else(|| Refusal::new(Cause::Misconfigured))?;
        let (rules, asked) = (&self.shared.rules, self.shared.rules.context.asking());
        let answer = match self.watching_for_outage(introspector, token).await {
            Err(failure) if failure.status().is_server_error() => return Err(failure),
            answer => answer.unwrap_or_else(Answer::Inactive),
        };

        let jws = Jws::split(token)?;
        let (fingerprint, seal_key) = fingerprint(jws.encoded_signature);
        let sealed = self.shared.sealed(&jws, &seal_key);
        let signed = SignedBytes::of(&jws, sealed.as_ref());
        // A lightweight token gives no principal from its own claims.
        let own = (rules.admit(&Claims::parse(&jws.payload()?)?, None, sealed.clone())).ok();
        let mut fresh_until = Duration::MAX;
        let result = match answer {
            Answer::Active(answer) => {
                if let Some(staleness) = &self.hybrid {
                    fresh_until = asked.time + staleness.limit / 2;
                }
                self.with_hidden_claims(own.as_ref(), answer)
                    .and_then(|claims| rules.admit(&Claims::parse(&claims)?, Some(asked), sealed))
            }
            Answer::NotForUs(_) if let Some(own) = self.passes_unconfirmed(own.as_ref()) => Ok(own),
            Answer::Inactive(refusal) | Answer::NotForUs(refusal) => {
                Err(match own.as_ref().and_then(|own| self.need_of(own)) {
                    Some(Need::PresumedRevoked { by }) => revoked(by).with_detail(format!(
                        "a revocation covers {by}, and {}",
                        refusal.detail().unwrap_or_default()
                    )),
                    _ => refusal,
                })
            }
            Answer::Rejected(refusal) | Answer::RealmClosed(refusal) => {
                fresh_until = self.shared.realm.clock.now() + REJECTION_LASTS;
                Err(Cause::Inactive.because(refusal.detail().unwrap_or_default()))
            }
        };
        let earlier = || self.caches.get(&fingerprint, &jws)?.principal().cloned();
        let answered = Answered {
            refused: result.is_err().then(|| own.or_else(earlier)).flatten(),
            asked,
            is_being_confirmed: AtomicBool::new(false),
        };
        let entry = Verified {
            signed,
            owner: self.owner,
            fresh_until,
            key,
            result,
            answered: Some(Arc::new(answered)),
        };
        self.caches.insert(fingerprint, entry.clone());
        Ok(Arc::new(entry))
    }

    async fn watching_for_outage(
        &self,
        introspector: &Introspector,
        token: &[u8],
    ) -> Result<Answer, Refusal> {
        let (answer, realm) = (introspector.ask(token).await, &self.shared.realm);
        let next_failure_by = realm.clock.now() + (realm.transport.timeout() + RETRY_INTERVAL) * 2;
        let until = match answer.as_ref().map_err(Refusal::cause) {
            Err(Cause::Unavailable) => next_failure_by.as_secs(),
            // Our own limit says nothing about Keycloak.
            Err(Cause::Overloaded) => return answer,
            _ => 0,
        };
        self.outage_until.store(until, Ordering::Relaxed);
        answer
    }

    /// Restores the claims that introspection hides. Hybrid mode needs none restored, since its
    /// principals have the answer's claims from the first request on.
    fn with_hidden_claims(
        &self,
        own: Option<&Principal>,
        answer: String,
    ) -> Result<String, Refusal> {
        match (own, &self.shared.rules.context.revocations, &self.hybrid) {
            (Some(own), Some(list), None) => Ok(restored(own, &answer, list)?.unwrap_or(answer)),
            _ => Ok(answer),
        }
    }

    /// Returns the token's own principal if Keycloak will not introspect it, and only optional
    /// checks are pending.
    fn passes_unconfirmed(&self, own: Option<&Principal>) -> Option<Principal> {
        let own =
            own.filter(|own| self.hybrid.is_none() && self.need_of(own) <= Some(Need::Optional))?;
        let client = own.client_id().unwrap_or_default().into();
        let list = self.shared.rules.context.revocations.as_ref()?;
        list.note_gap(&Gap::NoAudience { client }, own.time_left());
        Some(own.clone())
    }

    fn need_of(&self, own: &Principal) -> Option<Need> {
        match own.pending_check(self.shared.realm.clock.now()) {
            Ok(check) => check.map(|check| check.need),
            Err(_) => Some(Need::Required),
        }
    }
}
