mod admin_events;
mod change;
mod cursor;
mod lookups;
mod polling;
mod shared;
mod user_events;

use std::time::Duration;

use tokio::time::MissedTickBehavior;
use tower_keycloak_admin::AdminClient;
use tower_keycloak_core::internal::{IssuerRevocations, Realm};
use tower_keycloak_core::{Config, ConfigError, Store};

use self::polling::Polling;
use self::shared::SharedPolling;
use crate::handle::Reporter;
use crate::{FeedHandle, FeedStatus};

/// Reads the realm's stored events, for all that Keycloak does not push.
///
/// Each event is either known to be harmless, or revokes the tokens that it concerns, or has them
/// checked again with Keycloak. An unknown event has the realm's tokens checked again.
///
/// The realm must store user and admin events. The service account needs `view-events`, and with
/// `view-users` it can tell a disabled user from an edited one. With `view-clients`, a change to a
/// client has only that client's tokens checked.
///
/// ```
/// # use tower_keycloak_core::revocation::*;
/// # use tower_keycloak_revocation::*;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let poller = EventPoller::new(&config.revocations(RevocationList::new()))?.spawn();
/// assert_eq!(poller.started().await, FeedStatus::Working);
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct EventPoller {
    admin: AdminClient,
    issuer: String,
    list: IssuerRevocations,
    interval: Duration,
    store: Option<Store>,
}

impl EventPoller {
    /// Checks the settings, which need a client secret and a revocation list.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let realm = Realm::new(config)?;
        Ok(Self {
            admin: AdminClient::new(config)?,
            list: IssuerRevocations::polled(&crate::list_of(&realm)?, &realm.issuer),
            issuer: realm.issuer,
            interval: Duration::from_secs(1),
            store: None,
        })
    }

    /// The time between polls, each of which is two calls; one second by default.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval.clamp(Duration::from_millis(10), Duration::from_secs(3600));
        self
    }

    /// Has one replica poll at a time, of those that share this store, and another take over within
    /// seconds. All poll while the store is unreachable.
    ///
    /// The others hear of revocations through a [`RevocationSharing`](crate::RevocationSharing) on the
    /// same store. A replica without a working one polls for itself.
    pub fn shared(mut self, store: impl Into<Store>) -> Self {
        self.store = Some(store.into());
        self
    }

    /// Starts polling on the current tokio runtime, from as far back as a token can have been issued.
    pub fn spawn(self) -> FeedHandle {
        FeedHandle::spawn("events", |reporter| self.run(reporter))
    }

    async fn run(self, reporter: Reporter) {
        let (list, retention) = (self.list.whole().clone(), self.list.retention());
        let mut shared =
            (self.store).map(|store| SharedPolling::new(store, list, &self.issuer, retention));
        let mut polling = Polling::new(self.admin, self.issuer, self.list.clone());
        let mut ticks = tokio::time::interval(self.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let outcome = match &mut shared {
                Some(shared) => shared.poll(&mut polling).await,
                None => polling.poll().await,
            };
            reporter.report_status(match (outcome, self.list.gaps()) {
                (Err(problem), _) => FeedStatus::Failing(problem),
                (Ok(()), Some(gaps)) => FeedStatus::Degraded(gaps),
                (Ok(()), None) => FeedStatus::Working,
            });
        }
    }
}

#[cfg(test)]
mod tests;
