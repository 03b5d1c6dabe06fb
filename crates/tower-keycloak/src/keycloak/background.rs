//! The background tasks of a set-up: its revocation sources, and the checks behind its health.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::watch;
use tower_keycloak_core::internal::{Background, Realm, check_client, spawn_owned};

use super::health::{PartHealth, PartState};
use crate::oauth::ServiceAccount;
#[cfg(feature = "revocation")]
use crate::revocation::{FeedHandle, FeedStatus};
use crate::{Cause, Refusal, Store, TaskHandle};

/// Each is a call that Keycloak may log, so they are few.
const CREDENTIALS_INTERVAL: Duration = Duration::from_secs(10);
const STORE_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Plan {
    #[cfg(feature = "revocation")]
    pub(super) sources: Vec<Source>,
    pub(super) client: Option<(Realm, ServiceAccount)>,
    pub(super) credentials_are_required: bool,
    pub(super) store: Option<Store>,
    /// How long a request waits for the sources' first attempts.
    pub(super) patience: Duration,
}

/// A revocation source that has not been started.
#[cfg(feature = "revocation")]
pub(super) struct Source {
    name: &'static str,
    is_required: bool,
    spawn: Box<dyn FnOnce() -> FeedHandle + Send>,
}

#[cfg(feature = "revocation")]
impl Source {
    pub(super) fn new(
        name: &'static str,
        is_required: bool,
        spawn: impl FnOnce() -> FeedHandle + Send + 'static,
    ) -> Self {
        Self {
            name,
            is_required,
            spawn: Box::new(spawn),
        }
    }
}

pub(super) struct Tasks {
    /// Until there is a runtime to start it on.
    plan: Mutex<Option<Plan>>,
    running: OnceLock<Running>,
    has_started: AtomicBool,
    patience: Duration,
}

struct Running {
    checks: Vec<(watch::Receiver<PartHealth>, TaskHandle)>,
    #[cfg(feature = "revocation")]
    sources: Vec<(PartHealth, FeedHandle)>,
}

impl Tasks {
    pub(super) fn new(plan: Plan) -> Self {
        let has_sources =
            cfg_select! { feature = "revocation" => !plan.sources.is_empty(), _ => false };
        Self {
            has_started: AtomicBool::new(!has_sources),
            patience: plan.patience,
            plan: Mutex::new(Some(plan)),
            running: OnceLock::new(),
        }
    }

    fn running(&self) -> Option<&Running> {
        let mut plan = self.plan.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(plan) = plan.take_if(|_| tokio::runtime::Handle::try_current().is_ok()) {
            self.running.get_or_init(|| Running::start(plan));
        }
        self.running.get()
    }

    pub(super) fn health(&self) -> Vec<PartHealth> {
        let Some(running) = self.running() else {
            return vec![PartHealth::starting("background tasks", true)];
        };
        let parts = running.checks.iter().map(|(part, _)| part.borrow().clone());
        #[cfg(feature = "revocation")]
        let parts = parts.chain(running.sources.iter().map(health_of_source));
        parts.collect()
    }
}

impl Running {
    fn start(plan: Plan) -> Self {
        let mut checks = Vec::new();
        if let Some((realm, account)) = plan.client {
            let part = PartHealth::starting("client credentials", plan.credentials_are_required);
            checks.push(keep_checking(part, CREDENTIALS_INTERVAL, move || {
                let (realm, account) = (realm.clone(), account.clone());
                async move { check_client(&realm, &account).await }
            }));
        }
        if let Some(store) = plan.store {
            let part = PartHealth::starting("store", true);
            checks.push(keep_checking(part, STORE_INTERVAL, move || {
                let store = store.clone();
                async move { store.check().await }
            }));
        }
        #[cfg(feature = "revocation")]
        let start = |source: Source| {
            let part = PartHealth::starting(source.name, source.is_required);
            (part, (source.spawn)())
        };
        Self {
            checks,
            #[cfg(feature = "revocation")]
            sources: plan.sources.into_iter().map(start).collect(),
        }
    }

    async fn first_attempts(&self) {
        #[cfg(feature = "revocation")]
        for (_, source) in &self.sources {
            source.started().await;
        }
    }
}

/// Nothing validates tokens any more, so the sources' end deserves no warning.
#[cfg(feature = "revocation")]
impl Drop for Running {
    fn drop(&mut self) {
        self.sources.drain(..).for_each(|(_, source)| source.stop());
    }
}

#[cfg(feature = "revocation")]
fn health_of_source((part, source): &(PartHealth, FeedHandle)) -> PartHealth {
    let (state, cause) = match source.status() {
        FeedStatus::Starting => (PartState::Starting, None),
        FeedStatus::Working => (PartState::Working, None),
        FeedStatus::Degraded(gap) => (PartState::Degraded, Some(gap)),
        FeedStatus::Failing(problem) => (PartState::Failing, Some(problem)),
        other => (PartState::Failing, Some(format!("{other:?}"))),
    };
    part.now(state, cause, source.has_caught_up())
}

fn keep_checking<F: Future<Output = Result<(), Refusal>> + Send>(
    part: PartHealth,
    interval: Duration,
    check: impl Fn() -> F + Send + 'static,
) -> (watch::Receiver<PartHealth>, TaskHandle) {
    let (report, latest) = watch::channel(part.clone());
    let task = spawn_owned(async move {
        let mut has_worked = false;
        loop {
            let failure = check().await.err();
            has_worked |= failure.is_none();
            let now = part.after_check(failure.as_ref(), has_worked);
            match (report.send_replace(now.clone()).state(), now.cause()) {
                (PartState::Failing, None) => tracing::info!(part = now.name(), "it works again"),
                (PartState::Failing, Some(_)) | (_, None) => {}
                (_, Some(cause)) => tracing::error!(part = now.name(), cause, "it is failing"),
            }
            tokio::time::sleep(failure.map_or(interval, |_| RETRY_INTERVAL)).await;
        }
    });
    (latest, task)
}

#[async_trait]
impl Background for Tasks {
    fn has_started(&self) -> bool {
        self.has_started.load(Ordering::Acquire)
    }

    async fn started(&self) -> Result<(), Refusal> {
        if let Some(running) = self.running()
            && (tokio::time::timeout(self.patience, running.first_attempts()).await).is_ok()
        {
            self.has_started.store(true, Ordering::Release);
            return Ok(());
        }
        Err(Refusal::new(Cause::Unavailable)
            .with_detail("the revocations from before this process started are still being read"))
    }
}

impl fmt::Debug for Tasks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tasks").finish_non_exhaustive()
    }
}
