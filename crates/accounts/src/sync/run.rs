//! Syncs one account. It holds this replica's lock, and takes the row's lease before it writes to
//! Keycloak.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tower_keycloak_admin::User;
use tower_keycloak_core::{Cause, Refusal};
use uuid::Uuid;

use super::merge::Change;
use crate::Result;
use crate::account::Account;
use crate::accounts::{Accounts, MAX_ATTEMPTS};
use crate::locks::{KeyGuard, LONGEST_WAIT};
use crate::refusals::{contended, overloaded};
use crate::rules::lease::{Lease, Unconfirmed};
use crate::state::SyncState;
use crate::store::Written;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// A sync that ran to its end, though parts of it may have failed.
pub(crate) struct Synced {
    pub(crate) account: Account,
    /// Keycloak's refusals, each with the name of its field.
    refusals: Vec<(String, Refusal)>,
    failed_grant: Option<Refusal>,
}

impl Synced {
    pub(crate) fn failure(&self) -> Option<&Refusal> {
        let refusal = self.refusals.first().map(|(_, refusal)| refusal);
        refusal.or(self.failed_grant.as_ref())
    }

    pub(super) fn refusal_of(&self, names: &[&str]) -> Option<&Refusal> {
        let found = self
            .refusals
            .iter()
            .find(|(name, _)| names.contains(&name.as_str()));
        found.map(|(_, refusal)| refusal)
    }

    /// Logs any failure and returns the account, for a caller who has nobody to report to.
    pub(crate) fn logged(self) -> Account {
        if let Some(failure) = self.failure() {
            tracing::warn!(id = %self.account.id, %failure, "a part of the account was not synced with Keycloak");
        }
        self.account
    }
}

/// What one sync remembers between its attempts.
#[derive(Default)]
struct Progress {
    has_granted: bool,
    failed_grant: Option<Refusal>,
    lease: Option<Lease>,
    /// The unconfirmed writes that are not this sync's own.
    others: Unconfirmed,
}

impl Accounts {
    /// Delivers what the account owes Keycloak, and takes Keycloak's changes.
    pub(crate) async fn sync(&self, id: Uuid) -> Result<Synced> {
        let lock = self.0.syncs.lock(id).await?;
        // The row is read after the wait, because an outdated copy would send outdated values.
        self.sync_locked(&lock, self.get(id).await?).await
    }

    /// Syncs the account. A failure is logged, and the account still records what it has to
    /// deliver.
    pub(crate) async fn synced_or_logged(&self, account: Account) -> Account {
        match self.sync(account.id).await {
            Ok(synced) => synced.logged(),
            Err(failure) => {
                tracing::warn!(id = %account.id, %failure, "the account was not synced with Keycloak");
                account
            }
        }
    }

    pub(crate) async fn synced_if_owing(&self, account: Account) -> Account {
        if account.needs_sync {
            self.synced_or_logged(account).await
        } else {
            account
        }
    }

    pub(super) async fn sync_locked(&self, _lock: &KeyGuard, account: Account) -> Result<Synced> {
        let id = account.id;
        let outcome = Box::pin(self.sync_until_stored(account)).await;
        if let Err(failure) = &outcome
            && let Err(failure) = self.abandon_sync(id, failure).await
        {
            tracing::debug!(%id, %failure, "a lease is left to run out");
        }
        outcome
    }

    async fn sync_until_stored(&self, mut account: Account) -> Result<Synced> {
        let (id, deadline, mut progress) = (
            account.id,
            Instant::now() + LONGEST_WAIT,
            Progress::default(),
        );
        for _ in 0..MAX_ATTEMPTS {
            account = self.await_lease(account, deadline).await?;
            match self.attempt_sync(account, &mut progress).await? {
                Some(synced) => return Ok(synced),
                None => account = self.get(id).await?,
            }
        }
        Err(contended())
    }

