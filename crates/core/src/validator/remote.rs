//! Introspection mode, with its optional short cache.

use std::sync::Arc;
use std::time::Duration;

use moka::future::Cache;

use super::Parts;
use super::cache::{Fingerprint, Verdict, fingerprint, weight};
use super::introspect::Introspector;
use crate::jose::Jws;
use crate::{Cause, Config, Refusal};

pub(super) struct Remote {
    parts: Arc<Parts>,
    introspector: Introspector,
    answers: Cache<Fingerprint, Answer>,
    answer_lifetime: Duration,
}

#[derive(Clone)]
struct Answer {
    verdict: Verdict,
    asked_at: Duration,
}

impl Remote {
    pub(super) fn new(config: &Config, parts: Arc<Parts>, introspector: Introspector) -> Self {
        let answers = Cache::builder()
            .max_capacity(config.cache_bytes)
            .time_to_live(config.introspection_ttl)
            .weigher(|_, answer: &Answer| {
                u32::try_from(weight(&answer.verdict)).unwrap_or(u32::MAX)
            });
        Self {
            parts,
            introspector,
            answers: answers.build(),
            answer_lifetime: config.introspection_ttl,
        }
    }

    pub(super) async fn validate(&self, token: &[u8]) -> Verdict {
        let principal = if self.answer_lifetime.is_zero() {
            self.introspector.ask(token).await?
        } else {
            self.recent_answer(token).await?.verdict?
        };
        principal.doubted_since(self.parts.realm.clock.now())?;
        Ok(principal)
    }

    async fn recent_answer(&self, token: &[u8]) -> Result<Answer, Refusal> {
        Jws::split(token)?;
        let (key, now) = (fingerprint(token), self.parts.realm.clock.now());
        // moka expires entries by its own clock, and counts from the reply; ours has the last word.
        let is_stale = |answer: Answer| {
            answer.asked_at + self.answer_lifetime <= now
                || answer
                    .verdict
                    .is_ok_and(|principal| matches!(principal.doubted_since(now), Ok(Some(_))))
        };
        if self.answers.get(&key).await.is_some_and(is_stale) {
            self.answers.invalidate(&key).await;
        }
        let load = async {
            match self.introspector.ask(token).await {
                // Only Keycloak's verdicts are worth the room, and junk must not push them out.
                Err(refusal) if refusal.cause() != Cause::Inactive => Err(refusal),
                verdict => Ok(Answer {
                    verdict,
                    asked_at: now,
                }),
            }
        };
        self.answers
            .try_get_with(key, load)
            .await
            .map_err(Arc::unwrap_or_clone)
    }
}
