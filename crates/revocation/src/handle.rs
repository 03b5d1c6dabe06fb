use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;
use tower_keycloak_core::TaskHandle;
use tower_keycloak_core::internal::spawn_owned;

/// The state of a revocation source, such as the event poller, from [`FeedHandle::status`]. Changes
/// are also logged.
///
/// Requires the `revocation` feature.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeedStatus {
    /// The source has not finished its first attempt to catch up.
    Starting,
    /// The source has caught up, and is keeping up.
    Working,
    /// Revocations are being missed, for the reason given. The source keeps trying.
    Failing(String),
    /// The source is keeping up, but some tokens are accepted without the introspection that a
    /// change called for. The text describes the delay or the gap.
    Degraded(String),
}

/// The handle of a running revocation source, such as an [`EventPoller`](crate::EventPoller).
///
/// Keep it for as long as the service runs. Dropping it stops the source, and logs a warning.
///
/// Requires the `revocation` feature.
#[doc(alias = "revocation source")]
#[derive(Debug)]
#[must_use = "the source stops when its handle is dropped"]
pub struct FeedHandle {
    _task: TaskHandle,
    status: watch::Receiver<FeedStatus>,
    has_caught_up: Arc<AtomicBool>,
    /// `None` once it is stopped on purpose.
    name: Option<&'static str>,
}

impl FeedHandle {
    pub(crate) fn spawn<F>(name: &'static str, run: impl FnOnce(Reporter) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (sender, status) = watch::channel(FeedStatus::Starting);
        let has_caught_up = Arc::<AtomicBool>::default();
        let reporter = Reporter {
            name,
            sender,
            has_caught_up: has_caught_up.clone(),
        };
        Self {
            _task: spawn_owned(run(reporter)),
            status,
            has_caught_up,
            name: Some(name),
        }
    }

    /// Returns the source's current state.
    pub fn status(&self) -> FeedStatus {
        self.status.borrow().clone()
    }

    /// Returns whether the source has ever caught up, even if it has failed since.
    #[doc(hidden)]
    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up.load(Ordering::Acquire)
    }

    /// Stops the source without logging a warning.
    pub fn stop(mut self) {
        self.name = None;
    }

    /// Waits until the source's first attempt to catch up has succeeded or failed, and returns its
    /// state.
    ///
    /// Await this before you serve requests. Otherwise, tokens that were revoked before this
    /// process started are accepted for a moment.
    pub async fn started(&self) -> FeedStatus {
        let _ = self
            .status
            .clone()
            .wait_for(|status| *status != FeedStatus::Starting)
            .await;
        self.status()
    }
}

impl Drop for FeedHandle {
    fn drop(&mut self) {
        if let Some(name) = self.name {
            tracing::warn!(
                feed = name,
                "a revocation source has stopped because its handle was dropped; \
                 keep the handle, or let `Keycloak` own the source"
            );
        }
    }
}

pub(crate) struct Reporter {
    has_caught_up: Arc<AtomicBool>,
    name: &'static str,
    sender: watch::Sender<FeedStatus>,
}

impl Reporter {
    pub(crate) fn report(&self, outcome: Result<(), String>) {
        self.report_status(outcome.map_or_else(FeedStatus::Failing, |()| FeedStatus::Working));
    }

    pub(crate) fn report_status(&self, status: FeedStatus) {
        if !matches!(status, FeedStatus::Failing(_)) {
            self.has_caught_up.store(true, Ordering::Release);
        }
        match (self.sender.send_replace(status.clone()), status) {
            (earlier, status) if earlier == status => {}
            (_, FeedStatus::Failing(problem)) => {
                tracing::error!(feed = self.name, problem, "revocations are being missed")
            }
            // The validators log each gap as it opens.
            (_, FeedStatus::Degraded(_)) => {}
            _ => tracing::info!(feed = self.name, "the revocation source is working"),
        }
    }
}
