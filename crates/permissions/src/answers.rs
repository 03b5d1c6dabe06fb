//! The cache of an authorizer's answers. A look-up allocates nothing and never waits.

use std::hash::{Hash, Hasher};
use std::time::{Duration, Instant};

use quick_cache::Equivalent;
use quick_cache::sync::Cache;
use tower_keycloak_core::internal::Stamp;
use tower_keycloak_core::{Identity, Principal};

use crate::Resource;
use crate::authorizer::Decision;

const MAX_ANSWERS: usize = 50_000;

pub(crate) struct Answers {
    cache: Cache<Key, Answer>,
    lifetime: Duration,
}

/// Everything that an answer depends on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Question<'a> {
    generation: u64,
    issuer: &'a str,
    subject: &'a str,
    /// An authorizer may go by the token's claims, which change when it is checked again.
    claims_digest: u64,
    permission: &'a str,
    kind: &'a str,
    id: &'a str,
}

/// A [`Question`] that owns its texts.
#[derive(PartialEq, Eq)]
struct Key {
    generation: u64,
    user: Identity,
    claims_digest: u64,
    permission: String,
    resource: Resource,
}

#[derive(Clone, Copy)]
struct Answer {
    decision: Decision,
    asked: Stamp,
    expires_at: Instant,
}

impl Answers {
    pub(crate) fn lasting(lifetime: Duration) -> Self {
        Self {
            cache: Cache::new(MAX_ANSWERS),
            lifetime,
        }
    }

    /// Returns the answer, unless it has expired or a revocation has touched the user since.
    pub(crate) fn get(&self, question: Question<'_>, user: &Principal) -> Option<Decision> {
        let answer = self.cache.get(&question)?;
        (Instant::now() < answer.expires_at && user.is_untouched_since(answer.asked))
            .then_some(answer.decision)
    }

    pub(crate) fn insert(&self, question: Question<'_>, decision: Decision, asked: Stamp) {
        let key = Key {
            generation: question.generation,
            user: Identity {
                issuer: question.issuer.into(),
                subject: question.subject.into(),
            },
            claims_digest: question.claims_digest,
            permission: question.permission.into(),
            resource: Resource::new(question.kind, question.id),
        };
        let answer = Answer {
            decision,
            asked,
            expires_at: Instant::now() + self.lifetime,
        };
        self.cache.insert(key, answer);
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.cache.len()
    }
}

impl<'a> Question<'a> {
    pub(crate) fn new(
        generation: u64,
        user: &'a Principal,
        permission: &'a str,
        (kind, id): (&'a str, &'a str),
    ) -> Self {
        Self {
            generation,
            issuer: user.issuer(),
            subject: user.subject(),
            claims_digest: user.claims_digest(),
            permission,
            kind,
            id,
        }
    }
}

impl Key {
    fn question(&self) -> Question<'_> {
        Question {
            generation: self.generation,
            issuer: &self.user.issuer,
            subject: &self.user.subject,
            claims_digest: self.claims_digest,
            permission: &self.permission,
            kind: self.resource.kind(),
            id: self.resource.id(),
        }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.question().hash(hasher);
    }
}

impl Equivalent<Key> for Question<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        *self == key.question()
    }
}
