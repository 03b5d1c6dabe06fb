//! Keycloak's event lists have no cursor, so we ask with an overlap and skip what we have seen.
//! All times here are Keycloak's.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// An event is dated before it is stored, so each poll looks back this far from the newest one.
const OVERLAP: Duration = Duration::from_secs(10);
/// With no newer event, it looks back this far, for the clocks of Keycloak's nodes may differ.
const QUIET_OVERLAP: Duration = Duration::from_secs(70);

pub(super) struct Cursor {
    pub(super) since: SystemTime,
    seen: HashMap<String, SystemTime>,
}

impl Cursor {
    pub(super) fn at(since: SystemTime) -> Self {
        Self {
            since,
            seen: HashMap::new(),
        }
    }

    pub(super) fn is_new(&mut self, id: &str, time: SystemTime) -> bool {
        let is_new = self.seen.insert(id.into(), time).is_none();
        // A long catch-up must not keep every id.
        if is_new && self.seen.len().is_multiple_of(1024) {
            self.move_to(self.since.max(before(time, OVERLAP)));
        }
        is_new
    }

    /// After a poll that began at `asked_at` has read to the end.
    ///
    /// One event from the future must not hide those after it, and Keycloak's clock may be set back.
    pub(super) fn advance(&mut self, asked_at: SystemTime) {
        let newest = self.seen.values().copied().max().unwrap_or(UNIX_EPOCH);
        let since = before(newest, OVERLAP).max(before(asked_at, QUIET_OVERLAP));
        self.move_to(since.max(self.since).min(before(asked_at, OVERLAP)));
    }

    fn move_to(&mut self, since: SystemTime) {
        self.since = since;
        self.seen.retain(|_, time| *time >= since);
    }
}

pub(super) fn before(time: SystemTime, by: Duration) -> SystemTime {
    time.checked_sub(by).unwrap_or(UNIX_EPOCH).max(UNIX_EPOCH)
}
