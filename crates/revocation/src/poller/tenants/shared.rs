//! Lets one replica poll for all, with one lease and one report however many tenants there are.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tower_keycloak_core::internal::store::Lease;
use tower_keycloak_core::revocation::RevocationList;
use tower_keycloak_core::{Cause, Refusal, Store};

/// A report that is not renewed expires, and the other replicas then poll for themselves.
const REPORT_LIFETIME: Duration = Duration::from_secs(60);
/// If no realm answers for this long, the fault may be in this replica's way to Keycloak.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);
/// Long enough for another replica to take the lease.
const TIME_TO_HAND_OVER: Duration = Duration::from_secs(3);

/// The polling replica's tenants, by issuer. Its JSON is a stored format.
pub(super) type Report = HashMap<String, Progress>;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Progress {
    /// Since the tenant's latest turn began. It is no date, so the replicas' clocks need not agree.
    pub(super) waited_ms: u64,
    /// The revocations for all events before this time of Keycloak's are in the store.
    pub(super) read_up_to: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) problem: Option<String>,
}

pub(super) struct Sharing {
    lease: Lease,
    pub(super) reports: Reports,
    /// When the first turn ended of those in a row that got no answer.
    silent_since: Option<Instant>,
    hands_over_until: Instant,
}

/// The report's place in the store.
#[derive(Clone)]
pub(super) struct Reports {
    store: Store,
    list: RevocationList,
    key: String,
}

impl Sharing {
    /// Waits for the store's first answer, so that replicas which start together do not all poll.
    pub(super) async fn start(store: Store, list: RevocationList, own_issuer: &str) -> Self {
        let lease = Lease::spawn(&store, &format!("tenant-events:{own_issuer}"));
        lease.first_answer().await;
        Self {
            lease,
            reports: Reports {
                key: format!("v1:polled-tenants:{own_issuer}"),
                store,
                list,
            },
            silent_since: None,
            hands_over_until: Instant::now(),
        }
    }

    pub(super) fn note_turn(&mut self, was_answered: bool) {
        let since = self.silent_since.unwrap_or_else(Instant::now);
        self.silent_since = (!was_answered).then_some(since);
        if since.elapsed() > LONGEST_SILENCE && !was_answered {
            (self.silent_since, self.hands_over_until) = (None, Instant::now() + TIME_TO_HAND_OVER);
        }
    }

    /// Returns whether this replica must poll every tenant. It must if it holds the lease, and also
    /// if it cannot hear the holder's revocations.
    pub(super) fn leads(&self) -> bool {
        let is_heard = self.reports.list.is_shared();
        let is_able = is_heard && Instant::now() >= self.hands_over_until;
        self.lease.set_able(is_able);
        !is_heard || is_able && self.lease.should_work()
    }
}

impl Reports {
    /// Writes our report, or with `None` returns the stored one. After a failure, the next exchange
    /// tries again, and the store's own check reports it.
    pub(super) async fn exchange(self, ours: Option<Report>) -> Option<Report> {
        let outcome = match ours {
            Some(report) => self.write(&report).await.map(|_| None),
            None => self.read().await.map(Some),
        };
        let log = |error: &Refusal| tracing::debug!(%error, "the tenants' progress is not shared");
        outcome.inspect_err(log).ok()?
    }

    /// An unreadable report covers no tenant, so this replica polls them all.
    async fn read(&self) -> Result<Report, Refusal> {
        let stored = self.store.backend().get(&self.key).await?;
        let report = stored.and_then(|json| serde_json::from_slice(&json).ok());
        Ok(report.unwrap_or_default())
    }

    async fn write(&self, report: &Report) -> Result<bool, Refusal> {
        let json = serde_json::to_vec(report)
            .map_err(|error| Refusal::new(Cause::Unavailable).with_source(error))?;
        // First, since whoever takes over skips the events that the report calls read.
        self.list.flush().await?;
        let store = self.store.backend();
        let earlier = store.get(&self.key).await?;
        (store.swap(&self.key, earlier.as_deref(), &json, REPORT_LIFETIME)).await
    }
}
