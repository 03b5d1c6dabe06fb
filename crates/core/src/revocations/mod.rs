//! The list of what has ended, which every validation consults.

mod entry;
mod table;

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use tokio::sync::{broadcast, watch};

pub use entry::Revocation;
pub use entry::{Certainty, Record};
pub(crate) use table::Standing;

use self::table::Table;
use crate::clock::SharedClock;
use crate::{Cause, Clock, Principal, Refusal};

const SWEEP_INTERVAL_SECONDS: u64 = 10;
const UNSHARED_BACKLOG: usize = 1024;

/// What has been revoked, in this process. Clones share it, and it can serve many realms.
///
/// Give it to [`Config::revocations`](crate::Config::revocations). Validators then consult it,
/// and every logout through that configuration is added to it.
///
/// ```
/// # use tower_keycloak_core::{Cause, Validator, revocation::*};
/// # use tower_keycloak_testkit::Token;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let token = realm.sign(Token::user("alice"));
/// let list = RevocationList::new();
/// let validator = Validator::new(&config.revocations(list.clone()))?;
/// let user = validator.validate(&token).await?;
///
/// list.revoke(Revocation::subject(user.issuer(), user.subject()));
/// assert_eq!(validator.validate(&token).await.unwrap_err().cause(), Cause::Revoked);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct RevocationList(Arc<Shared>);

struct Shared {
    limits: RevocationListBuilder,
    /// The largest leeway of any validator, in seconds: tokens pass that much longer.
    leeway: AtomicU64,
    table: RwLock<Table>,
    /// Changes with the table, so that a principal that was checked need not be checked again.
    generation: AtomicU64,
    next_sweep: AtomicU64,
    changed: watch::Sender<()>,
    made_here: broadcast::Sender<Record>,
}

/// The limits of a [`RevocationList`].
#[derive(Debug, Clone)]
#[must_use]
pub struct RevocationListBuilder {
    max_token_lifetime: Duration,
    capacity: usize,
    clock: SharedClock,
}

impl RevocationListBuilder {
    /// How long entries last; one hour by default, and at most a year. A token that lives longer
    /// is refused, since its revocation would be forgotten first.
    pub fn max_token_lifetime(mut self, lifetime: Duration) -> Self {
        self.max_token_lifetime = lifetime.min(Duration::from_secs(366 * 24 * 3600));
        self
    }

    /// How many entries it holds; 100,000 by default. One more revokes every earlier token of its
    /// realm instead, and logs an error.
    pub fn capacity(mut self, entries: usize) -> Self {
        self.capacity = entries;
        self
    }

    /// The clock; give it the same as the validators'.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = SharedClock(Arc::new(clock));
        self
    }

    /// An empty list.
    pub fn build(self) -> RevocationList {
        RevocationList(Arc::new(Shared {
            limits: self,
            leeway: AtomicU64::new(60),
            table: RwLock::default(),
            generation: AtomicU64::new(1),
            next_sweep: AtomicU64::new(0),
            changed: watch::Sender::default(),
            made_here: broadcast::Sender::new(UNSHARED_BACKLOG),
        }))
    }
}

impl Default for RevocationList {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl RevocationList {
    /// An empty list with the default limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// A list with other limits.
    pub fn builder() -> RevocationListBuilder {
        RevocationListBuilder {
            max_token_lifetime: Duration::from_secs(3600),
            capacity: 100_000,
            clock: SharedClock::default(),
        }
    }

    /// Takes effect here before it returns, and goes to the other replicas if the list is shared.
    pub fn revoke(&self, revocation: Revocation) {
        let record = revocation.into_record(self.0.limits.clock.now(), self.retention());
        if let Some(news) = self.insert(record) {
            // With no receiver, nothing is shared.
            let _ = self.0.made_here.send(news);
        }
    }

