//! The list of revoked tokens, sessions and users, which every validation consults.

mod budget;
mod entry;
mod gaps;
mod issuer;
mod mappers;
mod record;
mod skew;
mod standing;
mod table;
mod target;

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, Weak};
use std::time::Duration;

use tokio::sync::{broadcast, watch};

pub(crate) use budget::{DEFAULT_CALLS_PER_SECOND, Urgency};
pub use entry::{Certainty, Revocation};
pub(crate) use gaps::Gap;
pub use issuer::IssuerRevocations;
pub(crate) use mappers::{Mappers, Visibility};
pub use record::{Loss, Record};
pub(crate) use standing::{Check, Losses, Need, Standing};
pub use target::Target;

use self::budget::Budget;
use self::issuer::IssuerState;
use self::record::Basis;
use self::table::Table;
use crate::Clock;
use crate::clock::SharedClock;

const SWEEP_INTERVAL_SECONDS: u64 = 10;
const UNSHARED_BACKLOG: usize = 1024;

/// The in-memory list of revoked tokens, sessions and users. Clones share it, and one list can
/// serve many realms.
///
/// Pass it to [`Config::revocations`](crate::Config::revocations). Validators then consult it, and
/// every logout through that configuration is added to it. To learn of logouts and changes in
/// Keycloak, it needs a revocation source, such as the `revocation` feature's `EventPoller` or
/// `BackchannelLogout`.
///
/// ```
/// use tower_keycloak::revocation::{Revocation, RevocationList};
/// use tower_keycloak::{Cause, Validator};
/// # use tower_keycloak_testkit::Token;
///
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
#[doc(alias = "denylist", alias = "blocklist", alias = "blacklist")]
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
    /// In nanoseconds; see [`RevocationList::moment`].
    last_moment: AtomicU64,
    issuers: Mutex<HashMap<String, Weak<IssuerState>>>,
    budget: Mutex<Budget>,
    changed: watch::Sender<()>,
    made_here: broadcast::Sender<Record>,
    writers: crate::store::Writers,
}

/// Sets the limits of a [`RevocationList`]. Get one from [`RevocationList::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct RevocationListBuilder {
    max_token_lifetime: Duration,
    capacity: usize,
    clock: SharedClock,
}

impl RevocationListBuilder {
    /// Sets how long entries are kept. The default is one hour, well above Keycloak's default
    /// access token lifespan of five minutes. A value over a year counts as a year.
    ///
    /// A token that lives longer than this is refused once it is this old, since its revocation
    /// could have been forgotten by then.
    pub fn max_token_lifetime(mut self, lifetime: Duration) -> Self {
        self.max_token_lifetime = lifetime.min(Duration::from_secs(366 * 24 * 3600));
        self
    }

    /// Sets how many entries the list holds, which bounds its memory. The default is 100,000.
    ///
    /// A full list fails closed: it revokes all earlier tokens of the realm with the most entries,
    /// and logs an error.
    pub fn capacity(mut self, entries: usize) -> Self {
        self.capacity = entries;
        self
    }

    /// Replaces the system clock, for tests. Use the same clock as the validators.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = SharedClock(Arc::new(clock));
        self
    }

    /// Creates an empty list with these limits.
    pub fn build(self) -> RevocationList {
        RevocationList(Arc::new(Shared {
            limits: self,
            leeway: AtomicU64::new(60),
            table: RwLock::default(),
            generation: AtomicU64::new(1),
            next_sweep: AtomicU64::new(0),
            last_moment: AtomicU64::new(0),
            issuers: Mutex::default(),
            budget: Mutex::default(),
            changed: watch::Sender::default(),
            made_here: broadcast::Sender::new(UNSHARED_BACKLOG),
            writers: Default::default(),
        }))
    }
}

impl Default for RevocationList {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl RevocationList {
    /// Creates an empty list with the default limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns a builder for a list with other limits.
    pub fn builder() -> RevocationListBuilder {
        RevocationListBuilder {
            max_token_lifetime: Duration::from_secs(3600),
            capacity: 100_000,
            clock: SharedClock::default(),
        }
    }

    /// Adds a revocation. It takes effect in this process before the call returns, and reaches the
    /// other replicas shortly after if the list is shared through a store. Call
    /// [`flush`](Self::flush) to wait until it is stored.
    pub fn revoke(&self, revocation: Revocation) {
        if let Some(news) = self.insert(self.dated(revocation)) {
            // With no receiver, nothing is shared.
            let _ = self.0.made_here.send(news);
        }
    }

    fn dated(&self, revocation: Revocation) -> Record {
        let now = match self.state_of(&revocation.issuer) {
            Some(state) => lock(&state.skew).latest(self.now()),
            None => self.now(),
        };
        revocation.into_record(now, self.retention())
    }

