use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::{Client, RedisError};
use tokio::sync::OnceCell;
use tower_keycloak_core::internal::tidy;
use tower_keycloak_core::{Cause, ConfigError, Refusal};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

/// A Redis server, for whatever replicas share. Clones share one connection, which is made at
/// first use and made again after a failure.
///
/// ```
/// # use tower_keycloak_revocation::Redis;
/// let redis = Redis::new("rediss://:password@redis.example")?.key_prefix("orders");
/// # Ok::<(), tower_keycloak_core::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct Redis {
    pub(crate) client: Client,
    pub(crate) timeout: Duration,
    prefix: Arc<str>,
    connection: Arc<OnceCell<ConnectionManager>>,
}

impl Redis {
    /// Checks a `redis://` or `rediss://` URL, and makes no connection.
    ///
    /// The Redis client takes its TLS from rustls's process-wide provider, so for `rediss://` this
    /// installs aws-lc-rs as that provider if there is none yet.
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        // The error may quote the URL, and so its password.
        let wrong = |_| {
            ConfigError::new(
                "REDIS_URL",
                "must look like redis://host:6379 or rediss://host:6380",
            )
        };
        let client = Client::open(tidy(url)).map_err(wrong)?;
        if matches!(
            client.get_connection_info().addr(),
            redis::ConnectionAddr::TcpTls { .. }
        ) {
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        let query = tidy(url).split_once('?').map_or("", |(_, query)| query);
        let timeout = form_urlencoded::parse(query.as_bytes())
            .find(|(name, _)| name == "timeout_ms")
            .map(|(_, value)| value.parse().map(Duration::from_millis))
            .transpose()
            .map_err(|_| ConfigError::new("REDIS_URL", "timeout_ms must be a whole number"))?;
        Ok(Self {
            client,
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
            prefix: "tower-keycloak".into(),
            connection: Arc::default(),
        })
    }

    /// What every key starts with; `tower-keycloak` by default. Give each application its own.
    #[must_use]
    pub fn key_prefix(mut self, prefix: &str) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// How long a command may take. The default is the URL's `timeout_ms`, or else two seconds.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self.connection = Arc::default();
        self
    }

    /// `name` starts with its format's version.
    #[doc(hidden)]
    pub fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    /// Runs commands. Any failure is a 503.
    #[doc(hidden)]
    pub async fn run<T: redis::FromRedisValue>(&self, command: &redis::Cmd) -> Result<T, Refusal> {
        let attempt = async || {
            let mut connection = self.connection().await?;
            command.query_async(&mut connection).await
        };
        let outcome = match attempt().await {
            // The manager learns that its connection is gone only by using it.
            Err(error) if error.is_connection_dropped() || error.is_connection_refusal() => {
                attempt().await
            }
            outcome => outcome,
        };
        outcome.map_err(|error| {
            Refusal::new(Cause::Unavailable)
                .with_detail(format!("Redis: {error}"))
                .with_source(error)
        })
    }

    async fn connection(&self) -> Result<ConnectionManager, RedisError> {
        let config = ConnectionManagerConfig::new()
            .set_number_of_retries(0)
            .set_connection_timeout(Some(self.timeout))
            .set_response_timeout(Some(self.timeout));
        let lazy = async || ConnectionManager::new_lazy_with_config(self.client.clone(), config);
        self.connection.get_or_try_init(lazy).await.cloned()
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field(
                "address",
                &self.client.get_connection_info().addr().to_string(),
            )
            .field("prefix", &self.prefix)
            .finish()
    }
}
