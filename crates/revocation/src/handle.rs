use tokio::sync::watch;
use tower_keycloak_core::TaskHandle;
use tower_keycloak_core::internal::spawn_owned;

/// How a revocation source is doing. Each change is also logged.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeedStatus {
    /// It has not finished its first attempt.
    Starting,
    /// It has caught up, and is keeping up.
    Working,
    /// Revocations are being missed, for this reason. It keeps trying.
    Failing(String),
    /// It is keeping up, but some tokens pass without the check that a change asked for. The text
    /// gives the lag or the gap.
    Degraded(String),
}

/// A running revocation source, which stops when this is dropped.
#[derive(Debug)]
#[must_use = "the feed stops when its handle is dropped"]
pub struct FeedHandle {
    _task: TaskHandle,
    status: watch::Receiver<FeedStatus>,
}

impl FeedHandle {
    pub(crate) fn spawn<F>(name: &'static str, run: impl FnOnce(Reporter) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (sender, status) = watch::channel(FeedStatus::Starting);
        let _task = spawn_owned(run(Reporter { name, sender }));
        Self { _task, status }
    }

    /// How it is doing now.
    pub fn status(&self) -> FeedStatus {
        self.status.borrow().clone()
    }

    /// Waits for the end of its first attempt to catch up. Do this before serving, or tokens that
    /// were revoked before this process started pass for a moment.
    pub async fn started(&self) -> FeedStatus {
        let _ = self
            .status
            .clone()
            .wait_for(|status| *status != FeedStatus::Starting)
            .await;
        self.status()
    }
}

pub(crate) struct Reporter {
    name: &'static str,
    sender: watch::Sender<FeedStatus>,
}

impl Reporter {
    pub(crate) fn report(&self, outcome: Result<(), String>) {
        self.report_status(outcome.map_or_else(FeedStatus::Failing, |()| FeedStatus::Working));
    }

    pub(crate) fn report_status(&self, status: FeedStatus) {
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
