//! Spaces out the calls that read tenants' events, so that they keep to one rate.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// Timers fire a little late. Calls may make up for this much, or a high rate would not be reached.
const TIMER_SLACK: Duration = Duration::from_millis(10);

/// Hands out evenly spaced times for calls, in the order in which they are asked for.
#[derive(Debug)]
pub(super) struct Budget {
    spacing: Duration,
    next_free: Mutex<Instant>,
    /// Long turns queue here, so that together they hold only one reservation at a time.
    long_turns: tokio::sync::Mutex<()>,
}

impl Budget {
    /// `calls_per_second` must not be zero.
    pub(super) fn new(calls_per_second: u32) -> Self {
        Self {
            spacing: Duration::from_secs(1) / calls_per_second,
            next_free: Mutex::new(Instant::now()),
            long_turns: tokio::sync::Mutex::default(),
        }
    }

    /// Spends this many calls, and returns the time at which the first may be made.
    pub(super) fn reserve(&self, calls: u32) -> Instant {
        let (mut next_free, now) = (self.next_free(), Instant::now());
        let first = (*next_free).max(now.checked_sub(TIMER_SLACK).unwrap_or(now));
        *next_free = first + self.spacing * calls;
        first
    }

    /// Waits until one call may be made.
    pub(super) async fn take(&self) {
        sleep_until(self.reserve(1)).await;
    }

    /// Waits until a turn that has had its usual calls may make another. However many tenants are
    /// busy, such calls take at most half of the budget while other tenants wait.
    pub(super) async fn take_for_long_turn(&self) {
        let _first_in_line = self.long_turns.lock().await;
        self.take().await;
    }

    fn next_free(&self) -> MutexGuard<'_, Instant> {
        (self.next_free.lock()).unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_idle_budget_saves_nothing_up() {
        let budget = Budget::new(10);
        tokio::time::advance(Duration::from_secs(60)).await;
        let start = Instant::now();
        for _ in 0..=50 {
            budget.take().await;
        }
        assert_eq!(start.elapsed(), Duration::from_secs(5) - TIMER_SLACK);
    }

    #[tokio::test(start_paused = true)]
    async fn busy_tenants_leave_half_of_the_budget_to_the_others() {
        let budget = Arc::new(Budget::new(10));
        for _ in 0..30 {
            let budget = budget.clone();
            tokio::spawn(async move {
                loop {
                    budget.take_for_long_turn().await;
                }
            });
        }
        let start = Instant::now();
        for _ in 0..50 {
            budget.take().await;
        }
        assert_eq!(start.elapsed().as_secs_f64().round(), 10.0);
    }
}
