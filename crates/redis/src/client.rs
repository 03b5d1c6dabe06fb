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

/// Redis or Valkey, for whatever replicas share. Clones share one connection, which is made at
/// first use and made again after a failure or a failover.
///
/// ```
/// # use tower_keycloak_redis::Redis;
/// let redis = Redis::new("rediss://:password@redis.example")?.key_prefix("orders");
/// # Ok::<(), tower_keycloak_core::ConfigError>(())
/// ```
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
    /// Checks a URL, and makes no connection.
    ///
    /// | URL | For |
    /// | --- | --- |
    /// | `redis://user:password@host:6379/0` | One address |
    /// | `redis+cluster://user:password@host:6379,host:6379` | A cluster, by some of its nodes |
    /// | `redis+sentinel://user:password@host:26379,host:26379/NAME/0` | The primary that these sentinels call `NAME` |
    ///
    /// Credentials, ports and the database number are optional. Sentinels with credentials of their
    /// own take `?sentinel_username=...&sentinel_password=...`.
    ///
    /// For TLS, write `rediss` in place of `redis`. The Redis client takes its TLS from rustls's
    /// process-wide provider, so this then installs aws-lc-rs as that provider if there is none yet.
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

    /// What every key starts with; `tower-keycloak` by default. Give each application its own.
    #[must_use]
    pub fn key_prefix(mut self, prefix: &str) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// How long a command may take, connecting included. The default is the URL's `timeout_ms`, or
    /// else two seconds. A connection that stays silent for this long is replaced.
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
            // The address may lead to another server by now. A full one would only get more to do.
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

    /// In a task, so that a cancelled request does not make the others start again.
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
