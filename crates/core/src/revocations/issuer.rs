//! A list as the validators and the poller of one issuer see it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use tokio::sync::{Notify, watch};

use super::budget::{Urgency, Usage};
use super::gaps::{Gap, Gaps};
use super::mappers::Mappers;
use super::record::{Basis, Record};
use super::skew::{Measurement, Skew};
use super::standing::{Case, Losses, Standing};
use super::target::Target;
use super::{RevocationList, lock};
use crate::Principal;

/// How long a skipped check shows in the status, unless its cause is sure to last.
const GAP_SHOWS_FOR: Duration = Duration::from_secs(5);

/// What a list knows of an issuer beside its entries. It lives as long as someone uses it.
#[derive(Debug, Default)]
pub(super) struct IssuerState {
    pub(super) skew: Mutex<Skew>,
    usage: Mutex<Usage>,
    gaps: Mutex<Gaps>,
    mappers: Mutex<Mappers>,
    key_fetchers: Mutex<Vec<Weak<Notify>>>,
    is_polled: AtomicBool,
}

impl IssuerState {
    /// Acts on a record that the list did not have yet.
    pub(super) fn hear(&self, record: &Record) {
        if record.basis == Basis::Optional {
            self.is_polled.store(true, Ordering::Relaxed);
        }
        if record.target == Target::Keys {
            let fetchers = lock(&self.key_fetchers);
            let alive = fetchers.iter().filter_map(Weak::upgrade);
            alive.for_each(|fetch_wanted| fetch_wanted.notify_one());
        }
        if record.check_before != 0 {
            lock(&self.mappers).reconsider(record);
        }
    }
}

/// One issuer's part of a [`RevocationList`].
#[derive(Debug, Clone)]
pub struct IssuerRevocations {
    pub(super) list: RevocationList,
    pub(super) state: Arc<IssuerState>,
}

impl IssuerRevocations {
    /// For a poller, whose events will have this issuer's tokens checked again.
    pub fn polled(list: &RevocationList, issuer: &str) -> Self {
        let this = list.of_issuer(issuer);
        this.state.is_polled.store(true, Ordering::Relaxed);
        this
    }

    /// The list of all issuers.
    pub fn whole(&self) -> &RevocationList {
        &self.list
    }

    /// How long ago a token that still passes can have been issued.
    pub fn retention(&self) -> Duration {
        self.list.retention()
    }

    /// Returns a time that the issuer's clock has certainly reached. Until a service account has
    /// obtained a token, this is our own time.
    pub fn earliest_time(&self) -> Duration {
        let earliest = lock(&self.state.skew).earliest();
        earliest.unwrap_or_else(|| self.list.now())
    }

    /// Why tokens have lately passed without the check that an event asked for, if any have.
    pub fn gaps(&self) -> Option<String> {
        lock(&self.state.gaps).describe(self.list.now())
    }

    pub(crate) fn is_polled(&self) -> bool {
        self.state.is_polled.load(Ordering::Relaxed)
    }

    pub(crate) fn max_token_lifetime(&self) -> Duration {
        self.list.0.limits.max_token_lifetime
    }

    pub(crate) fn moment(&self) -> Duration {
        self.list.moment()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.list.0.changed.subscribe()
    }

    /// `passed_in` remembers the generation in which this principal was last found good.
    #[inline]
    pub(crate) fn standing(&self, principal: &Principal, passed_in: &AtomicU64) -> Standing {
        let generation = self.list.0.generation.load(Ordering::Acquire);
        let last_pass = passed_in.load(Ordering::Relaxed);
        if last_pass == generation {
            return Standing::Good;
        }
        let standing = self.look_up(principal, last_pass);
        if standing == Standing::Good {
            passed_in.store(generation, Ordering::Relaxed);
        }
        standing
    }

    fn look_up(&self, principal: &Principal, last_pass: u64) -> Standing {
        let case = Case {
            passed_in: last_pass,
            ..case(principal, principal.asked().map(|asked| asked.moment))
        };
        case.standing(&self.list.table())
    }

    /// For a token whose latest answer made no principal.
    pub(crate) fn standing_after(&self, principal: &Principal, asked_at: Duration) -> Standing {
        case(principal, Some(asked_at)).standing(&self.list.table())
    }

    pub(crate) fn losses(&self, principal: &Principal) -> Losses {
        case(principal, None).losses(&self.list.table())
    }

    /// Takes note of the `iat` of a token that has been verified.
    pub(crate) fn note_issue_time(&self, issued_at: Duration) {
        let now = self.list.now();
        if issued_at > now {
            lock(&self.state.skew).note_lead(issued_at - now, now);
        }
    }

    /// By our clock.
    pub(crate) fn now(&self) -> Duration {
        self.list.now()
    }

    /// Takes note of the `iat` of a token that we asked for at that time, and have just received.
    pub(crate) fn measure_clock(&self, issued_at: Duration, asked_at: Duration) {
        lock(&self.state.skew).note_measurement(Measurement {
            issued_at,
            asked_at,
            answered_at: self.list.now(),
            instant: std::time::Instant::now(),
        });
    }

    pub(crate) fn latest_time(&self) -> Duration {
        lock(&self.state.skew).latest(self.list.now())
    }

    pub(crate) fn on_key_change(&self, fetch_wanted: &Arc<Notify>) {
        let mut fetchers = lock(&self.state.key_fetchers);
        fetchers.retain(|fetcher| fetcher.strong_count() > 0);
        fetchers.push(Arc::downgrade(fetch_wanted));
    }

    pub(crate) fn mappers(&self) -> MutexGuard<'_, Mappers> {
        lock(&self.state.mappers)
    }

    pub(crate) fn has_budget(&self) -> bool {
        let mut budget = lock(&self.list.0.budget);
        budget.calls_per_second() == 0 || budget.has_room(self.list.now())
    }

    /// Whether the budget allows one more call. If not, the gap is noted.
    pub(crate) fn spend(&self, urgency: Urgency) -> bool {
        let mut budget = lock(&self.list.0.budget);
        if budget.take(urgency, &mut lock(&self.state.usage), self.list.now()) {
            return true;
        }
        let calls_per_second = budget.calls_per_second();
        drop(budget);
        self.note_gap(&Gap::Budget { calls_per_second }, Duration::ZERO);
        false
    }

    /// Spends budget on a call that can be skipped without reporting a gap.
    pub(crate) fn spend_if_plenty(&self) -> bool {
        let has_room = lock(&self.list.0.budget).has_room(self.list.now());
        has_room && self.spend(Urgency::Required)
    }

    pub(crate) fn note_gap(&self, gap: &Gap, lasting: Duration) {
        let (now, lasting) = (self.list.now(), lasting.max(GAP_SHOWS_FOR));
        if lock(&self.state.gaps).note(gap, now, lasting) {
            tracing::warn!(%gap, "tokens pass unchecked after a change in Keycloak");
        }
    }
}

fn case(principal: &Principal, asked_at: Option<Duration>) -> Case<'_> {
    Case {
        principal,
        issued_at: principal.issue_time().unwrap_or_default().as_secs(),
        asked_at,
        passed_in: 0,
    }
}
