mod meaning;

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::{Instant, MissedTickBehavior};
use tower_keycloak_admin::{AdminClient, AdminError, EventSettings};
use tower_keycloak_core::internal::{Feed, Realm};
use tower_keycloak_core::{Config, ConfigError};

use crate::FeedHandle;
use crate::handle::Reporter;

/// An event is dated before it is stored, so each poll looks back this far.
const OVERLAP: Duration = Duration::from_secs(10);
/// How far Keycloak's clock may be behind ours.
const CLOCK_DIFFERENCE: Duration = Duration::from_secs(60);
/// In one poll. A bulk update must not hold up logouts, so its other users are only doubted.
const MAX_LOOK_UPS: u32 = 50;
const SETTINGS_INTERVAL: Duration = Duration::from_secs(30);

/// Reads the realm's stored events, for all that Keycloak does not push: disabled and deleted
/// users, removed roles, revoked grants, and the logouts of every client.
///
/// The realm must store user and admin events. The service account needs `view-events`, and with
/// `view-users` it can tell a disabled user from an edited one.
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
    list: Feed,
    interval: Duration,
}

impl EventPoller {
    /// Checks the settings, which need a client secret and a revocation list.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let realm = Realm::new(config)?;
        Ok(Self {
            admin: AdminClient::new(config)?,
            list: Feed(crate::list_of(&realm)?),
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
        let start = self.now() - self.list.retention().min(self.list.now());
        let (mut of_users, mut of_admins) = (Cursor::at(start), Cursor::at(start));
        let mut settings_good_until = Instant::now();
        let mut ticks = tokio::time::interval(self.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let (users, admins) = tokio::join!(
                self.poll_users(&mut of_users),
                self.poll_admins(&mut of_admins)
            );
            let mut outcome = users.and(admins).map_err(|error| error.to_string());
            if outcome.is_ok() && Instant::now() >= settings_good_until {
                let settings = self.admin.events().settings().await;
                outcome = settings
                    .map_err(|error| error.to_string())
                    .and_then(|settings| check(&settings));
                if outcome.is_ok() {
                    settings_good_until = Instant::now() + SETTINGS_INTERVAL;
                }
            }
            reporter.report(outcome);
        }
    }

    async fn poll_users(&self, cursor: &mut Cursor) -> Result<(), AdminError> {
        let asked_at = self.now();
        let mut events = self
            .admin
            .events()
            .of_users(cursor.since, meaning::USER_EVENTS);
        while let Some(event) = events.try_next().await? {
            if cursor.is_new(&event.id, event.time)
                && let Some(revocation) = meaning::of_user_event(&self.issuer, &event)
            {
                self.list.0.revoke(revocation);
            }
        }
        cursor.advance_to(asked_at.checked_sub(CLOCK_DIFFERENCE).unwrap_or(UNIX_EPOCH));
        Ok(())
    }

    async fn poll_admins(&self, cursor: &mut Cursor) -> Result<(), AdminError> {
        let asked_at = self.now();
        let mut look_ups_left = MAX_LOOK_UPS;
        let mut events = self
            .admin
            .events()
            .of_admins(cursor.since, meaning::ADMIN_OPERATIONS);
        while let Some(event) = events.try_next().await? {
            if cursor.is_new(&event.id, event.time)
                && let Some(revocation) =
                    meaning::of_admin_event(&self.issuer, &event, &self.admin, &mut look_ups_left)
                        .await
            {
                self.list.0.revoke(revocation);
            }
        }
        cursor.advance_to(asked_at.checked_sub(CLOCK_DIFFERENCE).unwrap_or(UNIX_EPOCH));
        Ok(())
    }

    fn now(&self) -> SystemTime {
        UNIX_EPOCH + self.list.now()
    }
}

fn check(settings: &EventSettings) -> Result<(), String> {
    let kinds = &settings.enabled_event_types;
    let is_left_out = |kind: &&str| !kinds.is_empty() && !kinds.iter().any(|stored| stored == kind);
    let missing = match ["LOGOUT", "REVOKE_GRANT"].into_iter().find(is_left_out) {
        _ if !settings.events_enabled && !settings.admin_events_enabled => "user or admin",
        _ if !settings.events_enabled => "user",
        _ if !settings.admin_events_enabled => "admin",
        Some(kind) => kind,
        None => return Ok(()),
    };
    Err(format!(
        "the realm saves no {missing} events; turn them on under Realm settings > Events"
    ))
}

/// Keycloak's event lists have no cursor, so we ask with an overlap and skip what we have seen.
struct Cursor {
    since: SystemTime,
    seen: HashMap<String, SystemTime>,
}

impl Cursor {
    fn at(since: SystemTime) -> Self {
        Self {
            since,
            seen: HashMap::new(),
        }
    }

    fn is_new(&mut self, id: &str, time: SystemTime) -> bool {
        let is_new = self.seen.insert(id.into(), time).is_none();
        // A long catch-up must not keep every id.
        if self.seen.len().is_multiple_of(1024) {
            self.advance_to(UNIX_EPOCH);
        }
        is_new
    }

    /// Moves up to the newest event, or to `floor` if that is later.
    fn advance_to(&mut self, floor: SystemTime) {
        let newest = self.seen.values().copied().fold(floor, SystemTime::max);
        self.since = self
            .since
            .max(newest.checked_sub(OVERLAP).unwrap_or(UNIX_EPOCH));
        self.seen.retain(|_, time| *time >= self.since);
    }
}
