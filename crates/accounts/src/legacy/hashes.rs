//! Computes bcrypt hashes off the async threads, a bounded number at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_routes::bad_request;
use uuid::Uuid;

use crate::Result;
use crate::refusals::misconfigured;

const MAX_WAITING: usize = 256;
/// Each step doubles the time: 16 takes seconds, and a corrupt 31 would take days.
const MAX_COST: u32 = 16;
/// This is the usual default, so a new hash takes as long to check as most imported ones.
const COST_OF_NEW_HASHES: u32 = 10;
/// bcrypt ignores the rest of a longer password.
const MAX_PASSWORD_BYTES: usize = 72;

pub(crate) struct Hashes {
    running: Arc<Semaphore>,
    waiting: Semaphore,
    /// The cost of the last real hash that was checked, or zero before the first.
    usual_cost: AtomicU32,
}

impl Default for Hashes {
    fn default() -> Self {
        Self {
            running: Arc::new(Semaphore::new(
                std::thread::available_parallelism().map_or(1, Into::into),
            )),
            waiting: Semaphore::new(MAX_WAITING),
            usual_cost: AtomicU32::new(0),
        }
    }
}

impl Hashes {
    /// Returns whether the password matches. With no hash it returns false after as much work as a
    /// real hash takes, so that the time does not reveal who has an account.
    pub(crate) async fn verify(&self, password: &str, hash: Option<&SecretString>) -> Result<bool> {
        let password = password.to_owned();
        let Some(hash) = hash.map(|hash| hash.expose_secret().trim().to_owned()) else {
            let cost = self.usual_cost.load(Ordering::Relaxed);
            return self
                .off_thread(move || bcrypt::hash_with_salt(password, cost, [0; 16]))
                .await
                .map(|_| false);
        };
        let is_known_kind = ["$2a$", "$2b$", "$2y$"]
            .iter()
            .any(|prefix| hash.starts_with(prefix));
        let cost = hash
            .parse::<bcrypt::HashParts>()
            .ok()
            .map(|parts| parts.get_cost());
        let Some(cost) = cost.filter(|cost| is_known_kind && *cost <= MAX_COST) else {
            tracing::warn!(
                "a legacy hash is not bcrypt ($2a$, $2b$ or $2y$, of cost 16 at most), so its user must reset"
            );
            return Ok(false);
        };
        self.usual_cost.store(cost, Ordering::Relaxed);
        self.off_thread(move || bcrypt::verify(password, &hash).unwrap_or(false))
            .await
    }

    /// Hashes a new password, for a registration while Keycloak is switched off.
    pub(crate) async fn hash(&self, password: &str) -> Result<SecretString> {
        if password.len() > MAX_PASSWORD_BYTES {
            return Err(bad_request(format!(
                "Field `password` must have at most {MAX_PASSWORD_BYTES} bytes"
            )));
        }
        let (password, salt) = (password.to_owned(), Uuid::new_v4().into_bytes());
        let work = move || bcrypt::hash_with_salt(password, COST_OF_NEW_HASHES, salt);
        let hash = self.off_thread(work).await?.map_err(misconfigured)?;
        Ok(hash.format_for_version(bcrypt::Version::TwoB).into())
    }

    pub(crate) async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let _place = self.waiting.try_acquire().map_err(|_| overloaded())?;
        let permit = self
            .running
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| overloaded())?;
        // The permit goes with the work, which a cancelled request does not stop.
        let done = tokio::task::spawn_blocking(move || (work(), permit)).await;
        done.map(|(result, _)| result).map_err(|_| overloaded())
    }
}

fn overloaded() -> Refusal {
    Refusal::new(Cause::Overloaded)
        .with_detail("too many legacy passwords are waiting to be checked")
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn the_queue_is_bounded_and_a_costly_hash_is_never_run() {
        let hashes = Hashes {
            running: Arc::new(Semaphore::new(0)),
            ..Hashes::default()
        };
        let costly = format!("$2b$17${}", ".".repeat(53)).into();
        assert!(
            !hashes
                .verify("password", Some(&costly))
                .now_or_never()
                .unwrap()
                .unwrap()
        );

        let mut checks: Vec<_> = (0..257)
            .map(|_| Box::pin(hashes.verify("password", None)))
            .collect();
        let ended = checks.iter_mut().filter_map(|check| check.now_or_never());
        assert!(
            ended
                .map(|outcome| outcome.unwrap_err().cause())
                .eq([Cause::Overloaded])
        );
    }
}
