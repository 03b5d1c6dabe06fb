//! The revocations in force.

use std::collections::HashMap;
use std::time::Duration;

use super::entry::{Record, Target};
use crate::Principal;

/// Keycloak posts a logout token before it removes the session, so what it says this soon after
/// is good for one request and is not remembered.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// What the list says of a token.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Good,
    /// Good if Keycloak, asked at `since` or later, says so.
    Doubtful {
        since: Duration,
    },
    Revoked {
        by: &'static str,
    },
}

/// By issuer, then by the target's id.
#[derive(Default)]
pub(super) struct Table {
    issuers: HashMap<String, HashMap<String, Vec<Entry>>>,
    /// Realm-wide entries are not counted: they are what a full table falls back on.
    pub(super) len: usize,
}

struct Entry {
    record: Record,
    doubted_at: Duration,
}

impl Table {
    pub(super) fn standing(&self, principal: &Principal, issued_at: u64) -> Standing {
        let Some(by_id) = self.issuers.get(principal.issuer()) else {
            return Standing::Good;
        };
        let ids = [
            principal.session_id(),
            Some(principal.subject()),
            principal.token_id(),
            Some(""),
        ];
        let entries = ids
            .into_iter()
            .flatten()
            .filter_map(|id| by_id.get(id))
            .flatten();
        let covering = entries.filter(|entry| entry.record.target.covers(principal));
        covering
            .map(|entry| entry.standing(principal, issued_at))
            .max()
            .unwrap_or(Standing::Good)
    }

    /// Whether a user's or their realm's tokens from this second are refused outright.
    pub(super) fn has_ended(&self, issuer: &str, subject: &str, issued_at: u64) -> bool {
        let of_issuer = self.issuers.get(issuer).into_iter();
        let mut entries = of_issuer
            .flat_map(|by_id| [by_id.get(subject), by_id.get("")])
            .flatten()
            .flatten();
        entries.any(|Entry { record, .. }| {
            matches!(record.target, Target::Subject { .. } | Target::Realm)
                && issued_at < record.refuse_before
        })
    }

    pub(super) fn has_target_of(&self, record: &Record) -> bool {
        let entries = self
            .issuers
            .get(&record.issuer)
            .and_then(|by_id| by_id.get(record.target.id()));
        entries.is_some_and(|entries| {
            entries
                .iter()
                .any(|entry| entry.record.target == record.target)
        })
    }

    /// Whether the record said anything new.
    pub(super) fn merge(&mut self, new: &Record, now: Duration) -> bool {
        let by_id = self.issuers.entry(new.issuer.clone()).or_default();
        let entries = by_id
            .entry(new.target.id().into())
            .or_insert_with(|| Vec::with_capacity(1));
        let Some(entry) = entries
            .iter_mut()
            .find(|entry| entry.record.target == new.target)
        else {
            entries.push(Entry {
                record: new.clone(),
                doubted_at: now,
            });
            self.len += usize::from(new.target != Target::Realm);
            return true;
        };
        let known = &mut entry.record;
        let doubts_anew = new.doubt_before > known.doubt_before
            || new.doubt_before != 0 && new.at_ms > known.at_ms;
        let reaches_further =
            new.refuse_before > known.refuse_before || new.expires_at > known.expires_at;
        if doubts_anew {
            known.at_ms = known.at_ms.max(new.at_ms);
            entry.doubted_at = now;
        }
        known.refuse_before = known.refuse_before.max(new.refuse_before);
        known.doubt_before = known.doubt_before.max(new.doubt_before);
        known.expires_at = known.expires_at.max(new.expires_at);
        doubts_anew || reaches_further
    }

    pub(super) fn forget_expired(&mut self, now: Duration) {
        self.issuers.retain(|_, by_id| {
            by_id.retain(|_, entries| {
                entries.retain(|entry| entry.record.expires_at > now.as_secs());
                !entries.is_empty()
            });
            !by_id.is_empty()
        });
        self.len = self
            .records()
            .filter(|record| record.target != Target::Realm)
            .count();
    }

    pub(super) fn records(&self) -> impl Iterator<Item = &Record> {
        self.issuers
            .values()
            .flat_map(HashMap::values)
            .flatten()
            .map(|entry| &entry.record)
    }
}

impl Entry {
    fn standing(&self, principal: &Principal, issued_at: u64) -> Standing {
        let record = &self.record;
        let settling = if record.target == Target::Realm {
            Duration::ZERO
        } else {
            SETTLING_TIME
        };
        if issued_at < record.refuse_before {
            Standing::Revoked {
                by: record.target.description(),
            }
        } else if issued_at < record.doubt_before
            && principal
                .confirmed_at()
                .is_none_or(|at| at < self.doubted_at + settling)
        {
            Standing::Doubtful {
                since: self.doubted_at,
            }
        } else {
            Standing::Good
        }
    }
}
