use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use axum::extract::ConnectInfo;
use axum::http::request::Parts;
use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use moka::future::Cache;
use moka::policy::EvictionPolicy;
use tower_keycloak_core::{Cause, Refusal};

const MAX_TRACKED: u64 = 100_000;
const LONGEST_PERIOD: Duration = Duration::from_secs(24 * 3600);

type AddressOf = dyn Fn(&Parts) -> Option<IpAddr> + Send + Sync;

/// Limits attempts on this replica; one too many gets 429. Clones share their counts.
///
/// ```
/// # use std::time::Duration;
/// # use tower_keycloak_login::RateLimit;
/// let minute = Duration::from_secs(60);
/// let limit = RateLimit::new().per_account(10, minute).per_address(100, minute);
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct RateLimit {
    accounts: Option<Buckets>,
    addresses: Option<Buckets>,
    address_of: Option<Arc<AddressOf>>,
}

impl RateLimit {
    /// No limit yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows so many attempts (at least one) for an account name in each period (at most a day).
    pub fn per_account(mut self, attempts: u32, period: Duration) -> Self {
        self.accounts = Some(Buckets::new(attempts, period));
        self
    }

    /// Likewise for an IPv4 address, or an IPv6 /64.
    ///
    /// Serve the router with `into_make_service_with_connect_info::<SocketAddr>()`, or set
    /// [`address_from`](Self::address_from). With neither, every attempt gets 503.
    pub fn per_address(mut self, attempts: u32, period: Duration) -> Self {
        self.addresses = Some(Buckets::new(attempts, period));
        self
    }

    /// Finds the caller's address behind a proxy. Read only a header that your proxy overwrites.
    pub fn address_from(
        mut self,
        find: impl Fn(&Parts) -> Option<IpAddr> + Send + Sync + 'static,
    ) -> Self {
        self.address_of = Some(Arc::new(find));
        self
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

/// Counts one attempt. The address goes first, so that one flooder cannot spend others' attempts.
pub async fn check_rate(limit: &RateLimit, request: &Parts, account: &str) -> Result<(), Refusal> {
    if let Some(addresses) = &limit.addresses {
        let network = limit.network_of(request).ok_or_else(|| {
            Refusal::new(Cause::Misconfigured).with_detail(
                "the rate limit finds no client address; serve with \
                 into_make_service_with_connect_info, or set RateLimit::address_from",
            )
        })?;
        addresses.take(&network.to_string(), "address").await?;
    }
    match &limit.accounts {
        Some(accounts) => {
            accounts
                .take(&account.trim().to_lowercase(), "account")
                .await
        }
        None => Ok(()),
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
            // The default policy turns newcomers away from a full cache, which would leave them unlimited.
            by_digest: cache.eviction_policy(EvictionPolicy::lru()).build(),
        }
    }

    async fn take(&self, key: &str, kind: &str) -> Result<(), Refusal> {
        let key = digest(&SHA256, key.as_bytes()).as_ref().to_vec();
        let limiter = self
            .by_digest
            .get_with(key, async { Arc::new(RateLimiter::direct(self.quota)) })
            .await;
        limiter.check().map_err(|denied| {
            Refusal::new(Cause::RateLimited)
                .with_detail(format!("too many attempts for one {kind}"))
                .with_retry_after(denied.wait_time_from(limiter.clock().now()))
        })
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
            buckets.take(&name.to_string(), "account").await.unwrap();
        }
        buckets.by_digest.run_pending_tasks().await;
        assert_eq!(buckets.by_digest.entry_count(), 100_000);
        buckets.take("newcomer", "account").await.unwrap();
        buckets.by_digest.run_pending_tasks().await;
        assert!(buckets.take("newcomer", "account").await.is_err());
    }
}
