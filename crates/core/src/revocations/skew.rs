//! An issuer's clock, as its tokens show it. Revocations are compared with `iat`, so they must be
//! dated by that clock and not by ours.

use std::time::{Duration, Instant};

const SECOND: Duration = Duration::from_secs(1);
/// The longest leeway, so that no token which set the lead is still ahead of us when it is forgotten.
const LEAD_LASTS: Duration = Duration::from_secs(3600);

#[derive(Debug, Default)]
pub(super) struct Skew {
    /// The furthest that a verified token's `iat` has been ahead of our clock, and when.
    lead: Option<(Duration, Duration)>,
    measured: Option<Measurement>,
}

/// From a token that we obtained ourselves, and so was issued between our call and its answer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Measurement {
    pub(crate) issued_at: Duration,
    /// By our clock.
    pub(crate) asked_at: Duration,
    pub(crate) answered_at: Duration,
    /// `answered_at` again, on a clock that nobody can set.
    pub(crate) instant: Instant,
}

impl Skew {
    pub(super) fn note_lead(&mut self, lead: Duration, now: Duration) {
        if lead >= self.lead(now) {
            self.lead = Some((lead, now));
        }
    }

    pub(super) fn note_measurement(&mut self, measurement: Measurement) {
        self.measured = Some(measurement);
    }

    /// The issuer's time is no earlier than this, whatever has happened to our clock.
    pub(super) fn earliest(&self) -> Option<Duration> {
        self.measured
            .map(|measured| measured.issued_at + measured.instant.elapsed())
    }

    /// The issuer's time, erring towards later. It is our own while nothing shows a difference.
    pub(super) fn latest(&self, now: Duration) -> Duration {
        let by_measurement = match self.measured {
            Some(measured) if measured.shows_a_difference() => {
                (now + measured.issued_at + SECOND).saturating_sub(measured.asked_at)
            }
            _ => now,
        };
        // `iat` drops its fraction, so the true lead is up to a second more.
        let by_lead = match self.lead(now) {
            Duration::ZERO => Duration::ZERO,
            lead => now + lead + lead.min(SECOND),
        };
        by_measurement
            .max(by_lead)
            .max(self.earliest().unwrap_or_default())
    }

    fn lead(&self, now: Duration) -> Duration {
        match self.lead {
            Some((lead, seen_at)) if now < seen_at + LEAD_LASTS => lead,
            _ => Duration::ZERO,
        }
    }
}

impl Measurement {
    fn shows_a_difference(self) -> bool {
        self.issued_at > self.answered_at || self.issued_at + SECOND <= self.asked_at
    }
}
