//! A realm's JWKS, kept fresh by one background task.
//!
//! Only that task calls Keycloak. A request with an unknown signing key asks it for a fetch and
//! waits. Forged tokens therefore cost Keycloak at most one fetch a second, and a token with a new
//! key is never refused.

mod fetch;
mod set;

use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

pub use set::usable_keys;

use self::set::KeySet;
use crate::jose::{Buffer, Header, Jws, Key};
use crate::realm::Realm;
use crate::refusal::Excerpt;
use crate::revocations::IssuerRevocations;
use crate::{Cause, Refusal};

const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(8);
const MAX_WAITING_REQUESTS: usize = 1024;

pub(crate) struct Keys {
    shared: Arc<Shared>,
    task: Mutex<Option<JoinHandle<()>>>,
    waiting: Semaphore,
}

struct Shared {
    realm: Realm,
    refresh_interval: Duration,
    current: ArcSwap<KeySet>,
    fetch_wanted: Arc<Notify>,
    progress: watch::Sender<Progress>,
}

#[derive(Default)]
struct Progress {
    started: u64,
    finished: u64,
    /// Why the latest fetch failed.
    failure: Option<Refusal>,
    announced_issuer: Option<String>,
}

impl Keys {
    pub(crate) fn new(realm: Realm, refresh_interval: Duration) -> Self {
        Self {
            shared: Arc::new(Shared {
                realm,
                refresh_interval,
                current: ArcSwap::default(),
                fetch_wanted: Arc::default(),
                progress: watch::Sender::default(),
            }),
            task: Mutex::default(),
            waiting: Semaphore::new(MAX_WAITING_REQUESTS),
        }
    }

    /// Fetches the JWKS whenever an event says that the signing keys have changed.
    pub(crate) fn follow(&self, list: &IssuerRevocations) {
        list.on_key_change(&self.shared.fetch_wanted);
    }

    /// Starts the task if it is not running: we may have been made outside a runtime, or in one
    /// that has since ended.
    pub(crate) fn keep_refreshing(&self) {
        let mut task = self.task.lock().unwrap_or_else(PoisonError::into_inner);
        if task.as_ref().is_none_or(JoinHandle::is_finished)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            *task = Some(runtime.spawn(self.shared.clone().refresh_forever()));
        }
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.keep_refreshing();
        !self.shared.current.load().is_empty()
    }

    pub(crate) fn failure(&self) -> Option<Refusal> {
        let progress = self.shared.progress.borrow();
        let has_none = progress.finished > 0 && self.shared.current.load().is_empty();
        (progress.failure.clone()).or_else(|| has_none.then(no_usable_key))
    }

    pub(crate) async fn ready(&self) {
        let mut progress = self.shared.progress.subscribe();
        while !self.is_ready() && progress.changed().await.is_ok() {}
    }

    /// The key that signed the token, or `None` if we do not know its key.
    pub(crate) fn signer_now(&self, jws: &Jws<'_>) -> Result<Option<Arc<Key>>, Refusal> {
        let (header, mut buffer) = (self.allowed_header(jws)?, Buffer::new());
        self.known_signer(jws, &header, jws.signature_in(&mut buffer)?)
            .transpose()
    }

    /// The key that signed the token, after a fetch if we do not know it.
    pub(crate) async fn signer(&self, jws: &Jws<'_>) -> Result<Arc<Key>, Refusal> {
        let (header, signature) = (self.allowed_header(jws)?, jws.signature()?);
        let found = self
            .look_or_fetch(|| self.known_signer(jws, &header, &signature))
            .await?;
        found.unwrap_or_else(|| {
            let id = String::from_utf8_lossy(header.key_id.as_deref().unwrap_or_default());
            Err(if self.is_ready() {
                Cause::UnknownKey.because(format!("the realm has no signing key {}", Excerpt(&id)))
            } else {
                no_usable_key()
            })
        })
    }

    /// Returns the issuer that Keycloak reports at the URL that we call.
    pub(crate) async fn announced_issuer(&self) -> Option<String> {
        let look = || self.shared.progress.borrow().announced_issuer.clone();
        self.look_or_fetch(look).await.ok().flatten()
    }

    fn allowed_header(&self, jws: &Jws<'_>) -> Result<Header, Refusal> {
        let header = jws.header()?;
        if self.shared.realm.algorithms.contains(&header.algorithm) {
            return Ok(header);
        }
        Err(Cause::WrongAlgorithm.because(format!(
            "{} is not in KEYCLOAK_ALGORITHMS",
            header.algorithm
        )))
    }

    fn known_signer(
        &self,
        jws: &Jws<'_>,
        header: &Header,
        signature: &[u8],
    ) -> Option<Result<Arc<Key>, Refusal>> {
        self.shared
            .current
            .load()
            .signer(header, jws.signed, signature)
    }

    /// Calls `look` now and after each fetch, up to the first fetch that starts after this call. A
    /// fetch that is already under way may be older than what we look for.
    async fn look_or_fetch<T>(&self, look: impl Fn() -> Option<T>) -> Result<Option<T>, Refusal> {
        let mut progress = self.shared.progress.subscribe();
        if let Some(found) = look() {
            return Ok(Some(found));
        }
        let _place = self.waiting.try_acquire().map_err(|_| {
            Cause::Overloaded.because(format!(
                "{MAX_WAITING_REQUESTS} requests already wait for the JWKS"
            ))
        })?;
        let decisive_fetch = progress.borrow().started + 1;
        self.keep_refreshing();
        self.shared.fetch_wanted.notify_one();

        let fetched = async {
            while progress.changed().await.is_ok() {
                let (finished, failure) = {
                    let progress = progress.borrow_and_update();
                    (progress.finished, progress.failure.clone())
                };
                match (look(), failure) {
                    (Some(found), _) => return Ok(Some(found)),
                    (None, _) if finished < decisive_fetch => {}
                    (None, Some(failure)) => return Err(failure),
                    (None, None) => break,
                }
            }
            Ok(None)
        };
        let patience = self.shared.realm.transport.timeout() + MIN_FETCH_INTERVAL;
        timeout(patience, fetched).await.unwrap_or_else(|_| {
            Err(Cause::Unavailable.because(format!("Keycloak sent no JWKS within {patience:?}")))
        })
    }
}

