mod admin_events;
mod change;
mod cursor;
mod lookups;
mod polling;
mod user_events;

use std::time::Duration;

use tokio::time::MissedTickBehavior;
use tower_keycloak_admin::AdminClient;
use tower_keycloak_core::internal::{IssuerRevocations, Realm};
use tower_keycloak_core::{Config, ConfigError};

use self::polling::Polling;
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
        })
    }

    /// The time between polls, each of which is two calls; one second by default.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval.clamp(Duration::from_millis(10), Duration::from_secs(3600));
        self
    }

    /// Starts polling on the current tokio runtime, from as far back as a token can have been issued.
    pub fn spawn(self) -> FeedHandle {
        FeedHandle::spawn("events", |reporter| self.run(reporter))
    }

    async fn run(self, reporter: Reporter) {
        let mut polling = Polling::new(self.admin, self.issuer, self.list.clone());
        let mut ticks = tokio::time::interval(self.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            reporter.report_status(match (polling.poll().await, self.list.gaps()) {
                (Err(problem), _) => FeedStatus::Failing(problem),
                (Ok(()), Some(gaps)) => FeedStatus::Degraded(gaps),
                (Ok(()), None) => FeedStatus::Working,
            });
        }
    }
}

#[cfg(test)]
mod tests;
