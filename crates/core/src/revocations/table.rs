//! The revocations in force, and the bound on their number.

use std::collections::HashMap;
use std::time::Duration;

use super::record::{Basis, Record};
use super::target::Target;
use crate::Principal;

#[derive(Default)]
pub(super) struct Table {
    issuers: HashMap<String, OfIssuer>,
    counts: Counts,
}

#[derive(Default)]
struct OfIssuer {
    by_id: HashMap<String, Vec<Entry>>,
    counts: Counts,
}

pub(super) struct Entry {
    pub(super) record: Record,
    /// When this replica heard that its tokens need checking, as a moment of the list.
    pub(super) noted_at: Duration,
    /// The list's first generation that had it.
    pub(super) generation: u64,
}

/// Optional checks have a capacity of their own, so that harmless events, which anyone can cause,
/// never make the list refuse a token.
#[derive(Default)]
struct Counts {
    revocations: usize,
    optional: usize,
}

impl Counts {
    fn like(&self, record: &Record) -> usize {
        match record.basis {
            Basis::Optional => self.optional,
            _ => self.revocations,
        }
    }

    /// Entries without an id are not counted: they are what a full table falls back on.
    fn change(&mut self, record: &Record, by: isize) {
        let count = match record.basis {
            _ if record.target.id().is_empty() => return,
            Basis::Optional => &mut self.optional,
            _ => &mut self.revocations,
        };
        *count = count.saturating_add_signed(by);
    }
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.counts.revocations + self.counts.optional
    }

    /// The entries that cover this principal, each with those that are filed beside it.
    pub(super) fn covering<'t>(
        &'t self,
        principal: &'t Principal,
    ) -> impl Iterator<Item = (&'t Entry, &'t [Entry])> {
        let of_issuer = self.issuers.get(principal.issuer());
        let ids = [
            principal.session_id(),
            Some(principal.subject()),
            principal.token_id(),
            principal.client_id(),
            Some(""),
        ];
        ids.into_iter()
            .filter_map(move |id| of_issuer?.by_id.get(id?))
            .flat_map(|entries| entries.iter().map(|entry| (entry, entries.as_slice())))
            .filter(|(entry, _)| entry.record.target.covers(principal))
    }

    /// Whether a user's or their realm's tokens from this second are refused outright.
    pub(super) fn has_ended(&self, issuer: &str, subject: &str, issued_at: u64) -> bool {
        let mut entries = [subject, ""].into_iter().flat_map(|id| self.at(issuer, id));
        entries.any(|Entry { record, .. }| {
            matches!(record.target, Target::Subject { .. } | Target::Realm)
                && issued_at < record.refuse_before
        })
    }

    fn at(&self, issuer: &str, id: &str) -> &[Entry] {
        let of_issuer = self.issuers.get(issuer);
        of_issuer
            .and_then(|of_issuer| of_issuer.by_id.get(id))
            .map_or(&[], Vec::as_slice)
    }

    /// If there is no room for the record, the issuer that holds the most entries like it.
    pub(super) fn must_make_room(&self, record: &Record, capacity: usize) -> Option<String> {
        let id = record.target.id();
        let is_known = || {
            let mut entries = self.at(&record.issuer, id).iter();
            entries.any(|entry| entry.record.is_of_a_kind_with(record))
        };
        if self.counts.like(record) < capacity || id.is_empty() || is_known() {
            return None;
        }
        let fullest = self
            .issuers
            .iter()
            .max_by_key(|(issuer, held)| (held.counts.like(record), **issuer == record.issuer));
        Some(fullest.map_or(&record.issuer, |(issuer, _)| issuer).clone())
    }

    /// Drops the half of an issuer's entries like this one that would expire first.
    pub(super) fn drop_half(&mut self, issuer: &str, like: &Record) {
        let is_alike = |record: &Record| {
            record.issuer == issuer
                && !record.target.id().is_empty()
                && (record.basis == Basis::Optional) == (like.basis == Basis::Optional)
        };
        let alike = self.records().filter(|record| is_alike(record));
        let mut expiries: Vec<_> = alike.map(|record| record.expires_at).collect();
        expiries.sort_unstable();
        let median = expiries.get(expiries.len().saturating_sub(1) / 2).copied();
        self.retain(|record| !is_alike(record) || Some(record.expires_at) > median);
    }

    /// Whether the record said anything new.
    pub(super) fn merge(&mut self, new: &Record, noted_at: Duration, generation: u64) -> bool {
        let of_issuer = self.issuers.entry(new.issuer.clone()).or_default();
        let entries = of_issuer
            .by_id
            .entry(new.target.id().into())
            .or_insert_with(|| Vec::with_capacity(1));
        let Some(entry) = entries
            .iter_mut()
            .find(|entry| entry.record.is_of_a_kind_with(new))
        else {
            entries.push(Entry {
                record: new.clone(),
                noted_at,
                generation,
            });
            of_issuer.counts.change(new, 1);
            self.counts.change(new, 1);
            return true;
        };
        let known = &mut entry.record;
        let needs_new_check = new.check_before > known.check_before
            || new.check_before != 0 && new.at_ms > known.at_ms;
        let reaches_further =
            new.refuse_before > known.refuse_before || new.expires_at > known.expires_at;
        if needs_new_check {
            known.at_ms = known.at_ms.max(new.at_ms);
            (entry.noted_at, entry.generation) = (noted_at, generation);
        }
        known.refuse_before = known.refuse_before.max(new.refuse_before);
        known.check_before = known.check_before.max(new.check_before);
        known.expires_at = known.expires_at.max(new.expires_at);
        needs_new_check || reaches_further
    }

    pub(super) fn retain(&mut self, is_kept: impl Fn(&Record) -> bool) {
        self.issuers.retain(|_, OfIssuer { by_id, counts }| {
            by_id.retain(|_, entries| {
                for dropped in entries.extract_if(.., |entry| !is_kept(&entry.record)) {
                    counts.change(&dropped.record, -1);
                    self.counts.change(&dropped.record, -1);
                }
                !entries.is_empty()
            });
            !by_id.is_empty()
        });
    }

    pub(super) fn records(&self) -> impl Iterator<Item = &Record> {
        self.issuers
            .values()
            .flat_map(|of_issuer| of_issuer.by_id.values())
            .flatten()
            .map(|entry| &entry.record)
    }
}
