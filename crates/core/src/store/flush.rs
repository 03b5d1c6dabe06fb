//! Lets a logout wait until its revocation is in the store.
//!
//! A caller takes a ticket. The task that writes to the store reads the latest ticket before it
//! collects what to write, and calls that ticket out afterwards.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::watch;

use crate::realm::Realm;
use crate::revocations::RevocationList;
use crate::{Cause, Refusal};

/// The tasks that write one list to stores.
#[derive(Debug, Default)]
pub(crate) struct Writers(Mutex<Vec<Weak<watch::Sender<Progress>>>>);

#[derive(Debug, Default)]
struct Progress {
    asked: u64,
    saved: u64,
    is_failing: bool,
}

/// The handle of the task that writes a list to a store.
#[derive(Debug)]
pub struct Writer(Arc<watch::Sender<Progress>>);

impl Writer {
    /// From now on, and until this is dropped, the list's `flush` waits for it.
    pub fn of(list: &RevocationList) -> Self {
        let (progress, writers) = (Arc::default(), list.writers().0.lock());
        let mut writers = writers.unwrap_or_else(PoisonError::into_inner);
        writers.retain(|writer| writer.strong_count() > 0);
        writers.push(Arc::downgrade(&progress));
        Self(progress)
    }

    /// Waits until a `flush` is waiting.
    pub async fn wanted(&self) {
        let mut progress = self.0.subscribe();
        let _ = progress.wait_for(|now| now.asked > now.saved).await;
    }

    /// The latest ticket.
    pub fn ticket(&self) -> u64 {
        self.0.borrow().asked
    }

    /// Reports that everything revoked before this ticket is in the store.
    pub fn saved(&self, ticket: u64) {
        (self.0).send_modify(|now| (now.saved, now.is_failing) = (ticket, false));
    }

    /// Reports that the store is failing, so that `flush` fails at once until it works again.
    pub fn failed(&self) {
        self.0.send_modify(|now| now.is_failing = true);
    }
}

impl RevocationList {
    /// Whether a task writes it to a store, and that is not known to fail.
    #[doc(hidden)]
    pub fn is_shared(&self) -> bool {
        let writers = (self.writers().0.lock()).unwrap_or_else(PoisonError::into_inner);
        let mut alive = writers.iter().filter_map(Weak::upgrade);
        alive.any(|writer| !writer.borrow().is_failing)
    }

    /// Waits until this process's revocations are in the list's store, if it has one, so that a
    /// restart forgets none. The library's own logouts do this before they respond.
    ///
    /// # Errors
    ///
    /// Fails if the store does, and at once if the store is already known to be failing. The
    /// revocations still apply in this process, and are written when the store is back.
    pub async fn flush(&self) -> Result<(), Refusal> {
        let take_ticket = |writer: Arc<watch::Sender<Progress>>| {
            writer.send_modify(|now| now.asked += 1);
            let ticket = writer.borrow().asked;
            (ticket, writer.subscribe())
        };
        let tickets: Vec<_> = (self.writers().0.lock())
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .filter_map(Weak::upgrade)
            .map(take_ticket)
            .collect();
        let mut outcome = Ok(());
        for (ticket, mut progress) in tickets {
            let end = progress.wait_for(|now| now.saved >= ticket || now.is_failing);
            if !end.await.is_ok_and(|now| now.saved >= ticket) {
                outcome = Err(Cause::Unavailable.because("the store of revocations is failing"));
            }
        }
        outcome
    }
}

impl Realm {
    /// Flushes the list at the end of a logout. The logout applies in this process even if the
    /// store fails.
    pub async fn flush_revocations(&self) {
        if let Some(list) = &self.revocations
            && let Err(error) = list.flush().await
        {
            tracing::warn!(%error, "a restart would forget this logout until the store is back");
        }
    }
}
