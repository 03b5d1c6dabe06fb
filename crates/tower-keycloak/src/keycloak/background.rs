//! The background tasks of a set-up: its revocation sources, and the checks behind its health.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::watch;
use tower_keycloak_core::internal::{Background, Realm, check_client, spawn_owned};

use super::health::{PartHealth, PartState};
use crate::oauth::{GrantErrorKind, OAuthClient, ServiceAccount};
#[cfg(feature = "revocation")]
use crate::revocation::{FeedHandle, FeedStatus};
use crate::{Cause, Refusal, Store, TaskHandle};

/// Keycloak may log each check of the client's credentials, so they are infrequent.
const CREDENTIALS_INTERVAL: Duration = Duration::from_secs(10);
const STORE_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
#[cfg(feature = "revocation")]
pub(super) const STORED: &str = "stored revocations";

pub(super) struct Plan {
    #[cfg(feature = "revocation")]
    pub(super) sources: Vec<Source>,
    pub(super) client: Option<Client>,
    pub(super) credentials_are_required: bool,
    pub(super) store: Option<Store>,
    /// How long a request waits for the sources' first attempts.
    pub(super) patience: Duration,
}

pub(super) enum Client {
    Confidential(Box<Realm>, ServiceAccount),
    Public(OAuthClient),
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
    /// Held until there is a runtime to start the tasks on.
    plan: Mutex<Option<Plan>>,
    running: OnceLock<Running>,
    has_started: AtomicBool,
    needs_catch_up: AtomicBool,
    patience: Duration,
}

struct Running {
    checks: Vec<(watch::Receiver<PartHealth>, TaskHandle)>,
    #[cfg(feature = "revocation")]
    sources: Vec<(PartHealth, FeedHandle)>,
}

impl Tasks {
    pub(super) fn new(plan: Plan) -> Self {
        let has_sources = cfg_select! { feature = "revocation" => plan.sources.iter().any(|source| source.is_required), _ => false };
        Self {
            has_started: AtomicBool::new(!has_sources),
            needs_catch_up: AtomicBool::new(false),
            patience: plan.patience,
            plan: Mutex::new(Some(plan)),
            running: OnceLock::new(),
        }
    }

    /// Makes requests get 503 until the stored revocations have been read, and not only until the
    /// first attempt. This is for credentials that nothing but those revocations can invalidate.
    pub(super) fn wait_for_the_store(&self) {
        self.needs_catch_up.store(true, Ordering::Relaxed);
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
        if let Some(client) = plan.client.map(Arc::new) {
            let part = PartHealth::starting("client credentials", plan.credentials_are_required);
            checks.push(keep_checking(
                part,
                CREDENTIALS_INTERVAL,
                move |has_worked| {
                    let client = client.clone();
                    async move { client.check(has_worked).await }
                },
            ));
        }
        if let Some(store) = plan.store {
            let part = PartHealth::starting("store", true);
            checks.push(keep_checking(part, STORE_INTERVAL, move |has_worked| {
                let store = store.clone();
                async move {
                    match has_worked {
                        true => store.check().await,
                        false => store.check_every_node().await,
                    }
                }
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
        for (_, source) in self.sources.iter().filter(|(part, _)| part.is_required) {
            source.started().await;
        }
    }

    fn has_read_the_store(&self) -> bool {
        cfg_select! {
            feature = "revocation" => (self.sources.iter())
                .all(|(part, source)| part.name() != STORED || source.has_caught_up()),
            _ => true,
        }
    }
}

impl Client {
    async fn check(&self, has_worked: bool) -> Result<(), Refusal> {
        match self {
            Self::Confidential(realm, account) => check_client(realm, account).await,
            // Keycloak stores each such call as an error event, so one success is enough.
            Self::Public(_) if has_worked => Ok(()),
            // Keycloak checks the client before the token, and refuses a client that needs a
            // secret.
            Self::Public(client) => match client.revoke("readiness-check").await {
                Err(error) if error.kind() != GrantErrorKind::InvalidGrant => Err(error.into()),
                _ => Ok(()),
            },
        }
    }
}

/// Nothing validates tokens any more, so the sources are stopped without a warning.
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
    check: impl Fn(bool) -> F + Send + 'static,
) -> (watch::Receiver<PartHealth>, TaskHandle) {
    let (report, latest) = watch::channel(part.clone());
    let task = spawn_owned(async move {
        let mut has_worked = false;
        loop {
            let failure = check(has_worked).await.err();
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
            && (running.has_read_the_store() || !self.needs_catch_up.load(Ordering::Relaxed))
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
