use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use redis::{Cmd, FromRedisValue, RedisError, RedisResult};
use tokio::sync::watch;
use tower_keycloak_core::internal::tidy;
use tower_keycloak_core::{Cause, ConfigError, Refusal};

use crate::connection::{Connection, problem, within};
use crate::topology::{self, Topology};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

/// A client for Redis or Valkey, as the store for what replicas share: sessions, revocations, rate
/// limits and used DPoP proofs.
///
/// Clones share one connection, which is opened at first use, and opened again after a failure or a
/// failover.
///
/// Requires the `redis-store` feature, which `redis` includes.
///
/// ```
/// use tower_keycloak::Redis;
///
/// let redis = Redis::new("rediss://:password@redis.example")?.key_prefix("orders");
/// # Ok::<(), tower_keycloak::ConfigError>(())
/// ```
#[doc(alias = "Valkey", alias = "Sentinel")]
#[derive(Clone)]
pub struct Redis {
    topology: Arc<Topology>,
    prefix: Arc<str>,
    pub(crate) timeout: Duration,
    current: Arc<Mutex<Option<Attempt>>>,
}

/// One attempt to connect, which all commands wait for together. It holds `None` until it ends.
type Attempt = watch::Receiver<Option<RedisResult<Arc<Connection>>>>;

impl Redis {
    /// Creates a client from a URL, without connecting.
    ///
    /// | URL | Connects to |
    /// | --- | --- |
    /// | `redis://user:password@host:6379/0` | One server |
    /// | `redis+cluster://user:password@host:6379,host:6379` | A cluster, given some of its nodes |
    /// | `redis+sentinel://user:password@host:26379,host:26379/NAME/0` | The primary that these sentinels call `NAME` |
    ///
    /// Credentials, ports and the database number are optional. If the sentinels have credentials
    /// of their own, add `?sentinel_username=...&sentinel_password=...`.
    ///
    /// For TLS, write `rediss` in place of `redis`. The Redis client uses rustls's process-wide
    /// crypto provider, so this function then installs aws-lc-rs as that provider if there is none
    /// yet.
    ///
    /// # Errors
    ///
    /// Fails if the URL has none of these forms, or if its `timeout_ms` is not a whole number above
    /// zero. The error never quotes the URL, which may hold a password.
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        let (topology, timeout) = topology::parse(tidy(url))?;
        if topology.uses_tls() {
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        Ok(Self {
            topology: Arc::new(topology),
            prefix: "tower-keycloak".into(),
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
            current: Arc::default(),
        })
    }

    /// Sets the prefix of every Redis key. The default is `tower-keycloak`. Give each application
    /// its own prefix, since clients with the same prefix share their data.
    #[must_use]
    pub fn key_prefix(mut self, prefix: &str) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Sets how long a command may take, including the time to connect. The default is the URL's
    /// `timeout_ms` parameter, or else two seconds. A connection that stays silent for this long is
    /// replaced.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self.current = Arc::default();
        self
    }

    /// `name` starts with its format's version.
    pub(crate) fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    /// Runs a command on one key. Any failure is a 503.
    pub(crate) async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Refusal> {
        let mut used = None;
        let outcome = within(self.timeout, async {
            match used.insert(self.connection().await?).query(command).await {
                // A connection shows that it is gone, or leads to a replica, only when it is used.
                Err(error) if error.is_connection_dropped() || is_demoted(&error) => {
                    used.take().inspect(|failed| self.discard(failed));
                    used.insert(self.connection().await?).query(command).await
                }
                outcome => outcome,
            }
        });
        outcome.await.map_err(|error| {
            // The host name may lead to another server by now, so reconnect. A server that is out
            // of memory would only get more load from that.
            if error.code() != Some("OOM") {
                used.inspect(|failed| self.discard(failed));
            }
            unavailable(error)
        })
    }

    pub(crate) async fn connection(&self) -> RedisResult<Arc<Connection>> {
        let mut attempt = {
            let mut current = self.current();
            current.take_if(|attempt| is_spent(attempt));
            current.get_or_insert_with(|| self.connect()).clone()
        };
        let ended = attempt.wait_for(Option::is_some).await.ok();
        let outcome = ended.and_then(|outcome| outcome.clone());
        outcome.unwrap_or_else(|| Err(problem("the runtime is shutting down")))
    }

    /// Connects in a task of its own, so that a cancelled request does not make the others start
    /// again.
    fn connect(&self) -> Attempt {
        let (outcome, attempt) = watch::channel(None);
        let (topology, timeout) = (self.topology.clone(), self.timeout);
        tokio::spawn(async move {
            let connection = Connection::open(&topology, timeout).await;
            outcome.send_replace(Some(connection.map(Arc::new)));
        });
        attempt
    }

    /// Leaves alone a connection that has already replaced this one.
    fn discard(&self, failed: &Arc<Connection>) {
        self.current().take_if(
            |attempt| matches!(&*attempt.borrow(), Some(Ok(open)) if Arc::ptr_eq(open, failed)),
        );
    }

    fn current(&self) -> MutexGuard<'_, Option<Attempt>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn is_spent(attempt: &Attempt) -> bool {
    let has_ended = attempt.has_changed().is_err();
    match &*attempt.borrow() {
        Some(Ok(connection)) => !connection.is_current(),
        Some(Err(_)) => true,
        None => has_ended,
    }
}

/// Before version 7, Redis wraps an error from a script in one of its own.
fn is_demoted(error: &RedisError) -> bool {
    matches!(error.code(), Some("READONLY" | "MASTERDOWN"))
        || error.detail().is_some_and(|text| text.contains("READONLY"))
}

pub(crate) fn unavailable(error: RedisError) -> Refusal {
    let advice = match error.code() {
        Some("MOVED") => "; for a cluster, the URL must start with redis+cluster://",
        _ => "",
    };
    Refusal::new(Cause::Unavailable)
        .with_detail(format!("Redis: {error}{advice}"))
        .with_source(error)
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("hosts", &self.topology)
            .field("prefix", &self.prefix)
            .field("timeout", &self.timeout)
            .finish()
    }
}
