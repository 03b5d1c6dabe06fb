mod admin_events;
mod budget;
mod calls;
mod change;
mod cursor;
mod lookups;
mod polling;
mod shared;
mod tenants;
mod user_events;

use std::time::Duration;

use tokio::time::MissedTickBehavior;
use tower_keycloak_admin::AdminClient;
use tower_keycloak_core::internal::{IssuerRevocations, Realm};
use tower_keycloak_core::{Config, ConfigError, Store};

pub use tenants::TenantPoller;

use self::calls::Calls;
use self::polling::Polling;
use self::shared::SharedPolling;
use crate::handle::Reporter;
use crate::{FeedHandle, FeedStatus};

/// A revocation source that polls the realm's stored events, to learn of the changes that Keycloak
/// does not push, such as a disabled user or a removed role.
///
/// An event that is not known to be harmless either revokes the tokens that it concerns, or has
/// them checked again by introspection. An unknown event has its user's tokens checked again, or
/// all of the realm's if it names no user.
///
/// It needs Keycloak 26.2 or later, and a realm that saves user events and admin events (*Realm
/// settings > Events*). The client's service account uses these `realm-management` roles:
///
/// | Role | Purpose |
/// | --- | --- |
/// | `view-events` | Required, to read the events. |
/// | `view-users` | Optional, to tell a disabled user from an edited one. |
/// | `view-clients` | Optional, so that a change to a client affects only that client's tokens. |
///
/// Requires the `revocation` feature.
///
/// ```
/// use tower_keycloak::Validator;
/// use tower_keycloak::revocation::{EventPoller, FeedStatus, RevocationList};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// // The validator and the poller share the list through the configuration.
/// let config = config.revocations(RevocationList::new());
/// let validator = Validator::new(&config)?;
/// let poller = EventPoller::new(&config)?.spawn();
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
    /// Creates a poller, which makes no call until you [`spawn`](Self::spawn) it.
    ///
    /// # Errors
    ///
    /// Fails if the configuration is not valid, or lacks the client's credentials or a revocation
    /// list.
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

    /// Sets the time between polls, which is kept between 10 milliseconds and an hour.
    ///
    /// Each poll makes two calls to Keycloak, and a revocation can go unnoticed until the next
    /// poll. The default of one second keeps both the load and that delay small.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval.clamp(Duration::from_millis(10), Duration::from_secs(3600));
        self
    }

    /// Lets only one of the replicas that share this store poll at a time, to reduce the load on
    /// Keycloak. If it stops, another takes over within seconds. While the store is unreachable,
    /// all of them poll.
    ///
    /// The other replicas receive the revocations through a
    /// [`RevocationSharing`](crate::RevocationSharing) on the same store. A replica without a
    /// working one polls for itself.
    pub fn shared(mut self, store: impl Into<Store>) -> Self {
        self.store = Some(store.into());
        self
    }

    /// Starts polling on the current tokio runtime. The first poll reads back as far as a token
    /// that is still valid can have been issued.
    pub fn spawn(self) -> FeedHandle {
        FeedHandle::spawn("events", |reporter| self.run(reporter))
    }

    async fn run(self, reporter: Reporter) {
        let (list, retention) = (self.list.whole().clone(), self.list.retention());
        let mut shared =
            (self.store).map(|store| SharedPolling::new(store, list, &self.issuer, retention));
        let calls = Calls::unlimited(self.admin);
        let mut polling = Polling::new(calls, self.issuer, self.list.clone(), self.list.clone());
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
