//! Introspection mode, with its optional short cache.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Shared;
use super::cache::{Fingerprint, Validated, fingerprint, usual_count, weight};
use super::introspect::{Answer, Introspector};
use super::optional::urgency;
use crate::jose::{Claims, Jws};
use crate::oauth::{GrantErrorKind, OAuthClient};
use crate::principal::{Asked, Revalidate};
use crate::revocations::{Need, Urgency};
use crate::shared::SharedCache;
use crate::{Cause, Config, Principal, Refusal};

pub(super) struct Remote {
    shared: Arc<Shared>,
    introspector: Introspector,
    answers: SharedCache<Fingerprint, Kept, Refusal>,
    answer_lifetime: Duration,
    fallback: Option<OAuthClient>,
}

/// An answer that is worth keeping.
#[derive(Clone)]
struct Kept {
    result: Validated,
    asked: Asked,
}

impl Remote {
    pub(super) fn new(config: &Config, shared: Arc<Shared>, introspector: Introspector) -> Self {
        let bytes = if config.settings.introspection_ttl.is_zero() {
            0
        } else {
            config.settings.cache_bytes
        };
        let weigh = |kept: &Kept| {
            // With the sealed token, which is about as long as its claims.
            let copies = 1 + u64::from(kept.result.as_ref().is_ok_and(Principal::has_token));
            weight(&kept.result) as u64 * copies
        };
        if config.settings.local_fallback {
            tracing::warn!(
                "while introspection is unreachable, tokens will pass on their signature"
            );
        }
        Self {
            fallback: OAuthClient::of_realm(shared.realm.clone())
                .ok()
                .filter(|_| config.settings.local_fallback),
            shared,
            introspector,
            answers: SharedCache::weighed(
                usual_count(bytes),
                bytes,
                weigh,
                config.settings.introspection_ttl,
            ),
            answer_lifetime: config.settings.introspection_ttl,
        }
    }

    pub(super) async fn validate(self: &Arc<Self>, token: &[u8]) -> Validated {
        Jws::split(token)?;
        let (key, seal_key) = fingerprint(token);
        let kept = match self.answer_lifetime {
            Duration::ZERO => self.ask(token).await,
            _ => self.recent_answer(key, token).await,
        };
        let principal = match (kept, &self.fallback) {
            (Err(outage), Some(client)) if outage.cause() == Cause::Unavailable => {
                self.fall_back(token, client, outage).await?
            }
            (kept, _) => kept?.result?,
        };
        principal.pending_check(self.shared.realm.clock.now())?;
        Ok(principal.for_holder(seal_key))
    }

    /// Introspects the token. Only Keycloak's definite answers are `Ok` and so cached, since
    /// invalid tokens must not evict them.
    async fn ask(&self, token: &[u8]) -> Result<Kept, Refusal> {
        let asked = self.shared.rules.context.asking();
        let result = match self.introspector.ask(token).await? {
            Answer::Active(claims) => {
                let (jws, (_, key)) = (Jws::split(token)?, fingerprint(token));
                let sealed = self.shared.sealed(&jws, &key);
                Ok((self.shared.rules).admit(&Claims::parse(&claims)?, Some(asked), sealed)?)
            }
            Answer::Inactive(refusal) | Answer::NotForUs(refusal) => Err(refusal),
            Answer::Rejected(refusal) | Answer::RealmClosed(refusal) => {
                self.answers.forget(&fingerprint(token).0);
                return Err(refusal);
            }
        };
        Ok(Kept { result, asked })
    }

    async fn fall_back(&self, token: &[u8], client: &OAuthClient, outage: Refusal) -> Validated {
        let Shared {
            rules, keys, realm, ..
        } = &*self.shared;
        let jws = Jws::split(token)?;
        let payload = jws.payload()?;
        let claims = Claims::parse(&payload)?;
        rules.screen(&claims)?;
        // A lightweight token, or one signed with the realm's HMAC secret, may be valid, but cannot
        // be checked locally.
        if claims.get("sub").is_none() || jws.header().is_err() {
            return Err(outage);
        }
        keys.signer(&jws).await?;
        let principal = rules.admit(&claims, None, None)?;
        let check = principal.pending_check(realm.clock.now())?;
        if check.is_some_and(|check| check.need != Need::Optional) {
            return Err(outage);
        }
        let answer = client.userinfo(&String::from_utf8_lossy(token)).await;
        let is_refused = answer.is_err_and(|error| error.kind() == GrantErrorKind::InvalidGrant);
        if is_refused {
            return Err(Cause::Inactive
                .because("introspection is unreachable, and userinfo refuses the token"));
        }
        tracing::warn!(subject = principal.subject(), %outage, "a token passed on its signature alone");
        Ok(principal)
    }

    async fn recent_answer(
        self: &Arc<Self>,
        key: Fingerprint,
        token: &[u8],
    ) -> Result<Kept, Refusal> {
        let now = self.shared.realm.clock.now();
        let check_of = |kept: &Kept| kept.result.as_ref().ok()?.pending_check(now).ok()?;
        let load = self.answers.load(
            key,
            |kept| check_of(kept).is_none_or(|check| kept.asked.moment >= check.since),
            || {
                let (this, token) = (self.clone(), token.to_vec());
                async move { this.ask(&token).await }
            },
        );
        // The cache expires by tokio's clock, so the configured clock is checked as well.
        let kept = self.answers.get(&key);
        let Some(kept) = kept.filter(|kept| now < kept.asked.time + self.answer_lifetime) else {
            return load.await;
        };
        match (check_of(&kept), &kept.result, &self.introspector.optional) {
            (Some(check), Ok(principal), Some(optional)) if check.need == Need::Optional => {
                let urgency = urgency(check, principal, kept.asked.time);
                let newer = optional.run(urgency, self.answers.is_loading(&key), load);
                newer.await.unwrap_or(Ok(kept))
            }
            (Some(_), ..) => load.await,
            (None, ..) => Ok(kept),
        }
    }
}

impl Revalidate for Remote {
    fn revalidate(self: Arc<Self>, token: Vec<u8>) -> BoxFuture<'static, Validated> {
        Box::pin(async move {
            if let (Duration::ZERO, Some(optional)) =
                (self.answer_lifetime, &self.introspector.optional)
            {
                optional.list.spend(Urgency::Required);
            }
            self.validate(&token).await
        })
    }
}