    /// Returns the record that was inserted, if it added anything new.
    fn insert(&self, mut record: Record) -> Option<Record> {
        let (shared, now) = (&*self.0, self.now().as_secs());
        if record.expires_at <= now {
            return None;
        }
        let mut table = shared.table.write().unwrap_or_else(PoisonError::into_inner);
        if now >= shared.next_sweep.load(Ordering::Relaxed) {
            shared
                .next_sweep
                .store(now + SWEEP_INTERVAL_SECONDS, Ordering::Relaxed);
            table.retain(|record| record.expires_at > now);
        }
        let (moment, generation) = (self.moment(), shared.generation.load(Ordering::Relaxed) + 1);
        let (mut widened, mut is_news) = (None, false);
        if let Some(fullest) = table.must_make_room(&record, shared.limits.capacity) {
            let wide = self.for_whole_realm(&fullest, &record);
            if fullest == record.issuer {
                record = wide.clone();
            } else {
                table.drop_half(&fullest, &record);
            }
            if table.merge(&wide, moment, generation) {
                is_news = wide == record;
                widened = Some(wide);
            }
        }
        is_news |= table.merge(&record, moment, generation);
        shared.generation.store(generation, Ordering::Release);
        drop(table);

        if let Some(state) = self.state_of(&record.issuer).filter(|_| is_news) {
            state.hear(&record);
        }
        shared.changed.send_replace(());
        if let Some(wide) = widened.filter(|wide| wide.basis != Basis::Optional) {
            tracing::error!(
                issuer = wide.issuer,
                capacity = shared.limits.capacity,
                "the revocation list is full, so every earlier token of this realm is refused"
            );
        }
        is_news.then_some(record)
    }

    /// Returns the realm-wide record that replaces an issuer's entries like this one, when there is
    /// no room for them.
    fn for_whole_realm(&self, issuer: &str, like: &Record) -> Record {
        self.dated(Revocation::realm(issuer).with_certainty(match like.basis {
            Basis::Optional => Certainty::MayHaveChanged(Loss::Anything),
            Basis::Final | Basis::Keycloak => Certainty::Ours,
        }))
    }

    pub(crate) fn of_issuer(&self, issuer: &str) -> IssuerRevocations {
        let mut issuers = lock(&self.0.issuers);
        let state = issuers.get(issuer).and_then(Weak::upgrade);
        let state = state.unwrap_or_else(|| {
            let state = Arc::default();
            issuers.retain(|_, state| state.strong_count() > 0);
            issuers.insert(issuer.into(), Arc::downgrade(&state));
            state
        });
        IssuerRevocations {
            list: self.clone(),
            state,
        }
    }

    fn state_of(&self, issuer: &str) -> Option<Arc<IssuerState>> {
        lock(&self.0.issuers).get(issuer)?.upgrade()
    }

    fn now(&self) -> Duration {
        self.0.limits.clock.now()
    }

    /// The time, except that it never repeats or runs backwards. It puts our calls to Keycloak and
    /// the arrival of records in one order.
    fn moment(&self) -> Duration {
        let now = u64::try_from(self.now().as_nanos()).unwrap_or(u64::MAX);
        let next = |last: u64| now.max(last.saturating_add(1));
        let last = (self.0.last_moment).update(Ordering::Relaxed, Ordering::Relaxed, next);
        Duration::from_nanos(next(last))
    }

    pub(crate) fn is_clone_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn limit_rechecks(&self, calls_per_second: u32) {
        lock(&self.0.budget).limit_to(calls_per_second);
    }

    pub(crate) fn allow_for_leeway(&self, leeway: Duration) {
        self.0
            .leeway
            .fetch_max(leeway.as_secs() + 1, Ordering::Relaxed);
    }

    fn retention(&self) -> Duration {
        self.0.limits.max_token_lifetime
            + Duration::from_secs(self.0.leeway.load(Ordering::Relaxed))
    }

    pub(crate) fn writers(&self) -> &crate::store::Writers {
        &self.0.writers
    }

    fn table(&self) -> RwLockReadGuard<'_, Table> {
        self.0.table.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// No holder of these locks leaves its value half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl fmt::Debug for RevocationList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RevocationList")
            .field("entries", &self.table().len())
            .finish_non_exhaustive()
    }
}

/// A list as its revocation sources see it.
#[derive(Debug, Clone)]
pub struct SourceView(pub RevocationList);

impl SourceView {
    /// Adds what another replica revoked, without passing it on.
    pub fn receive(&self, record: Record) {
        self.0.insert(record);
    }

    /// Subscribes to the revocations that this replica makes from now on.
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
        self.0.now()
    }
}

#[cfg(test)]
mod tests;
