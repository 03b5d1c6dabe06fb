//! Lets another cache keep a result about a principal only until a revocation or a change affects
//! that principal.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::time::Duration;

use super::Principal;
use crate::revocations::Standing;

/// A moment of a principal's revocation list.
#[derive(Debug, Clone, Copy)]
pub struct Stamp(Duration);

impl Principal {
    /// Returns the stamp for a call that is about to be made.
    #[doc(hidden)]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.0.context.asking().moment)
    }

    /// Whether its token is still current, and no revocation or change has touched it since then.
    #[doc(hidden)]
    pub fn is_untouched_since(&self, Stamp(moment): Stamp) -> bool {
        let (now, list) = (self.now(), self.0.context.revocations.as_ref());
        now < self.expiry()
            && self.pending_check(now).is_ok()
            && list.is_none_or(|list| list.standing_after(self, moment) == Standing::Good)
    }

    /// Returns a hash that differs between one user's tokens, and between different introspection
    /// results for one token.
    #[doc(hidden)]
    pub fn claims_digest(&self) -> u64 {
        static KEYED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        *(self.0.derived().digest).get_or_init(|| KEYED.hash_one(self.claims_json()))
    }
}