fn no_usable_key() -> Refusal {
    Cause::Misconfigured.because("the realm publishes no signing key that we can use")
}

impl Drop for Keys {
    fn drop(&mut self) {
        if let Ok(Some(task)) = self.task.get_mut() {
            task.abort();
        }
    }
}

impl Shared {
    async fn refresh_forever(self: Arc<Self>) {
        let mut retry_interval = MIN_FETCH_INTERVAL;
        loop {
            let started = Instant::now();
            // This fetch serves every request that has asked so far, so their notification is
            // consumed.
            pin!(self.fetch_wanted.notified()).enable();
            self.progress.send_modify(|progress| progress.started += 1);
            let failure = self.refresh().await.err();
            crate::observe::keys_refreshed(failure.is_none());

            let mut pause = self.refresh_interval;
            if let Some(failure) = &failure {
                tracing::warn!(
                    detail = failure.detail(),
                    "the JWKS was not refreshed; the known signing keys stay in use"
                );
            }
            if failure.is_some() || self.current.load().is_empty() {
                pause = pause.min(retry_interval);
                retry_interval = MAX_RETRY_INTERVAL.min(retry_interval * 2);
            } else {
                retry_interval = MIN_FETCH_INTERVAL;
            }
            self.progress.send_modify(|progress| {
                progress.finished = progress.started;
                progress.failure = failure;
            });

            sleep_until(started + MIN_FETCH_INTERVAL).await;
            let _ = timeout_at(started + pause, self.fetch_wanted.notified()).await;
        }
    }

    async fn refresh(&self) -> Result<(), Refusal> {
        let discovery = fetch::discover(&self.realm).await?;
        let previous = self.current.load_full();
        let next = Arc::new(fetch::download(&self.realm, &discovery, &previous).await?);
        if next.is_empty() {
            tracing::warn!(
                issuer = self.realm.issuer,
                "the realm publishes no signing key that we can use; check KEYCLOAK_ALGORITHMS"
            );
        }
        self.current.store(next.clone());
        previous.retire_all_but(&next);
        self.progress
            .send_modify(|progress| progress.announced_issuer = Some(discovery.issuer));
        Ok(())
    }
}
