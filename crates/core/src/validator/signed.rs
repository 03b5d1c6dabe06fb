//! Validation by signature: local mode, and hybrid mode, which also has Keycloak confirm each token.
//!
//! A token is in one of these states, and each request takes the [`Step`] that follows from it.
//!
//! | State | A request |
//! | --- | --- |
//! | Not in the cache | Verifies the signature, after a fetch of the JWKS if need be |
//! | Good | Passes |
//! | Touched by a change that may be harmless | Asks Keycloak if the budget allows, and else passes |
//! | Touched by a logout or a removal | Waits for Keycloak, and fails without an answer |
//! | Hybrid, last confirmed over half of `max_staleness` ago | Passes, and asks in the background |
//! | Hybrid, last confirmed over `max_staleness` ago | Waits for Keycloak, and passes in an outage until the grace ends |
//! | Refused by Keycloak | Fails, until an event or time gives a reason to ask again |
//!
//! This file chooses the step, and `confirm` makes the calls to Keycloak.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Shared;
use super::cache::{Caches, Fingerprint, Owner, Validated, Verified, fingerprint};
use super::confirm::{Question, WithoutAnswer};
use super::hidden_claims::is_worth_a_probe;
use super::introspect::Introspector;
use super::optional::urgency;
use crate::jose::{Buffer, Claims, Jws};
use crate::principal::{Asked, Revalidate, SealKey, SignedBytes, revoked};
use crate::revocations::{Check, Need, Standing};
use crate::{Config, Principal, Refusal, Validation, observe};

pub(super) struct Signed {
    pub(super) shared: Arc<Shared>,
    pub(super) caches: Arc<Caches>,
    pub(super) owner: Owner,
    /// In local mode too if there is a secret, for the checks that the revocation list asks for.
    pub(super) introspector: Option<Introspector>,
    pub(super) hybrid: Option<Staleness>,
    /// Keycloak is assumed to be still down until this second.
    pub(super) outage_until: AtomicU64,
}

pub(super) struct Staleness {
    pub(super) limit: Duration,
    grace: Duration,
}

/// How far a token gets without waiting.
enum Step {
    Passed(Principal),
    NeedsKey,
    /// It passes, once we have learnt from it which claims Keycloak's answers leave out.
    NeedsProbe(Principal),
    NeedsAnswer(Question),
}

impl Signed {
    pub(super) fn new(
        config: &Config,
        shared: Arc<Shared>,
        introspector: Option<Introspector>,
    ) -> Self {
        Self {
            caches: shared.caches.clone(),
            shared,
            owner: Owner::new(),
            introspector,
            hybrid: (config.settings.validation == Validation::Hybrid).then_some(Staleness {
                limit: config.settings.max_staleness,
                grace: config.settings.outage_grace,
            }),
            outage_until: AtomicU64::new(0),
        }
    }

    /// `None` leaves what needs Keycloak to [`validate`](Self::validate), which counts the hit.
    pub(super) fn validate_now(
        self: &Arc<Self>,
        token: &[u8],
    ) -> Result<Option<Principal>, Refusal> {
        let jws = Jws::split(token)?;
        let (fingerprint, seal_key) = fingerprint(jws.encoded_signature);
        if let Some(principal) = self.passing(&fingerprint, &jws) {
            return Ok(Some(principal.for_holder(seal_key)));
        }
        let step = match self.cached(&fingerprint, &jws) {
            Some(entry) => match self.seen_before(token, entry) {
                Ok(Step::NeedsAnswer(_)) => return Ok(None),
                step => {
                    observe::cache_hit();
                    step?
                }
            },
            // In hybrid mode a new token always waits for Keycloak, so checking its signature here
            // would only be repeated.
            None if self.hybrid.is_some() => return Ok(None),
            None if !self.shared.realm.has_started() => return Ok(None),
            None => self.first_request(fingerprint, &seal_key, &jws)?,
        };
        Ok(match step {
            Step::Passed(principal) => Some(principal.for_holder(seal_key)),
            Step::NeedsKey | Step::NeedsProbe(_) | Step::NeedsAnswer(_) => None,
        })
    }

    pub(super) async fn validate(self: &Arc<Self>, token: &[u8]) -> Validated {
        let jws = Jws::split(token)?;
        let (fingerprint, seal_key) = fingerprint(jws.encoded_signature);
        if let Some(principal) = self.passing(&fingerprint, &jws) {
            return Ok(principal.for_holder(seal_key));
        }
        let principal = loop {
            let step = match self.cached(&fingerprint, &jws) {
                Some(entry) => {
                    observe::cache_hit();
                    self.seen_before(token, entry)?
                }
                None => self.first_request(fingerprint, &seal_key, &jws)?,
            };
            let principal = match step {
                Step::Passed(principal) => break principal,
                // This fails unless the key is known by the time it returns.
                Step::NeedsKey => {
                    self.shared.keys.signer(&jws).await?;
                    continue;
                }
                Step::NeedsProbe(principal) => {
                    self.probe(token, &principal).await;
                    principal
                }
                Step::NeedsAnswer(question) => self.answer(token, question).await?,
            };
            // It may have been revoked while we waited.
            principal.pending_check(self.shared.realm.clock.now())?;
            break principal;
        };
        Ok(principal.for_holder(seal_key))
    }

    /// A short cut for the state "Good".
    #[inline]
    fn passing(&self, fingerprint: &Fingerprint, jws: &Jws<'_>) -> Option<Principal> {
        let principal = self
            .caches
            .passing(fingerprint, jws, |owner| owner == self.owner);
        principal.inspect(|_| observe::cache_hit())
    }

