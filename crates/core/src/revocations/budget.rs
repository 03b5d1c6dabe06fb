//! The limit on calls that check tokens again: a token bucket that holds one second's worth.
//!
//! While calls are being refused, part of the bucket is held back. What is left goes first to other
//! issuers, then to events about one user, and then to the tokens that have gone unchecked the
//! longest.

use std::time::Duration;

pub(crate) const DEFAULT_CALLS_PER_SECOND: u32 = 200;
/// How long after a refused call the bucket counts as scarce.
const SCARCE_FOR: Duration = Duration::from_secs(5);
/// A token that has gone unchecked this long has all the priority that age can give.
const LONG_UNCHECKED: Duration = Duration::from_secs(60);
/// The part of the rate that an issuer can use before anything is held back from it.
const MODEST_SHARE: f64 = 0.25;

#[derive(Debug, Default)]
pub(super) struct Budget {
    configured: Option<u32>,
    /// How many calls the bucket is short of full.
    spent: f64,
    refilled_at: Duration,
    scarce_until: Duration,
}

/// One issuer's calls in the current second.
#[derive(Debug, Default)]
pub(super) struct Usage {
    second: u64,
    calls: u32,
}

/// How much a check matters.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Urgency {
    /// The call is always made, and leaves less for the others.
    Required,
    OfOneUser,
    OfMany {
        unchecked_for: Duration,
    },
}

impl Budget {
    /// The lowest setting holds.
    pub(super) fn limit_to(&mut self, calls_per_second: u32) {
        self.configured = Some(calls_per_second.min(self.configured.unwrap_or(u32::MAX)));
    }

    pub(super) fn calls_per_second(&self) -> u32 {
        self.configured.unwrap_or(DEFAULT_CALLS_PER_SECOND)
    }

    /// Whether one more call would fit now.
    pub(super) fn has_room(&mut self, now: Duration) -> bool {
        self.left(now) >= 1.0
    }

    /// Whether the call may be made.
    pub(super) fn take(&mut self, urgency: Urgency, usage: &mut Usage, now: Duration) -> bool {
        let (rate, left) = (f64::from(self.calls_per_second()), self.left(now));
        if usage.second != now.as_secs() {
            (usage.second, usage.calls) = (now.as_secs(), 0);
        }
        let is_rationed = now < self.scarce_until && f64::from(usage.calls) >= rate * MODEST_SHARE;
        let held_back = match urgency {
            Urgency::Required => f64::NEG_INFINITY,
            _ if !is_rationed => 0.0,
            Urgency::OfOneUser => 0.1,
            Urgency::OfMany { unchecked_for } => {
                0.6 - 0.4 * unchecked_for.div_duration_f64(LONG_UNCHECKED).min(1.0)
            }
        };
        if left < 1.0 + held_back * rate {
            self.scarce_until = now + SCARCE_FOR;
            return false;
        }
        self.spent = rate.min(self.spent + 1.0);
        usage.calls += 1;
        true
    }

    fn left(&mut self, now: Duration) -> f64 {
        let rate = f64::from(self.calls_per_second());
        let refill = now.saturating_sub(self.refilled_at).as_secs_f64() * rate;
        (self.spent, self.refilled_at) = ((self.spent - refill).max(0.0), now);
        rate - self.spent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::from_secs(100);

    fn unchecked_for(seconds: u64) -> Urgency {
        Urgency::OfMany {
            unchecked_for: Duration::from_secs(seconds),
        }
    }

    fn drain(budget: &mut Budget, urgency: Urgency, usage: &mut Usage, now: Duration) -> usize {
        (0..1000)
            .filter(|_| budget.take(urgency, usage, now))
            .count()
    }

    #[test]
    fn the_rate_holds_and_a_required_call_is_never_refused() {
        let (mut budget, mut usage) = (Budget::default(), Usage::default());
        let calls: usize = (0..=1000)
            .map(|step| NOW + Duration::from_millis(step * 10))
            .map(|now| drain(&mut budget, unchecked_for(1), &mut usage, now))
            .sum();
        assert!((2000..=2200).contains(&calls), "{calls} in 10 s");
        for rate in [200, 0] {
            budget.limit_to(rate);
            assert_eq!(drain(&mut budget, Urgency::Required, &mut usage, NOW), 1000);
        }
    }

    #[test]
    fn a_scarce_budget_goes_to_other_issuers_then_to_one_users_events_then_to_old_checks() {
        let (mut budget, mut busy) = (Budget::default(), Usage::default());
        assert_eq!(drain(&mut budget, unchecked_for(0), &mut busy, NOW), 200);
        let later = NOW + Duration::from_secs(1);
        let granted = [unchecked_for(0), unchecked_for(60), Urgency::OfOneUser]
            .map(|urgency| drain(&mut budget, urgency, &mut busy, later));
        assert!(granted.iter().all(|calls| *calls >= 19), "{granted:?}");
        assert!(budget.take(unchecked_for(0), &mut Usage::default(), later));
    }
}
