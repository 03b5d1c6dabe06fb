//! Whether a principal is still valid.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Principal;
use crate::revocations::{Check, Need, Standing};
use crate::{Cause, Refusal};

/// When a call to Keycloak began.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Asked {
    /// By the validator's clock.
    pub(crate) time: Duration,
    /// As a moment of the revocation list.
    pub(crate) moment: Duration,
}

impl Asked {
    pub(crate) fn is_since(self, other: Self) -> bool {
        self.time >= other.time && self.moment >= other.moment
    }
}

impl Principal {
    /// Refuses a principal that has expired or been revoked. Otherwise it gives the check, if any,
    /// that the revocation list asks for.
    #[inline]
    pub(crate) fn pending_check(&self, now: Duration) -> Result<Option<Check>, Refusal> {
        let context = &self.0.context;
        context.check_expiry(self.expiry(), now)?;
        if self.is_withdrawn() {
            return Err(
                Cause::Revoked.because("its tenant has been removed, or its settings changed")
            );
        }
        let Some(list) = &context.revocations else {
            return Ok(None);
        };
        if now >= self.0.covered_until {
            return Err(self.too_old(list.max_token_lifetime()));
        }
        match list.standing(self, &self.0.passed_in) {
            Standing::Good => Ok(None),
            Standing::NeedsCheck(check) => Ok(Some(check)),
            Standing::Revoked { by } => Err(revoked(by)),
        }
    }

    fn too_old(&self, memory: Duration) -> Refusal {
        Cause::LivesTooLong.because(match self.issue_time() {
            None => "the token has no `iat`, which revocation needs".into(),
            Some(_) => format!(
                "the token is older than the {memory:?} for which revocations are kept; \
                 shorten its lifespan in Keycloak, or raise max_token_lifetime"
            ),
        })
    }

    pub(crate) fn is_withdrawn(&self) -> bool {
        self.0.context.is_withdrawn.load(Ordering::Acquire)
    }

    /// When Keycloak was asked, if its answer made this principal.
    pub(crate) fn asked(&self) -> Option<Asked> {
        self.0.asked
    }

    /// By the clock of whoever verified it.
    pub(crate) fn now(&self) -> Duration {
        self.0.context.now()
    }

    pub(crate) fn issue_time(&self) -> Option<Duration> {
        self.0.issued_at
    }
}

impl Check {
    /// Returns the refusal for a token that cannot be introspected, or `None` if it passes anyway.
    pub(crate) fn unanswerable(self) -> Option<Refusal> {
        match self.need {
            Need::Optional => None,
            Need::PresumedRevoked { by } => Some(revoked(by)),
            Need::Required => Some(Cause::Revoked.because(
                "the token must be checked with Keycloak after a logout or a removal, \
                 and this validator cannot ask",
            )),
        }
    }
}

pub(crate) fn revoked(by: &str) -> Refusal {
    Cause::Revoked.because(format!("a revocation covers {by}"))
}