    /// The record that went in, if it said anything new.
    fn insert(&self, mut record: Record) -> Option<Record> {
        let (shared, now) = (&*self.0, self.0.limits.clock.now());
        if record.expires_at <= now.as_secs() {
            return None;
        }
        let mut table = shared.table.write().unwrap_or_else(PoisonError::into_inner);
        if now.as_secs() >= shared.next_sweep.load(Ordering::Relaxed) {
            shared
                .next_sweep
                .store(now.as_secs() + SWEEP_INTERVAL_SECONDS, Ordering::Relaxed);
            table.forget_expired(now);
        }
        let overflows = table.len >= shared.limits.capacity
            && !record.target.id().is_empty()
            && !table.has_target_of(&record);
        if overflows {
            record = Revocation::realm(&record.issuer).into_record(now, self.retention());
        }
        let is_news = table.merge(&record, now);
        shared.generation.fetch_add(1, Ordering::Release);
        drop(table);

        shared.changed.send_replace(());
        if overflows && is_news {
            tracing::error!(
                issuer = record.issuer,
                capacity = shared.limits.capacity,
                "the revocation list is full, so every earlier token of this realm is refused"
            );
        }
        is_news.then_some(record)
    }

    /// `cleared` remembers the generation at which this principal was last found good.
    pub(crate) fn standing(
        &self,
        principal: &Principal,
        cleared: &AtomicU64,
    ) -> Result<Standing, Refusal> {
        let generation = self.0.generation.load(Ordering::Acquire);
        if cleared.load(Ordering::Relaxed) == generation {
            return Ok(Standing::Good);
        }
        let standing = self
            .table()
            .standing(principal, self.issue_time(principal)?.as_secs());
        if standing == Standing::Good {
            cleared.store(generation, Ordering::Relaxed);
        }
        Ok(standing)
    }

    fn issue_time(&self, principal: &Principal) -> Result<Duration, Refusal> {
        let longest = self.0.limits.max_token_lifetime;
        let issued_at = principal.issue_time();
        let issued_at = issued_at.ok_or_else(|| {
            Cause::LivesTooLong.because("the token has no `iat`, which revocation needs")
        })?;
        let lifetime = principal.expiry().saturating_sub(issued_at);
        if lifetime > longest {
            return Err(Cause::LivesTooLong.because(format!(
                "the token lives {lifetime:?}, but revocations are kept for {longest:?}; \
                 shorten its lifespan in Keycloak, or raise max_token_lifetime"
            )));
        }
        Ok(issued_at)
    }

    pub(crate) fn allow_for_leeway(&self, leeway: Duration) {
        self.0
            .leeway
            .fetch_max(leeway.as_secs() + 1, Ordering::Relaxed);
    }

    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.0.changed.subscribe()
    }

    fn retention(&self) -> Duration {
        self.0.limits.max_token_lifetime
            + Duration::from_secs(self.0.leeway.load(Ordering::Relaxed))
    }

    fn table(&self) -> RwLockReadGuard<'_, Table> {
        self.0.table.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for RevocationList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RevocationList")
            .field("entries", &self.table().len)
            .finish_non_exhaustive()
    }
}

/// A list as its feeds see it.
#[derive(Debug, Clone)]
pub struct Feed(pub RevocationList);

impl Feed {
    /// Adds what another replica revoked, without passing it on.
    pub fn receive(&self, record: Record) {
        self.0.insert(record);
    }

    /// What is revoked here from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<Record> {
        self.0.0.made_here.subscribe()
    }

    /// Whether this user's tokens from that second have been revoked.
    pub fn has_ended(&self, issuer: &str, subject: &str, issued_at: u64) -> bool {
        self.0.table().has_ended(issuer, subject, issued_at)
    }

    /// Everything in the list.
    pub fn records(&self) -> Vec<Record> {
        self.0.table().records().cloned().collect()
    }

    /// How long ago a token that still passes can have been issued.
    pub fn retention(&self) -> Duration {
        self.0.retention()
    }

    /// The longest that a token may live.
    pub fn max_token_lifetime(&self) -> Duration {
        self.0.0.limits.max_token_lifetime
    }

    /// Time since the epoch.
    pub fn now(&self) -> Duration {
        self.0.0.limits.clock.now()
    }
}

#[cfg(test)]
mod tests;
