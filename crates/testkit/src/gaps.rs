//! Reports what the mock lacks, so that a test which relies on it does not pass silently.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

pub(crate) fn not_implemented(what: &str) -> String {
    format!("the mock does not implement this: {what}")
}

/// The features that a realm ignores. Failing on them would stop tests that do not depend on them.
#[derive(Default)]
pub(crate) struct Gaps(Mutex<BTreeSet<String>>);

impl Gaps {
    /// To standard error, which a failing test shows even with no log subscriber.
    pub(crate) fn note(&self, what: &str) {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if known.insert(not_implemented(what)) {
            eprintln!("{}", not_implemented(what));
        }
    }

    pub(crate) fn all(&self) -> Vec<String> {
        let known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.iter().cloned().collect()
    }
}
