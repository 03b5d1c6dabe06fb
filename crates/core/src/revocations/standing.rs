//! What the entries that cover a token mean for it.

use std::time::Duration;

use super::record::{Basis, EVERY_TOKEN, Loss};
use super::table::{Entry, Table};
use super::target::Target;
use crate::Principal;

/// Keycloak posts a logout token before it removes the session, so what it says this soon after
/// is good for one request and is not remembered.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// Keycloak dates a logout's event when its work is done, which can be this long after the
/// not-before that the logout sets.
const EVENT_DELAY_SECONDS: u64 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Good,
    NeedsCheck(Check),
    Revoked { by: &'static str },
}

/// An introspection that a token needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Check {
    /// An answer to a call that began before this moment of the list does not count.
    pub(crate) since: Duration,
    pub(crate) need: Need,
    /// Whether an event about this particular user caused it.
    pub(crate) is_narrow: bool,
}

/// What becomes of the token if Keycloak gives no answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    /// It passes.
    Optional,
    /// The request fails.
    Required,
    /// It counts as revoked.
    PresumedRevoked { by: &'static str },
}

/// What the changes since a token was issued can have taken from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Losses {
    pub(crate) by_any_change: Loss,
    pub(crate) by_removals: Loss,
}

/// A token, and what this replica knows of it.
pub(super) struct Case<'a> {
    pub(super) principal: &'a Principal,
    pub(super) issued_at: u64,
    /// The moment of the latest call that Keycloak answered about it.
    pub(super) asked_at: Option<Duration>,
    /// The latest generation of the list in which it passed, or zero.
    pub(super) passed_in: u64,
}

impl Standing {
    fn and(self, other: Self) -> Self {
        match (self, other) {
            (revoked @ Self::Revoked { .. }, _) | (_, revoked @ Self::Revoked { .. }) => revoked,
            (Self::Good, other) | (other, Self::Good) => other,
            (Self::NeedsCheck(one), Self::NeedsCheck(other)) => Self::NeedsCheck(Check {
                since: one.since.max(other.since),
                need: one.need.max(other.need),
                is_narrow: one.is_narrow || other.is_narrow,
            }),
        }
    }
}

impl Case<'_> {
    pub(super) fn standing(&self, table: &Table) -> Standing {
        table
            .covering(self.principal)
            .map(|(entry, beside)| self.under(entry, beside))
            .fold(Standing::Good, Standing::and)
    }

    pub(super) fn losses(&self, table: &Table) -> Losses {
        let mut losses = Losses {
            by_any_change: Loss::Nothing,
            by_removals: Loss::Nothing,
        };
        for (Entry { record, .. }, _) in table.covering(self.principal) {
            if self.issued_at < record.check_before {
                losses.by_any_change = losses.by_any_change.max(record.loss);
                if record.basis != Basis::Optional {
                    losses.by_removals = losses.by_removals.max(record.loss);
                }
            }
        }
        losses
    }

    fn under(&self, entry: &Entry, beside: &[Entry]) -> Standing {
        let (record, by) = (&entry.record, entry.record.target.description());
        let is_revoked = match record.basis {
            Basis::Keycloak => self.is_surely_ended_by(entry, beside),
            Basis::Final | Basis::Optional => self.issued_at < record.refuse_before,
        };
        if is_revoked {
            return Standing::Revoked { by };
        }
        let need = match record.basis {
            Basis::Optional => Need::Optional,
            Basis::Keycloak if self.issued_at <= record.at_ms / 1000 => {
                Need::PresumedRevoked { by }
            }
            Basis::Keycloak | Basis::Final => Need::Required,
        };
        let is_narrow = record.target.is_narrow();
        let settled_at = match record.basis {
            Basis::Keycloak => entry.noted_at + SETTLING_TIME,
            Basis::Final if is_narrow => entry.noted_at + SETTLING_TIME,
            Basis::Final | Basis::Optional => entry.noted_at,
        };
        if self.issued_at >= record.check_before || self.asked_at >= Some(settled_at) {
            return Standing::Good;
        }
        Standing::NeedsCheck(Check {
            since: entry.noted_at,
            need,
            is_narrow,
        })
    }

    fn is_surely_ended_by(&self, entry: &Entry, beside: &[Entry]) -> bool {
        let record = &entry.record;
        if record.target.is_session() {
            // `iat` has whole seconds, but a token that was here before the logout token came is
            // older than the logout. Asking about it would do harm, since an introspection during
            // the logout can put the session back into Keycloak's cache.
            let was_here_before = (1..entry.generation).contains(&self.passed_in)
                || self.asked_at.is_some_and(|asked| asked < entry.noted_at);
            let is_from_logout_token = matches!(record.target, Target::ClientSession { .. })
                && record.check_before == EVERY_TOKEN;
            let is_earlier = self.issued_at < record.refuse_before
                || self.issued_at == record.refuse_before
                    && is_from_logout_token
                    && was_here_before;
            return is_earlier && !self.principal.may_outlive_its_session();
        }
        // A later change can undo it: a disabled user is enabled, or a not-before is cleared.
        let is_undoing = |Entry { record: later, .. }: &Entry| {
            later.target == record.target
                && later.basis != Basis::Keycloak
                && later.check_before != 0
                && later.at_ms >= record.at_ms
        };
        // Only that not-before ends a token that has no session to lose.
        let principal = self.principal;
        let delay = match principal.session_id().is_none() || principal.may_outlive_its_session() {
            true => EVENT_DELAY_SECONDS,
            false => 0,
        };
        self.issued_at + delay < record.refuse_before && !beside.iter().any(is_undoing)
    }
}
