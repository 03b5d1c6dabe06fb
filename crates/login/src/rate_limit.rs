use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use axum::extract::ConnectInfo;
use axum::http::request::Parts;
use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use moka::future::Cache;
use moka::policy::EvictionPolicy;
use tower_keycloak_core::internal::store::whole_milliseconds;
use tower_keycloak_core::{Cause, Refusal, Store};

use crate::secret::encode;

const MAX_TRACKED: u64 = 100_000;
const LONGEST_PERIOD: Duration = Duration::from_secs(24 * 3600);
/// After a failure, so that not every attempt waits for the store's timeout.
const STORE_PAUSE: Duration = Duration::from_secs(3);

type AddressOf = dyn Fn(&Parts) -> Option<IpAddr> + Send + Sync;

/// A limit on login attempts, which slows down password guessing. An attempt over the limit gets
/// 429 with a `Retry-After` header.
///
/// Clones share their counts, and so do replicas if the limit is [`shared`](Self::shared). In
/// memory, it tracks the 100,000 account names and the 100,000 IP addresses seen most recently.
///
/// Requires the `login` feature.
///
/// ```
/// use std::time::Duration;
/// use tower_keycloak::login::RateLimit;
///
/// let minute = Duration::from_secs(60);
/// let limit = RateLimit::new().per_account(10, minute).per_address(100, minute);
/// ```
#[doc(alias = "throttle", alias = "brute force")]
#[derive(Clone, Default)]
#[must_use]
pub struct RateLimit {
    accounts: Option<Buckets>,
    addresses: Option<Buckets>,
    address_of: Option<Arc<AddressOf>>,
    shared: Option<Arc<SharedCounts>>,
}

impl RateLimit {
    /// Creates a limit that allows everything, until you call [`per_account`](Self::per_account) or
    /// [`per_address`](Self::per_address).
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows this many attempts in each period for one account name, whatever its letter case.
    ///
    /// The attempts may be used at once, and come back evenly over the period. Zero attempts counts
    /// as one, and a period of more than a day counts as a day.
    pub fn per_account(mut self, attempts: u32, period: Duration) -> Self {
        self.accounts = Some(Buckets::new(attempts, period));
        self
    }

    /// Allows this many attempts in each period from one IPv4 address or one IPv6 /64 network. The
    /// numbers work as in [`per_account`](Self::per_account).
    ///
    /// Serve the router with `into_make_service_with_connect_info::<SocketAddr>()`, or set
    /// [`address_from`](Self::address_from). With neither, every attempt gets 503.
    pub fn per_address(mut self, attempts: u32, period: Duration) -> Self {
        self.addresses = Some(Buckets::new(attempts, period));
        self
    }

    /// Sets how to find the client's IP address behind a proxy. The default is the connection's
    /// peer.
    ///
    /// Read only a header that your proxy overwrites, since a client can forge any other. If `find`
    /// returns `None`, the attempt gets 503.
    #[doc(alias = "X-Forwarded-For")]
    pub fn address_from(
        mut self,
        find: impl Fn(&Parts) -> Option<IpAddr> + Send + Sync + 'static,
    ) -> Self {
        self.address_of = Some(Arc::new(find));
        self
    }

    /// Keeps the counts in a store, so that the limit holds across replicas. All limits in that
    /// store with the same name, attempts and period share their counts.
    ///
    /// While the store is unreachable, each replica counts the attempts that it sees itself.
    pub fn shared(mut self, store: impl Into<Store>, name: &str) -> Self {
        self.shared = Some(Arc::new(SharedCounts {
            store: store.into(),
            name: name.into(),
            failed_at: Mutex::default(),
        }));
        self
    }

    async fn count(&self, buckets: &Buckets, kind: &str, key: &str) -> Result<(), Refusal> {
        let key = digest(&SHA256, key.as_bytes());
        let answer = match &self.shared {
            Some(shared) => shared.take(buckets.quota, kind, key.as_ref()).await,
            None => None,
        };
        let outcome = match answer {
            // Also count locally what the store allows, so that an outage does not reset the
            // counts.
            Some(Ok(())) => buckets.take(key.as_ref()).await.or(Ok(())),
            Some(denied) => denied,
            None => buckets.take(key.as_ref()).await,
        };
        outcome.map_err(|wait| {
            Refusal::new(Cause::RateLimited)
                .with_detail(format!("too many attempts for one {kind}"))
                .with_retry_after(wait)
        })
    }

    fn network_of(&self, request: &Parts) -> Option<IpAddr> {
        let address = match &self.address_of {
            Some(find) => find(request)?,
            None => request.extensions.get::<ConnectInfo<SocketAddr>>()?.ip(),
        };
        Some(match address.to_canonical() {
            IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
            v4 => v4,
        })
    }
}

