//! Validation by signature: local mode, and hybrid mode, which also has Keycloak confirm each token.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use super::Parts;
use super::cache::{Caches, Fingerprint, Owner, Verdict, Verified, fingerprint};
use super::introspect::Introspector;
use crate::jose::{Claims, Jws, Key};
use crate::principal::unsettled;
use crate::{Cause, Config, Principal, Refusal, Validation, observe};

/// After a failed confirmation in the background, the token's next one waits this long.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Signed {
    parts: Arc<Parts>,
    caches: Arc<Caches>,
    owner: Owner,
    /// In local mode too if there is a secret, to settle what the revocation list doubts.
    introspector: Option<Introspector>,
    hybrid: Option<Staleness>,
    /// Until this second, Keycloak is taken to be down still.
    outage_until: AtomicU64,
}

struct Staleness {
    limit: Duration,
    grace: Duration,
}

/// How far a token gets without waiting.
enum Step {
    Passed(Principal),
    NeedsKey,
    NeedsConfirmation {
        key: Arc<Key>,
        /// An answer to an earlier question does not count.
        asked_since: Duration,
        /// What serves if Keycloak gives no answer.
        in_grace: Option<Principal>,
    },
}

impl Signed {
    pub(super) fn new(
        config: &Config,
        parts: Arc<Parts>,
        caches: Arc<Caches>,
        introspector: Option<Introspector>,
    ) -> Self {
        Self {
            parts,
            caches,
            owner: Owner::new(),
            introspector,
            hybrid: (config.validation == Validation::Hybrid).then_some(Staleness {
                limit: config.max_staleness,
                grace: config.outage_grace,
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
        let fingerprint = fingerprint(jws.encoded_signature);
        let step = match self.cached(&fingerprint, &jws) {
            Some(entry) => match self.seen_before(token, entry) {
                Ok(Step::NeedsConfirmation { .. }) => return Ok(None),
                step => {
                    observe::cache_hit();
                    step?
                }
            },
            // Its signature would be checked twice.
            None if self.hybrid.is_some() => return Ok(None),
            None => self.first_sight(fingerprint, &jws)?,
        };
        Ok(match step {
            Step::Passed(principal) => Some(principal),
            Step::NeedsKey | Step::NeedsConfirmation { .. } => None,
        })
    }

    pub(super) async fn validate(self: &Arc<Self>, token: &[u8]) -> Verdict {
        loop {
            match self.step(token)? {
                Step::Passed(principal) => return Ok(principal),
                // This fails unless the key is known by the time it returns.
                Step::NeedsKey => drop(self.parts.keys.signer(&Jws::split(token)?).await?),
                Step::NeedsConfirmation {
                    key,
                    asked_since,
                    in_grace,
                } => {
                    let mut verdict = self.confirm(token, &key).await;
                    if verdict
                        .as_ref()
                        .is_ok_and(|principal| principal.confirmed_at() < Some(asked_since))
                    {
                        verdict = self.confirm(token, &key).await;
                    }
                    let principal = match (verdict, in_grace) {
                        (Err(refusal), Some(earlier)) if is_outage(&refusal) => earlier,
                        (verdict, _) => verdict?,
                    };
                    // It may have been revoked while we waited.
                    principal.doubted_since(self.parts.realm.clock.now())?;
                    return Ok(principal);
                }
            }
        }
    }

    fn step(self: &Arc<Self>, token: &[u8]) -> Result<Step, Refusal> {
        let jws = Jws::split(token)?;
        let fingerprint = fingerprint(jws.encoded_signature);
        match self.cached(&fingerprint, &jws) {
            Some(entry) => {
                observe::cache_hit();
                self.seen_before(token, entry)
            }
            None => self.first_sight(fingerprint, &jws),
        }
    }

    #[inline]
    fn cached(&self, fingerprint: &Fingerprint, jws: &Jws<'_>) -> Option<Arc<Verified>> {
        self.caches
            .get(fingerprint, jws)
            .filter(|entry| entry.owner == self.owner)
    }

    #[inline]
    fn seen_before(self: &Arc<Self>, token: &[u8], entry: Arc<Verified>) -> Result<Step, Refusal> {
        let principal = entry.verdict.clone()?;
        let now = self.parts.realm.clock.now();
        if let Some(since) = principal.doubted_since(now)? {
            return Ok(needs_confirmation(&entry.key, since));
        }
        let Some(staleness) = &self.hybrid else {
            return Ok(Step::Passed(principal));
        };

        let age = now.saturating_sub(principal.confirmed_at().unwrap_or_default());
        let is_in_grace = age < staleness.limit + staleness.grace;
        if now < entry.fresh_until {
            Ok(Step::Passed(principal))
        } else if age < staleness.limit
            || is_in_grace && now.as_secs() < self.outage_until.load(Ordering::Relaxed)
        {
            self.confirm_in_background(token, entry);
            Ok(Step::Passed(principal))
        } else {
            Ok(Step::NeedsConfirmation {
                key: entry.key.clone(),
                asked_since: now.saturating_sub(staleness.limit),
                in_grace: is_in_grace.then_some(principal),
            })
        }
    }

    fn first_sight(&self, fingerprint: Fingerprint, jws: &Jws<'_>) -> Result<Step, Refusal> {
        let Parts { rules, keys, realm } = &*self.parts;
        keys.keep_refreshing();
        let payload = jws.payload()?;
        let claims = Claims::parse(&payload)?;
        rules.screen(&claims)?;
        let Some(key) = keys.signer_now(jws)? else {
            return Ok(Step::NeedsKey);
        };
        observe::signature_checked();
        if self.hybrid.is_some() && claims.get("sub").is_none() {
            // A lightweight token: the rest of its claims are in Keycloak's answer.
            return Ok(needs_confirmation(&key, Duration::ZERO));
        }
        let principal = rules.admit(&claims, None)?;
        match principal.doubted_since(realm.clock.now())? {
            None if self.hybrid.is_none() => {
                self.remember(fingerprint, jws, key, Ok(principal.clone()));
                Ok(Step::Passed(principal))
            }
            doubt => Ok(needs_confirmation(&key, doubt.unwrap_or_default())),
        }
    }

    fn remember(&self, fingerprint: Fingerprint, jws: &Jws<'_>, key: Arc<Key>, verdict: Verdict) {
        let confirmed_at = verdict
            .as_ref()
            .ok()
            .and_then(Principal::confirmed_at)
            .unwrap_or_default();
        let entry = Verified {
            signed: jws.signed.into(),
            owner: self.owner,
            fresh_until: self.hybrid.as_ref().map_or(Duration::MAX, |staleness| {
                confirmed_at + staleness.limit / 2
            }),
            key,
            verdict,
            is_being_confirmed: AtomicBool::new(false),
        };
        self.caches.insert(fingerprint, entry);
    }

    /// Asks Keycloak, and puts its verdict in the cache. "Inactive" then stays.
    async fn confirm(self: &Arc<Self>, token: &[u8], key: &Arc<Key>) -> Verdict {
        let call = || {
            let (this, token, key) = (self.clone(), token.to_vec(), key.clone());
            async move { this.ask(&token, key).await }
        };
        self.caches
            .calls
            .run((self.owner, fingerprint(token)), call)
            .await
    }

    async fn ask(&self, token: &[u8], key: Arc<Key>) -> Verdict {
        let verdict = self
            .introspector
            .as_ref()
            .ok_or_else(unsettled)?
            .ask(token)
            .await;
        let realm = &self.parts.realm;
        let next_failure_by = realm.clock.now() + (realm.transport.timeout() + RETRY_INTERVAL) * 2;
        let is_down = verdict.as_ref().is_err_and(is_outage);
        self.outage_until.store(
            if is_down {
                next_failure_by.as_secs()
            } else {
                0
            },
            Ordering::Relaxed,
        );
        if !verdict
            .as_ref()
            .is_err_and(|refusal| refusal.status().is_server_error())
        {
            let jws = Jws::split(token)?;
            self.remember(
                fingerprint(jws.encoded_signature),
                &jws,
                key,
                verdict.clone(),
            );
        }
        verdict
    }

    fn confirm_in_background(self: &Arc<Self>, token: &[u8], entry: Arc<Verified>) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !entry.is_being_confirmed.swap(true, Ordering::Relaxed)
        {
            let (this, token) = (self.clone(), token.to_vec());
            runtime.spawn(async move {
                let verdict = this.confirm(&token, &entry.key).await;
                drop((this, token));
                // A verdict replaces the entry, so only a failure leaves the flag to reset.
                if let Some(failure) = verdict
                    .err()
                    .filter(|refusal| refusal.status().is_server_error())
                {
                    tracing::warn!(detail = failure.detail(), "a token could not be confirmed");
                    tokio::time::sleep(RETRY_INTERVAL).await;
                    entry.is_being_confirmed.store(false, Ordering::Relaxed);
                }
            });
        }
    }
}

fn needs_confirmation(key: &Arc<Key>, asked_since: Duration) -> Step {
    Step::NeedsConfirmation {
        key: key.clone(),
        asked_since,
        in_grace: None,
    }
}

fn is_outage(refusal: &Refusal) -> bool {
    matches!(refusal.cause(), Cause::Unavailable | Cause::Overloaded)
}
