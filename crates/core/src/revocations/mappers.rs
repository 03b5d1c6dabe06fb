//! Which of a client's claims Keycloak repeats when it introspects a token.
//!
//! A claim is missing from an answer if the user has lost it, and also if its mapper has *Add to
//! token introspection* off. Reading the mappers needs an admin role that a service rarely has, so
//! we learn from answers about tokens that no change has affected.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use super::record::{Loss, Record};
use super::target::Target;
use crate::Principal;

/// Of clients and claims together, for one issuer.
const MAX_KNOWN: usize = 16_384;
const MAX_HIDDEN: usize = 512;
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Visibility {
    Shown,
    Hidden,
    Unknown,
}

/// Keyed by hashes, since an issuer can make names of any length.
#[derive(Debug, Default)]
pub(crate) struct Mappers {
    hasher: RandomState,
    shown: HashSet<u64>,
    /// With the token whose answer lacked the claim, and the issuer's time of that answer.
    hidden: HashMap<u64, (Principal, Duration)>,
    /// The clients whose claims we have seen since a mapper may last have been edited.
    probed: HashSet<u64>,
    /// For each client, when Keycloak may be asked again just to learn.
    next_probes: HashMap<u64, Duration>,
}

impl Mappers {
    pub(crate) fn visibility(&self, client: &str, claim: &str) -> Visibility {
        match self.hasher.hash_one((client, claim)) {
            key if self.shown.contains(&key) => Visibility::Shown,
            key if self.hidden.contains_key(&key) => Visibility::Hidden,
            _ => Visibility::Unknown,
        }
    }

    pub(crate) fn note_shown(&mut self, client: &str, claim: &str) {
        let key = self.hasher.hash_one((client, claim));
        if self.shown.len() >= MAX_KNOWN {
            self.shown.clear();
        }
        self.hidden.remove(&key);
        self.shown.insert(key);
    }

    pub(crate) fn note_hidden(&mut self, claim: &str, token: &Principal, at: Duration) {
        let key = (self.hasher).hash_one((token.client_id().unwrap_or_default(), claim));
        if self.hidden.len() >= MAX_HIDDEN {
            self.hidden.clear();
        }
        self.shown.remove(&key);
        // The earlier evidence is kept, since more events have had the chance to disprove it.
        (self.hidden.entry(key)).or_insert_with(|| (token.clone(), at));
    }

    /// An event arrives after its change. If the change came before the answer, it may be the
    /// reason why a claim was missing.
    pub(super) fn reconsider(&mut self, record: &Record) {
        match &record.target {
            Target::Client { id } => drop(self.probed.remove(&self.hasher.hash_one(id))),
            Target::Realm if record.loss == Loss::Nothing => self.probed.clear(),
            _ => {}
        }
        self.hidden.retain(|_, (token, answered_at)| {
            record.loss == Loss::Nothing
                || Duration::from_millis(record.at_ms) > *answered_at
                || token.issue_time() >= Some(Duration::from_secs(record.check_before))
                || !record.target.covers(token)
        });
    }

    pub(crate) fn is_probed(&self, client: &str) -> bool {
        self.probed.contains(&self.hasher.hash_one(client))
    }

    pub(crate) fn may_probe(&self, client: &str, now: Duration) -> bool {
        let next = self.next_probes.get(&self.hasher.hash_one(client));
        next.is_none_or(|next| now >= *next)
    }

    /// Whether this caller is the one to probe. The next must wait, unless this one succeeds.
    pub(crate) fn begin_probe(&mut self, client: &str, now: Duration) -> bool {
        self.next_probes.retain(|_, next| now < *next);
        let may_begin = self.may_probe(client, now) && self.next_probes.len() < MAX_KNOWN;
        if may_begin {
            self.next_probes
                .insert(self.hasher.hash_one(client), now + RETRY_INTERVAL);
        }
        may_begin
    }

    pub(crate) fn end_probe(&mut self, client: &str) {
        let key = self.hasher.hash_one(client);
        if self.probed.len() >= MAX_KNOWN {
            self.probed.clear();
        }
        self.probed.insert(key);
        self.next_probes.remove(&key);
    }
}