/// Counts one attempt. The IP address is counted first, so that a client over its own limit cannot
/// use up other people's attempts.
pub async fn check_rate(limit: &RateLimit, request: &Parts, account: &str) -> Result<(), Refusal> {
    if let Some(addresses) = &limit.addresses {
        let network = limit.network_of(request).ok_or_else(|| {
            Refusal::new(Cause::Misconfigured).with_detail(
                "the rate limit finds no client IP address; serve with \
                 into_make_service_with_connect_info, or set RateLimit::address_from",
            )
        })?;
        limit
            .count(addresses, "address", &network.to_string())
            .await?;
    }
    match &limit.accounts {
        Some(accounts) => {
            let account = account.trim().to_lowercase();
            limit.count(accounts, "account", &account).await
        }
        None => Ok(()),
    }
}

struct SharedCounts {
    store: Store,
    name: String,
    failed_at: Mutex<Option<Instant>>,
}

impl SharedCounts {
    /// Returns `None` if the store is unavailable. An error holds the time until the next allowed
    /// attempt.
    async fn take(&self, quota: Quota, kind: &str, key: &[u8]) -> Option<Result<(), Duration>> {
        let failed_at = || {
            self.failed_at
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
        };
        if failed_at().is_some_and(|at| at.elapsed() < STORE_PAUSE) {
            return None;
        }
        let (name, attempts) = (&self.name, quota.burst_size().get());
        // Stores count in whole milliseconds.
        let milliseconds = whole_milliseconds(quota.replenish_interval());
        let cost = Duration::from_millis(milliseconds.unsigned_abs());
        let key = format!(
            "v1:attempts:{name}:{kind}:{attempts}:{milliseconds}:{}",
            encode(key)
        );
        let counted = self
            .store
            .backend()
            .count_attempt(&key, cost, cost * (attempts - 1));
        match counted.await {
            Ok(wait) => {
                if failed_at().take().is_some() {
                    tracing::info!(name, "the rate limit counts across replicas again");
                }
                Some(wait.map_or(Ok(()), Err))
            }
            Err(error) => {
                if failed_at().replace(Instant::now()).is_none() {
                    tracing::warn!(name, %error, "the rate limit counts on this replica alone");
                }
                None
            }
        }
    }
}

/// governor's own keyed store has no bound, so each key gets a limiter in a cache that has one.
#[derive(Clone)]
struct Buckets {
    quota: Quota,
    by_digest: Cache<Vec<u8>, Arc<DefaultDirectRateLimiter>>,
}

impl Buckets {
    fn new(attempts: u32, period: Duration) -> Self {
        let attempts = NonZeroU32::new(attempts).unwrap_or(NonZeroU32::MIN);
        let period = period.min(LONGEST_PERIOD);
        let quota = Quota::with_period(period / attempts.get())
            .unwrap_or(Quota::per_second(NonZeroU32::MAX));
        let cache = Cache::builder()
            .max_capacity(MAX_TRACKED)
            .time_to_idle(period);
        Self {
            quota: quota.allow_burst(attempts),
            // The default policy may not admit new keys to a full cache, which would leave them
            // unlimited.
            by_digest: cache.eviction_policy(EvictionPolicy::lru()).build(),
        }
    }

    /// An error is the time until the next attempt is allowed.
    async fn take(&self, key: &[u8]) -> Result<(), Duration> {
        let limiter = self
            .by_digest
            .get_with(key.to_vec(), async {
                Arc::new(RateLimiter::direct(self.quota))
            })
            .await;
        limiter
            .check()
            .map_err(|denied| denied.wait_time_from(limiter.clock().now()))
    }
}

impl fmt::Debug for RateLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimit")
            .field(
                "per_account",
                &self.accounts.as_ref().map(|buckets| buckets.quota),
            )
            .field(
                "per_address",
                &self.addresses.as_ref().map(|buckets| buckets.quota),
            )
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_flood_of_names_is_bounded_and_leaves_newcomers_limited() {
        let buckets = Buckets::new(1, LONGEST_PERIOD);
        for name in 0..101_000 {
            buckets.take(name.to_string().as_bytes()).await.unwrap();
        }
        buckets.by_digest.run_pending_tasks().await;
        assert_eq!(buckets.by_digest.entry_count(), 100_000);
        buckets.take(b"newcomer").await.unwrap();
        buckets.by_digest.run_pending_tasks().await;
        assert!(buckets.take(b"newcomer").await.is_err());
    }
}
