//! Introspections that a token may pass without. They stay within the budget, and their failure
//! never fails a request.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::revocations::{Check, Gap, IssuerRevocations, Urgency};
use crate::{Cause, Principal, Refusal};

/// After a call without an answer, the next is made this much later.
const PAUSE: Duration = Duration::from_secs(1);

pub(super) struct OptionalChecks {
    pub(super) list: IssuerRevocations,
    /// How long a request waits for an answer that it can do without.
    patience: Duration,
    /// In milliseconds. Zero while Keycloak answers.
    paused_until: AtomicU64,
}

impl OptionalChecks {
    pub(super) fn new(list: IssuerRevocations, timeout: Duration) -> Self {
        Self {
            list,
            patience: timeout / 5,
            paused_until: AtomicU64::new(0),
        }
    }

    /// The outcome of `call`, or `None` with the gap noted. `call` must go on in a task of its own
    /// when it is dropped, so that a late answer serves the token's next request.
    pub(super) async fn run<T>(
        &self,
        urgency: Urgency,
        is_under_way: bool,
        call: impl Future<Output = Result<T, Refusal>>,
    ) -> Option<Result<T, Refusal>> {
        if self.may_try() {
            if !is_under_way && !self.list.spend(urgency) {
                return None;
            }
            match self.patiently(call).await {
                Some(Err(failure)) if failure.status().is_server_error() => {
                    tracing::debug!(%failure, "a token was not checked again");
                }
                Some(outcome) => return Some(outcome),
                None => {}
            }
        }
        self.list.note_gap(&Gap::NoAnswer, Duration::ZERO);
        None
    }

    /// Makes a call that only teaches us about mappers, so skipping it is not reported as a gap.
    pub(super) async fn probe<T>(
        &self,
        call: impl Future<Output = Result<T, Refusal>>,
    ) -> Option<T> {
        let may_call = self.may_try() && self.list.spend_if_plenty();
        may_call.then(|| self.patiently(call))?.await?.ok()
    }

    pub(super) fn note_answer(&self) {
        self.paused_until.store(0, Ordering::Relaxed);
    }

    /// While Keycloak gives no answers, one request at a time finds out whether it is back.
    fn may_try(&self) -> bool {
        let (paused_until, order) = (self.paused_until.load(Ordering::Relaxed), Ordering::Relaxed);
        let trial_ends = || self.after(self.patience + PAUSE);
        paused_until == 0
            || self.after(Duration::ZERO) >= paused_until
                && (self.paused_until)
                    .compare_exchange(paused_until, trial_ends(), order, order)
                    .is_ok()
    }

    async fn patiently<T>(
        &self,
        call: impl Future<Output = Result<T, Refusal>>,
    ) -> Option<Result<T, Refusal>> {
        let outcome = tokio::time::timeout(self.patience, call).await.ok();
        let is_down = |outcome: &Result<T, Refusal>| {
            (outcome.as_ref()).is_err_and(|failure| failure.cause() == Cause::Unavailable)
        };
        match outcome.as_ref().is_none_or(is_down) {
            true => (self.paused_until).store(self.after(PAUSE), Ordering::Relaxed),
            false => self.note_answer(),
        }
        outcome
    }

    fn after(&self, wait: Duration) -> u64 {
        u64::try_from((self.list.now() + wait).as_millis()).unwrap_or(u64::MAX)
    }
}

/// `asked_at` is the time of the latest answer about the token, or zero.
pub(super) fn urgency(check: Check, token: &Principal, asked_at: Duration) -> Urgency {
    let known_good_at = asked_at.max(token.issue_time().unwrap_or_default());
    match check.is_narrow {
        true => Urgency::OfOneUser,
        false => Urgency::OfMany {
            unchecked_for: token.now().saturating_sub(known_good_at),
        },
    }
}
