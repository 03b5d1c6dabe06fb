//! Sessions in a store.
//!
//! Every write after the first is a compare-and-swap, so no request can put back a spent refresh
//! token, or a session that has been logged out.
//!
//! | A session is | When | A request then |
//! | --- | --- | --- |
//! | current | its access token has time left | uses it, and now and then notes the use |
//! | due | that token is near its end, or was refused | takes the refresh lock, or waits for new tokens |
//! | replaced | the same user has logged in again | still uses it, for [`LINGERING_TIME`] |
//! | ended | a lifetime is over, the user logged out, or Keycloak refused a refresh | has no session |
//!
//! Each access token has one refresh lock, which all replicas share.
//!
//! | The lock is | Which means |
//! | --- | --- |
//! | absent | Nobody is refreshing, or the lock of a replica that died has expired. |
//! | an owner's random id | That task is asking Keycloak or saving the answer, and the others poll the session. |
//! | [`FAILED`] | Keycloak gave no answer. For [`RETRY_AFTER_FAILURE`], requests use the old token or get 503. |
//!
//! The key `{lock}:tried` outlives the lock. Whoever finds it first gives the earlier owner time
//! to save, since a second refresh with a spent token would end the session.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::http::HeaderMap;
use tokio::time::{Instant, sleep, timeout_at};
use tower_keycloak_core::oauth::Tokens;
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_routes::uninterrupted;

use super::{Context, Record, SessionBackend, milliseconds};
use crate::SessionStore;
use crate::cookies::SetCookie;
use crate::secret::{Cipher, Secret};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Added to the timeout for Keycloak, these give how long a request waits for a refresh, and how
/// long the lock of a dead replica lasts.
const WAIT_MARGIN: Duration = Duration::from_secs(2);
const LOCK_MARGIN: Duration = Duration::from_secs(25);
/// New tokens exist nowhere else, so saving them is tried for this long.
const SAVE_PATIENCE: Duration = Duration::from_secs(600);
const WAIT_FOR_EARLIER_SAVE: Duration = Duration::from_secs(3);
/// The lock's value after a failed refresh, so that waiting requests do not each try again.
const FAILED: &[u8] = b"failed";
const RETRY_AFTER_FAILURE: Duration = Duration::from_secs(1);

const LINGERING_TIME: Duration = Duration::from_secs(10);
const MAX_LINGERING: usize = 32;

pub(super) struct Stored {
    pub(super) context: Arc<Context>,
    pub(super) store: Arc<dyn SessionStore>,
}

/// One session's place in the store.
struct Slot {
    context: Arc<Context>,
    store: Arc<dyn SessionStore>,
    id: Secret,
    key: String,
    cipher: Cipher,
}

impl Stored {
    fn slot(&self, id: Secret) -> Result<Slot, Refusal> {
        let (digest, cipher) = id.derive_with_cipher("store key")?;
        Ok(Slot {
            context: self.context.clone(),
            store: self.store.clone(),
            key: ["v1:session:", &digest].concat(),
            id,
            cipher,
        })
    }

    fn slot_of(&self, request: &HeaderMap) -> Option<Slot> {
        let id = Secret::parse(self.context.cookies.get(request, "")?)?;
        self.slot(id).ok()
    }
}

#[async_trait]
impl SessionBackend for Stored {
    async fn find(&self, request: &HeaderMap) -> Result<Option<Record>, Refusal> {
        match self.slot_of(request) {
            Some(slot) => Ok(slot.read().await?.map(|(record, _)| record)),
            None => Ok(None),
        }
    }

    /// Clears no cookie, since a login in another tab may just have replaced the one that we were
    /// sent.
    async fn resume(
        &self,
        request: &HeaderMap,
        refused: Option<&str>,
        _: &mut Vec<SetCookie>,
    ) -> Result<Option<Record>, Refusal> {
        let (context, now) = (&self.context, self.context.now());
        let Some(slot) = self.slot_of(request) else {
            return Ok(None);
        };
        let Some((mut record, sealed)) = slot.read().await? else {
            return Ok(None);
        };
        if context.is_due(&record, refused) {
            let deadline = Instant::now() + context.realm.transport.timeout() + WAIT_MARGIN;
            // Boxed, so that the usual request does not pay for this large future.
            let refreshed = Box::pin(timeout_at(deadline, Arc::new(slot).refreshed(&record))).await;
            let refreshed = refreshed.unwrap_or_else(|_| {
                Err(unavailable("the session's refresh did not finish in time"))
            });
            return refreshed
                .or_else(|failure| context.fall_back_to_current_token(record, refused, failure));
        }
        if record.needs_touch(context.lifetimes, now) {
            record.used_at = now;
            // If another request wrote first, it noted the use too.
            slot.write(Some(&sealed), &record).await?;
        }
        Ok(Some(record))
    }

    async fn start(
        &self,
        request: &HeaderMap,
        record: &Record,
        cookies: &mut Vec<SetCookie>,
    ) -> Result<(), Refusal> {
        let (slot, mut record) = (self.slot(Secret::random()?)?, record.clone());
        if let Some(earlier) = self.slot_of(request) {
            record.replaced = earlier.give_way_to(&slot, &record).await?;
        }
        slot.write(None, &record).await?;
        cookies.push(self.context.cookies.set(
            "",
            slot.id.expose(),
            self.context.lifetimes.absolute,
        ));
        Ok(())
    }

