//! Lets one replica poll for all. The others get its revocations through the store.

use std::pin::pin;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;
use tower_keycloak_core::internal::store::Lease;
use tower_keycloak_core::revocation::RevocationList;
use tower_keycloak_core::{Refusal, Store};

use super::polling::Polling;

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
/// A longer poll may mean that this replica cannot reach Keycloak, so another should try.
const LONGEST_USUAL_POLL: Duration = Duration::from_millis(1500);

pub(super) struct SharedPolling {
    lease: Lease,
    checkpoint: Checkpoint,
    saved_at: Option<Instant>,
    was_on_standby: bool,
}

/// The time up to which all events are in the store as revocations, in milliseconds as text. A
/// replica that takes over starts there, and need not read all the events since its own last poll.
#[derive(Clone)]
struct Checkpoint {
    store: Store,
    list: RevocationList,
    key: String,
    lifetime: Duration,
}

impl SharedPolling {
    pub(super) fn new(
        store: Store,
        list: RevocationList,
        issuer: &str,
        lifetime: Duration,
    ) -> Self {
        Self {
            lease: Lease::spawn(&store, &format!("events:{issuer}")),
            checkpoint: Checkpoint {
                key: format!("v1:polled:{issuer}"),
                store,
                list,
                lifetime,
            },
            saved_at: None,
            was_on_standby: false,
        }
    }

    /// A replica stands by only after a successful poll of its own, which shows that it could take
    /// over.
    pub(super) async fn poll(&mut self, polling: &mut Polling) -> Result<(), String> {
        let is_shared = self.checkpoint.list.is_shared();
        if is_shared && polling.is_up_to_date() && !self.lease.should_work() {
            self.was_on_standby = true;
            return Ok(());
        }
        if std::mem::take(&mut self.was_on_standby)
            && let Some(time) = self.checkpoint.read().await
        {
            polling.skip_to(time);
        }
        let outcome = {
            let mut poll = pin!(polling.poll());
            match tokio::time::timeout(LONGEST_USUAL_POLL, &mut poll).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    self.lease.set_able(false);
                    poll.await
                }
            }
        };
        self.lease.set_able(is_shared && outcome.is_ok());
        if let (Ok(()), Some(time)) = (&outcome, polling.read_up_to())
            && is_shared
            && (self.saved_at).is_none_or(|at| at.elapsed() >= CHECKPOINT_INTERVAL)
        {
            self.saved_at = Some(Instant::now());
            // In its own task, so that a hanging store cannot delay the next poll. The store's
            // timeout ends the task.
            tokio::spawn(self.checkpoint.clone().write(time));
        }
        outcome
    }
}

impl Checkpoint {
    async fn read(&self) -> Option<SystemTime> {
        let stored = self.store.backend().get(&self.key);
        let stored = tokio::time::timeout(Duration::from_millis(500), stored).await;
        let milliseconds = str::from_utf8(&stored.ok()?.ok()??).ok()?.parse().ok()?;
        UNIX_EPOCH.checked_add(Duration::from_millis(milliseconds))
    }

    async fn write(self, time: SystemTime) -> Result<bool, Refusal> {
        let (store, time) = (self.store.backend(), time.duration_since(UNIX_EPOCH));
        let value = time.unwrap_or_default().as_millis().to_string();
        self.list.flush().await?;
        let earlier = store.get(&self.key).await?;
        (store.swap(
            &self.key,
            earlier.as_deref(),
            value.as_bytes(),
            self.lifetime,
        ))
        .await
    }
}
