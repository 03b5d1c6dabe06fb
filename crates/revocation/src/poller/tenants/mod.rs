//! Reads the events of every tenant's realm, in turns and within one budget of calls.
//!
//! Each tenant keeps its own place in its event lists, so a long wait for a turn loses nothing.

mod credentials;
mod schedule;
mod shared;
mod status;
mod tenant;

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, Interval, MissedTickBehavior, sleep_until};
use tower_keycloak_core::internal::Realm;
use tower_keycloak_core::revocation::RevocationList;
use tower_keycloak_core::{Config, ConfigError, Store};

use self::credentials::Credentials;
use self::schedule::Schedule;
use self::shared::Sharing;
use self::tenant::Turn;
use super::budget::Budget;
use crate::FeedHandle;
use crate::handle::Reporter;

/// How often the roster, the lease and the status are looked at.
const TICK: Duration = Duration::from_millis(250);
const REPORT_INTERVAL: Duration = Duration::from_secs(3);

/// The settings of the tenants to follow, by id.
type Roster = HashMap<String, Arc<Config>>;

/// The revocation source for tenants' realms, which `Keycloak` sets up.
#[derive(Debug)]
#[must_use]
pub struct TenantPoller {
    roster: watch::Receiver<Roster>,
    own_issuer: String,
    list: RevocationList,
    credentials: Credentials,
    budget: Budget,
    store: Option<Store>,
}

impl TenantPoller {
    /// Checks the settings. `own` must have a revocation list, and `master` is a client of that realm.
    pub fn new(
        own: &Config,
        master: Option<&Config>,
        roster: watch::Receiver<Roster>,
        calls_per_second: NonZeroU32,
        store: Option<Store>,
    ) -> Result<Self, ConfigError> {
        let realm = Realm::new(own)?;
        let list = crate::list_of(&realm)?;
        Ok(Self {
            credentials: Credentials::new(own, master, &list)?,
            budget: Budget::new(calls_per_second.get()),
            own_issuer: realm.issuer,
            roster,
            list,
            store,
        })
    }

    /// Starts polling on the current tokio runtime.
    pub fn spawn(self) -> FeedHandle {
        FeedHandle::spawn("tenants' events", |reporter| self.run(reporter))
    }

    async fn run(mut self, reporter: Reporter) {
        let mut schedule = Schedule::new(self.list.clone(), self.credentials, self.budget);
        let mut sharing = None;
        if let Some(store) = self.store {
            let started = sharing.insert(Sharing::start(store, self.list, &self.own_issuer).await);
            let report = started.reports.clone().exchange(None).await;
            schedule.take_report(report.unwrap_or_default());
        }
        let (mut turns, mut exchanges) = (JoinSet::<Turn>::new(), JoinSet::new());
        let (mut ticks, mut report_ticks) = (every(TICK), every(REPORT_INTERVAL));
        // When the next turn begins, if its first call has been paid for.
        let mut next_turn: Option<Instant> = None;
        self.roster.mark_changed();
        loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    if self.roster.borrow().has_changed() {
                        let roster = self.roster.borrow_and_update().clone();
                        schedule.update(roster);
                    }
                    schedule.leads = sharing.as_ref().is_none_or(Sharing::leads);
                    reporter.report_status(status::of(&schedule.tenants));
                }
                _ = report_ticks.tick() => {
                    if let Some(sharing) = sharing.as_ref().filter(|_| exchanges.is_empty()) {
                        let ours = schedule.leads.then(|| schedule.report());
                        // Once it no longer leads, it must not take its tenants for ones that nobody polls.
                        if let Some(report) = &ours {
                            schedule.take_report(report.clone());
                        }
                        exchanges.spawn(sharing.reports.clone().exchange(ours));
                    }
                }
                Some(exchange) = exchanges.join_next() => {
                    if let Ok(Some(report)) = exchange {
                        schedule.take_report(report);
                    }
                }
                Some(turn) = turns.join_next() => {
                    // An error is the turn of a tenant that has been removed.
                    if let Ok(turn) = turn {
                        if let Some(sharing) = &mut sharing {
                            sharing.note_turn(turn.polling.was_answered());
                        }
                        schedule.end_turn(turn);
                    }
                }
                () = sleep_until(next_turn.unwrap_or_else(Instant::now)), if next_turn.is_some() => {
                    next_turn = None;
                    schedule.begin_next_turn(&mut turns);
                }
            }
            if next_turn.is_none() && schedule.next().is_some() {
                next_turn = Some(schedule.budget.reserve(1));
            }
        }
    }
}

fn every(period: Duration) -> Interval {
    let mut ticks = tokio::time::interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}
