use tokio::sync::watch;
use tokio::task::JoinHandle;

/// How a background feed is doing. Each change is also logged.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeedStatus {
    /// It has not finished its first attempt.
    Starting,
    /// It has caught up, and is keeping up.
    Working,
    /// Revocations are being missed, for this reason. It keeps trying.
    Failing(String),
}

/// A running feed, which stops when this is dropped.
#[derive(Debug)]
#[must_use = "the feed stops when its handle is dropped"]
pub struct FeedHandle {
    task: JoinHandle<()>,
    status: watch::Receiver<FeedStatus>,
}

impl FeedHandle {
    pub(crate) fn spawn<F>(name: &'static str, run: impl FnOnce(Reporter) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (sender, status) = watch::channel(FeedStatus::Starting);
        let task = tokio::spawn(run(Reporter { name, sender }));
        Self { task, status }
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

impl Drop for FeedHandle {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(crate) struct Reporter {
    name: &'static str,
    sender: watch::Sender<FeedStatus>,
}

impl Reporter {
    pub(crate) fn report(&self, outcome: Result<(), String>) {
        let status = outcome.map_or_else(FeedStatus::Failing, |()| FeedStatus::Working);
        if self.sender.send_replace(status.clone()) == status {
            return;
        }
        match status {
            FeedStatus::Failing(problem) => {
                tracing::error!(feed = self.name, problem, "revocations are being missed")
            }
            _ => tracing::info!(feed = self.name, "revocation feed is working"),
        }
    }
}
