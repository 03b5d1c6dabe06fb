//! What the mock lacks, it says. A test that relies on such a thing must not pass in silence.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

pub(crate) fn not_implemented(what: &str) -> String {
    format!("the mock does not implement this: {what}")
}

/// What a realm has gone on without, where failing would stop tests that do not depend on it.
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