    fn cached(&self, fingerprint: &Fingerprint, jws: &Jws<'_>) -> Option<Verified> {
        self.caches
            .get(fingerprint, jws)
            .filter(|entry| entry.owner == self.owner)
    }

    fn seen_before(self: &Arc<Self>, token: &[u8], entry: Verified) -> Result<Step, Refusal> {
        let now = self.shared.realm.clock.now();
        let principal = match &entry.result {
            Ok(principal) => principal.clone(),
            Err(refusal) => return self.refused_before(&entry, refusal, now),
        };
        let check = principal.pending_check(now)?;
        let is_stale = now >= entry.fresh_until;
        if check.is_none() && !is_stale {
            return Ok(Step::Passed(principal));
        }
        let is_optional = |check: Check| check.need == Need::Optional;
        if let Some(staleness) = &self.hybrid
            && is_stale
            && check.is_none_or(is_optional)
        {
            let age = now.saturating_sub(entry.asked().time);
            let is_in_grace = age < staleness.limit + staleness.grace;
            let is_known_outage = now.as_secs() < self.outage_until.load(Ordering::Relaxed);
            if age >= staleness.limit && !(is_in_grace && is_known_outage) {
                return Ok(Step::NeedsAnswer(Question {
                    key: entry.key.clone(),
                    since: Asked {
                        time: now.saturating_sub(staleness.limit),
                        moment: check.map_or(Duration::ZERO, |check| check.since),
                    },
                    without_answer: match is_in_grace {
                        true => WithoutAnswer::Grace(principal),
                        false => WithoutAnswer::Fails(None),
                    },
                }));
            }
            self.confirm_in_background(token, &entry);
        }
        // Keycloak has been asked since the event, and would not introspect this token.
        let is_spent = |check: &Check| is_optional(*check) && check.since <= entry.asked().moment;
        Ok(match check.filter(|check| !is_spent(check)) {
            Some(check) => needs(check, &entry, &principal),
            None => Step::Passed(principal),
        })
    }

    fn refused_before(
        &self,
        entry: &Verified,
        refusal: &Refusal,
        now: Duration,
    ) -> Result<Step, Refusal> {
        if now >= entry.fresh_until {
            return Ok(Step::NeedsAnswer(Question::required(&entry.key, None)));
        }
        let (Some(principal), Some(list)) =
            (entry.refused(), &self.shared.rules.context.revocations)
        else {
            return Err(refusal.clone());
        };
        match list.standing_after(principal, entry.asked().moment) {
            // The change may have made it valid again. If we cannot find out, it stays refused.
            Standing::NeedsCheck(check) if check.since > entry.asked().moment => {
                let need = Need::Optional;
                Ok(needs(Check { need, ..check }, entry, principal))
            }
            Standing::Revoked { by } => Err(revoked(by)),
            Standing::Good | Standing::NeedsCheck(_) => Err(refusal.clone()),
        }
    }

    // Its buffers would make the stack frame of every hit larger.
    #[inline(never)]
    fn first_request(
        &self,
        fingerprint: Fingerprint,
        seal_key: &SealKey,
        jws: &Jws<'_>,
    ) -> Result<Step, Refusal> {
        let Shared {
            rules, keys, realm, ..
        } = &*self.shared;
        keys.keep_refreshing();
        let mut buffer = Buffer::new();
        let claims = Claims::parse(jws.payload_in(&mut buffer)?)?;
        rules.screen(&claims)?;
        let Some(key) = keys.signer_now(jws)? else {
            return Ok(Step::NeedsKey);
        };
        observe::signature_checked();
        if self.hybrid.is_some() {
            // A lightweight token has the rest of its claims in Keycloak's answer.
            let check = match claims.get("sub") {
                Some(_) => (rules.admit(&claims, None, None)?).pending_check(realm.clock.now())?,
                None => None,
            };
            return Ok(Step::NeedsAnswer(Question::required(&key, check)));
        }
        let sealed = self.shared.sealed(jws, seal_key);
        let signed = SignedBytes::of(jws, sealed.as_ref());
        let principal = rules.admit(&claims, None, sealed)?;
        let check = principal.pending_check(realm.clock.now())?;
        let optional = self.introspector.as_ref().and_then(|i| i.optional.as_ref());
        if let Some(list) = optional.map(|optional| &optional.list)
            && check.is_none()
            && list.is_polled()
            && is_worth_a_probe(&principal, &claims, list)
        {
            // Not cached, so that `validate` gets here too after `validate_now`.
            return Ok(Step::NeedsProbe(principal));
        }
        let entry = Verified {
            signed,
            owner: self.owner,
            fresh_until: Duration::MAX,
            key,
            result: Ok(principal.clone()),
            answered: None,
        };
        let step = match check {
            Some(check) => needs(check, &entry, &principal),
            None => Step::Passed(principal),
        };
        self.caches.insert(fingerprint, entry);
        Ok(step)
    }
}

fn needs(check: Check, entry: &Verified, principal: &Principal) -> Step {
    let mut question = Question::required(&entry.key, Some(check));
    if check.need == Need::Optional {
        let urgency = urgency(check, principal, entry.asked().time);
        question.without_answer = WithoutAnswer::Stays(entry.result.clone(), urgency);
    }
    Step::NeedsAnswer(question)
}

impl Revalidate for Signed {
    fn revalidate(self: Arc<Self>, token: Vec<u8>) -> BoxFuture<'static, Validated> {
        Box::pin(async move { self.validate(&token).await })
    }
}
