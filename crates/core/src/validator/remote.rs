//! Introspection mode, with its optional short cache.

use std::sync::Arc;
use std::time::Duration;

use super::Parts;
use super::cache::{Fingerprint, Verdict, fingerprint, usual_count, weight};
use super::introspect::Introspector;
use crate::jose::{Claims, Jws};
use crate::oauth::{GrantErrorKind, OAuthClient};
use crate::shared::SharedCache;
use crate::{Cause, Config, Principal, Refusal};

pub(super) struct Remote {
    parts: Arc<Parts>,
    introspector: Introspector,
    answers: SharedCache<Fingerprint, Answer, Refusal>,
    answer_lifetime: Duration,
    fallback: Option<OAuthClient>,
}

#[derive(Clone)]
struct Answer {
    verdict: Verdict,
    asked_at: Duration,
}

impl Remote {
    pub(super) fn new(config: &Config, parts: Arc<Parts>, introspector: Introspector) -> Self {
        let bytes = if config.introspection_ttl.is_zero() {
            0
        } else {
            config.cache_bytes
        };
        let weigh = |answer: &Answer| weight(&answer.verdict) as u64;
        if config.local_fallback {
            tracing::warn!(
                "while introspection is unreachable, tokens will pass on their signature"
            );
        }
        Self {
            fallback: OAuthClient::of_realm(parts.realm.clone())
                .ok()
                .filter(|_| config.local_fallback),
            parts,
            introspector,
            answers: SharedCache::weighed(
                usual_count(bytes),
                bytes,
                weigh,
                config.introspection_ttl,
            ),
            answer_lifetime: config.introspection_ttl,
        }
    }

    pub(super) async fn validate(self: &Arc<Self>, token: &[u8]) -> Verdict {
        let verdict = if self.answer_lifetime.is_zero() {
            self.introspector.ask(token).await
        } else {
            self.recent_answer(token)
                .await
                .and_then(|answer| answer.verdict)
        };
        let principal = match (verdict, &self.fallback) {
            (Err(outage), Some(client)) if outage.cause() == Cause::Unavailable => {
                self.fall_back(token, client, outage).await?
            }
            (verdict, _) => verdict?,
        };
        principal.doubted_since(self.parts.realm.clock.now())?;
        Ok(principal)
    }

    async fn fall_back(&self, token: &[u8], client: &OAuthClient, outage: Refusal) -> Verdict {
        let Parts { rules, keys, realm } = &*self.parts;
        let jws = Jws::split(token)?;
        let payload = jws.payload()?;
        let claims = Claims::parse(&payload)?;
        rules.screen(&claims)?;
        // A lightweight token, or one that a realm's secret signed, may be good for all we know.
        if claims.get("sub").is_none() || jws.header().is_err() {
            return Err(outage);
        }
        keys.signer(&jws).await?;
        let principal = rules.admit(&claims, None)?;
        if principal.doubted_since(realm.clock.now())?.is_some() {
            return Err(outage);
        }
        let is_refused = match client.userinfo(&String::from_utf8_lossy(token)).await {
            Ok(user) => user.subject != principal.subject(),
            Err(error) => error.kind() == GrantErrorKind::InvalidGrant,
        };
        if is_refused {
            return Err(Cause::Inactive
                .because("introspection is unreachable, and userinfo refuses the token"));
        }
        tracing::warn!(subject = principal.subject(), %outage, "a token passed on its signature alone");
        Ok(principal)
    }

    async fn recent_answer(self: &Arc<Self>, token: &[u8]) -> Result<Answer, Refusal> {
        Jws::split(token)?;
        let (key, now) = (fingerprint(token), self.parts.realm.clock.now());
        // The cache has tokio's clock, and the configured one has the last word.
        let is_current = |answer: &Answer| {
            let is_doubted =
                |principal: &Principal| matches!(principal.doubted_since(now), Ok(Some(_)));
            now < answer.asked_at + self.answer_lifetime
                && !answer.verdict.as_ref().is_ok_and(is_doubted)
        };
        let load = || {
            let (this, token) = (self.clone(), token.to_vec());
            async move {
                match this.introspector.ask(&token).await {
                    // Only Keycloak's verdicts are worth the room, and junk must not push them out.
                    Err(refusal) if refusal.cause() != Cause::Inactive => Err(refusal),
                    verdict => Ok(Answer {
                        verdict,
                        asked_at: now,
                    }),
                }
            }
        };
        let answer = self.answers.get_or_load(key, is_current, load).await?;
        // The call that we joined may have begun before the token came into doubt.
        match answer
            .verdict
            .as_ref()
            .map(|principal| (principal.doubted_since(now), principal.confirmed_at()))
        {
            Ok((Ok(Some(since)), confirmed_at)) if confirmed_at < Some(since) => {
                self.answers.get_or_load(key, is_current, load).await
            }
            _ => Ok(answer),
        }
    }
}