    /// Returns `None` if the row has changed in the meantime. Taking the lease changes the row, so
    /// a sync that only reads needs no lease: it cannot store what it read in the middle of
    /// another's write.
    async fn attempt_sync(
        &self,
        mut account: Account,
        progress: &mut Progress,
    ) -> Result<Option<Synced>> {
        let Some(subject) = self.subject_of(&account).map(str::to_owned) else {
            return Ok(Some(Synced {
                account,
                refusals: Vec::new(),
                failed_grant: None,
            }));
        };
        let mut state = SyncState::of(&account)?;
        if self.is_leased(&state) {
            return Err(overloaded(
                "another replica is taking too long over the same account",
            ));
        }
        if progress.lease.is_none() || progress.lease != state.notes.lease {
            progress.others = state.notes.unconfirmed.clone();
        }
        let read_at = self.now();
        let user = self.admin()?.users().get(&subject).await?;
        if user.email_verified && !account.email_verified {
            let version = account.version;
            account = self.check_for_new_owner(account, true, None).await?;
            if account.version != version {
                return Ok(None);
            }
        }
        let mut stored = account.clone();
        state.store_in(&mut stored);
        if state.owes_roles && !progress.has_granted && progress.failed_grant.is_none() {
            match self.grant_default_roles(&subject).await {
                Ok(has_granted) => progress.has_granted = has_granted,
                Err(failure) => progress.failed_grant = Some(failure),
            }
        }
        state.owes_roles &= !progress.has_granted;

        let outgoing = self.take_changes(&mut account, &mut state, &user).await?;
        let mut refusals = Vec::new();
        if !outgoing.is_empty() || has_former_email_as_username(&state, &user) {
            if !self
                .take_lease(&mut account, &mut state, &user, &outgoing)
                .await?
            {
                return Ok(None);
            }
            (progress.lease, stored) = (state.notes.lease.clone(), account.clone());
            refusals = self
                .send_changes(&mut account, &mut state, &user, &outgoing)
                .await?;
        }
        let mut username = None;
        if has_former_email_as_username(&state, &user) {
            username = self.rename(&user, state.agreed("email").1).await?;
        }
        account.username = username.or(Some(user.username));
        // Keycloak's flag is about the e-mail address that it had when we asked.
        if account.email.as_deref().map(str::to_lowercase) == user.email {
            account.email_verified = user.email_verified;
        }

        // Only a grant is tried again in the background. A refused field waits for the next sync.
        account.needs_sync = progress.failed_grant.is_some();
        (state.notes.lease, state.notes.former_address) = (None, None);
        state.notes.unconfirmed = progress.others.clone().after_sync(read_at);
        state.store_in(&mut account);
        if !account.is_same_as(&stored) {
            state.claims_from = self.next_second();
            state.store_in(&mut account);
            if self.save(&mut account).await? != Written::Done {
                return Ok(None);
            }
        }
        Ok(Some(Synced {
            account,
            refusals,
            failed_grant: progress.failed_grant.clone(),
        }))
    }

    /// Returns whether another replica has the lease.
    pub(super) fn is_leased(&self, state: &SyncState) -> bool {
        let lease = state.notes.lease.as_ref();
        lease.is_some_and(|lease| lease.keeps_out(&self.0.replica, self.now()))
    }

    /// Returns the row once no other replica has its lease, or as it is at the deadline.
    pub(super) async fn await_lease(
        &self,
        mut account: Account,
        deadline: Instant,
    ) -> Result<Account> {
        let mut pause = FIRST_PAUSE;
        while self.is_leased(&SyncState::of(&account)?) && Instant::now() < deadline {
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
            account = self.get(account.id).await?;
        }
        Ok(account)
    }

    /// Stores the lease, and every value that the write will carry. It fails if the row has changed
    /// since it was read, so success also shows that no replica has written `user` since.
    async fn take_lease(
        &self,
        account: &mut Account,
        state: &mut SyncState,
        user: &User,
        outgoing: &[Change<'_>],
    ) -> Result<bool> {
        let now = self.now();
        for field in self.0.fields.iter() {
            state
                .notes
                .unconfirmed
                .add(&field.name, field.of(user), now);
        }
        for (field, _, sent) in outgoing {
            state.notes.unconfirmed.add(&field.name, sent, now);
        }
        state.notes.lease = Some(Lease::new(&self.0.replica, now));
        state.claims_from = self.next_second();
        state.store_in(account);
        account.needs_sync = true;
        Ok(self.save(account).await? == Written::Done)
    }

    /// Gives the lease back. Nothing can be delivered to a user whom Keycloak has deleted.
    async fn abandon_sync(&self, id: Uuid, failure: &Refusal) -> Result<()> {
        let abandon = |account: &mut Account, state: &mut SyncState| {
            state
                .notes
                .lease
                .take_if(|lease| lease.is_held_by(&self.0.replica));
            account.needs_sync &= failure.cause() != Cause::NotFound;
            Ok(())
        };
        self.modify(self.get(id).await?, abandon).await.map(drop)
    }
}

fn has_former_email_as_username(state: &SyncState, user: &User) -> bool {
    let address = state.agreed("email").1;
    state.notes.former_address.as_ref() == Some(&user.username)
        && address != user.username
        && !address.is_empty()
}
