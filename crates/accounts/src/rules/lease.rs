//! One replica at a time writes a Keycloak user.
//!
//! Keycloak takes attributes only all together, and has no conditional write. So a replica first
//! stores a [`Lease`] in the row, which the store's versioned update lets only one do. A lease cannot
//! stop a write that is already on its way, so the values of that write are stored with it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

const LEASE_MILLISECONDS: u64 = 10_000;
/// How long a write that got no answer may still reach Keycloak.
const IN_FLIGHT_MILLISECONDS: u64 = 300_000;
const MAX_VALUES_PER_FIELD: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    replica: String,
    /// In milliseconds.
    until: u64,
}

impl Lease {
    pub(crate) fn new(replica: &str, now: u64) -> Self {
        Self {
            replica: replica.into(),
            until: now + LEASE_MILLISECONDS,
        }
    }

    pub(crate) fn is_held_by(&self, replica: &str) -> bool {
        self.replica == replica
    }

    /// A lease that ends too far ahead is from a wrong clock, and keeps nobody out.
    pub(crate) fn keeps_out(&self, replica: &str, now: u64) -> bool {
        !self.is_held_by(replica) && now < self.until && self.until - now <= 2 * LEASE_MILLISECONDS
    }
}

/// The values of writes that were begun and not seen to end. One of them in Keycloak is our own
/// write arriving late, and not a change that was made there.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Unconfirmed {
    values: BTreeMap<String, Vec<String>>,
    /// In milliseconds.
    until: u64,
}

impl Unconfirmed {
    pub(crate) fn add(&mut self, field: &str, value: &str, now: u64) {
        let values = self.values.entry(field.into()).or_default();
        values.retain(|known| known != value);
        values.insert(0, value.into());
        values.truncate(MAX_VALUES_PER_FIELD);
        self.until = now + IN_FLIGHT_MILLISECONDS;
    }

    pub(crate) fn has(&self, field: &str, value: &str) -> bool {
        let values = self.values.get(field);
        values.is_some_and(|values| values.iter().any(|known| known == value))
    }

    /// Returns what must still be remembered after a sync that read the user at `read_at`.
    pub(crate) fn after_sync(self, read_at: u64) -> Self {
        if read_at < self.until {
            self
        } else {
            Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_keeps_other_replicas_out_for_ten_seconds() {
        let lease = Lease::new("a", 100_000);
        let times = [89_999, 90_000, 100_000, 109_999, 110_000];
        assert_eq!(
            times.map(|now| lease.keeps_out("b", now)),
            [false, true, true, true, false]
        );
        assert_eq!(times.map(|now| lease.keeps_out("a", now)), [false; 5]);
    }

    #[test]
    fn unconfirmed_values_are_bounded_and_kept_until_no_write_can_arrive() {
        let mut sent = Unconfirmed::default();
        for value in "abcdefghiiiiiiiii".chars() {
            sent.add("city", &value.to_string(), 7);
        }
        assert_eq!(
            ["a", "b", "i"].map(|value| sent.has("city", value)),
            [false, true, true]
        );
        assert!(!sent.has("country", "i"));
        assert_eq!(sent.clone().after_sync(300_006), sent);
        assert_eq!(sent.after_sync(300_007), Unconfirmed::default());
    }
}