    async fn end(&self, request: &HeaderMap, cookies: &mut Vec<SetCookie>) -> Result<(), Refusal> {
        if let Some(slot) = self.slot_of(request) {
            slot.end().await?;
            cookies.push(self.context.cookies.remove(""));
        }
        Ok(())
    }
}

impl Slot {
    async fn read(&self) -> Result<Option<(Record, Vec<u8>)>, Refusal> {
        let sealed = self.store.get(&self.key).await?;
        let opened = sealed
            .and_then(|sealed| Some((Record::open(&mut sealed.clone(), &self.cipher)?, sealed)));
        Ok(opened.filter(|(record, _)| self.context.is_alive(record)))
    }

    async fn write(&self, expected: Option<&[u8]>, record: &Record) -> Result<bool, Refusal> {
        let lifetime = record.time_left(self.context.lifetimes, self.context.now());
        self.store
            .swap(&self.key, expected, &record.seal(&self.cipher)?, lifetime)
            .await
    }

    async fn end(&self) -> Result<(), Refusal> {
        if let Some((record, _)) = self.read().await? {
            for key in record.replaced.iter().chain(&record.replaced_by) {
                self.store.remove(key).await?;
            }
        }
        self.store.remove(&self.key).await
    }

    /// Ends this session because a new login replaces it: at once if the user differs, and
    /// otherwise once other tabs' requests have had time to finish. Returns the keys of the
    /// sessions that linger.
    async fn give_way_to(&self, successor: &Self, next: &Record) -> Result<Vec<String>, Refusal> {
        let now = self.context.now();
        while let Some((record, sealed)) = self.read().await? {
            if record.subject != next.subject || record.replaced.len() >= MAX_LINGERING {
                break;
            }
            let record = record.giving_way(&successor.key, now + milliseconds(LINGERING_TIME));
            if self.write(Some(&sealed), &record).await? {
                let mut lingering = vec![self.key.clone()];
                for key in record.replaced {
                    lingering.extend(self.store.get(&key).await?.map(|_| key));
                }
                return Ok(lingering);
            }
        }
        self.end().await.map(|()| Vec::new())
    }

    /// Refreshes, or waits for whoever does, on any replica.
    async fn refreshed(self: Arc<Self>, stale: &Record) -> Result<Option<Record>, Refusal> {
        // One lock for each generation of tokens. After a success it is left to expire.
        let lock = format!("v1:refresh:{}", self.id.derive(&stale.access_token));
        let owner = Secret::random()?;
        loop {
            // Taking the lock is part of the task, so that no cancelled request leaves it taken.
            let (slot, key, owner, old) = (
                self.clone(),
                lock.clone(),
                owner.clone(),
                stale.access_token.clone(),
            );
            uninterrupted(async move {
                slot.refresh_unless_locked(&key, owner.expose().as_bytes(), &old)
                    .await
            })
            .await?;
            match self.read().await? {
                Some((record, _)) if record.access_token == stale.access_token => {
                    sleep(POLL_INTERVAL).await
                }
                newer => return Ok(newer.map(|(record, _)| record)),
            }
        }
    }

    async fn refresh_unless_locked(
        &self,
        lock: &str,
        owner: &[u8],
        stale_token: &str,
    ) -> Result<(), Refusal> {
        let lifetime = self.context.realm.transport.timeout() + LOCK_MARGIN;
        if !self.store.swap(lock, None, owner, lifetime).await? {
            match self.store.get(lock).await? {
                Some(holder) if holder == FAILED => {
                    return Err(unavailable("the session's refresh has just failed"));
                }
                // The store's client repeated our write after losing the reply.
                Some(holder) if holder == owner => {}
                _ => return Ok(()),
            }
        }
        // A lock can expire while the store is down. Whoever held it may still be trying to save.
        let tried = format!("{lock}:tried");
        if !self.store.swap(&tried, None, b"", SAVE_PATIENCE).await? {
            sleep(WAIT_FOR_EARLIER_SAVE).await;
        }
        let outcome = self.refresh(stale_token).await;
        if outcome.is_err() {
            self.store.remove(&tried).await?;
            self.store
                .swap(lock, Some(owner), FAILED, RETRY_AFTER_FAILURE)
                .await?;
        }
        outcome
    }

    async fn refresh(&self, stale_token: &str) -> Result<(), Refusal> {
        let Some((record, _)) = self
            .read()
            .await?
            .filter(|(record, _)| record.access_token == stale_token)
        else {
            return Ok(());
        };
        let asked_at = self.context.now();
        let Some(tokens) = self.context.refresh(&record).await? else {
            return self.store.remove(&self.key).await;
        };
        let give_up = Instant::now() + SAVE_PATIENCE;
        loop {
            match self.save(&tokens, asked_at).await {
                Err(_) if Instant::now() < give_up => sleep(POLL_INTERVAL * 5).await,
                outcome => return outcome,
            }
        }
    }

    async fn save(&self, tokens: &Tokens, asked_at: u64) -> Result<(), Refusal> {
        while let Some((record, sealed)) = self.read().await? {
            if record.obtained_at > asked_at
                || self
                    .write(Some(&sealed), &record.with_tokens(tokens, asked_at))
                    .await?
            {
                break;
            }
        }
        Ok(())
    }
}

fn unavailable(detail: &str) -> Refusal {
    Refusal::new(Cause::Unavailable).with_detail(detail)
}
