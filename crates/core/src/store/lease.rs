//! Lets one replica do a job for all.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::{Store, random_id};
use crate::task::spawn_owned;
use crate::{Refusal, TaskHandle};

const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
/// How long the lease outlasts its holder, and how long an answer about it is believed.
const LIFETIME: Duration = Duration::from_secs(3);

/// A claim on a job that is harmless to do twice and must not be left undone.
///
/// It is no lock. A replica rests only while it knows that another holds the lease, so all of them
/// work at the start and while the store is unreachable.
#[derive(Debug)]
pub struct Lease {
    rests_until: watch::Receiver<Instant>,
    is_able: Arc<AtomicBool>,
    _task: TaskHandle,
}

impl Lease {
    /// Competes for `job` on the current tokio runtime, until this is dropped.
    pub fn spawn(store: &Store, job: &str) -> Self {
        let (rest_until, rests_until) = watch::channel(Instant::now());
        let is_able = Arc::new(AtomicBool::new(true));
        let (store, key, able) = (store.clone(), format!("v1:lease:{job}"), is_able.clone());
        let _task = spawn_owned(async move {
            let Ok(holder) = random_id() else { return };
            loop {
                let asked_at = Instant::now();
                match another_holds(&store, &key, holder.as_bytes(), able.load(Relaxed)).await {
                    Ok(true) => rest_until.send_replace(asked_at + LIFETIME),
                    Ok(false) => rest_until.send_replace(asked_at),
                    Err(error) => {
                        tracing::debug!(key, %error, "the lease cannot be checked");
                        rest_until.send_replace(asked_at)
                    }
                };
                sleep(RENEWAL_INTERVAL).await;
            }
        });
        Self {
            rests_until,
            is_able,
            _task,
        }
    }

    /// Whether this replica should do the job now. It does not wait for the store.
    pub fn should_work(&self) -> bool {
        Instant::now() >= *self.rests_until.borrow()
    }

    /// Waits until the store has said who holds the lease, or has failed to.
    pub async fn first_answer(&self) {
        let _ = self.rests_until.clone().changed().await;
    }

    /// Says whether this replica can do the job. One that cannot gives the lease up, so that
    /// another takes over.
    pub fn set_able(&self, is_able: bool) {
        self.is_able.store(is_able, Relaxed);
    }
}

/// With `claims`, it takes a free lease and renews its own.
async fn another_holds(store: &Store, key: &str, us: &[u8], claims: bool) -> Result<bool, Refusal> {
    let store = store.backend();
    match store.get(key).await? {
        Some(holder) if holder != us => Ok(true),
        holder if claims => Ok(!store.swap(key, holder.as_deref(), us, LIFETIME).await?),
        Some(_) => {
            let moment = Duration::from_millis(1);
            store.swap(key, Some(us), us, moment).await.map(|_| false)
        }
        None => Ok(false),
    }
}
