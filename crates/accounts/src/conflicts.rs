//! Lists and settles the links that only an operator can decide.

use std::fmt;

use futures_util::{StreamExt, stream};
use tower_keycloak_admin::User;
use tower_keycloak_core::{Cause, Refusal};
use uuid::Uuid;

use crate::Result;
use crate::account::Account;
use crate::accounts::Accounts;
use crate::refusals::about_accounts;
use crate::report::{Outcome, PAGE_SIZE, Report};
use crate::rules::ownership::Basis;
use crate::state::SyncState;
use crate::store::{AccountKey, Selection};

const CONCURRENCY: usize = 4;

/// An account and a Keycloak user that may belong to two different people.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Conflict {
    /// Why the link is in question.
    pub kind: ConflictKind,
    /// The application's row.
    pub account: Account,
    /// The Keycloak user who has the row's e-mail address, or to whom the row is linked.
    pub user: User,
    /// The id of a second account that this Keycloak user has been given in the meantime.
    pub other_account: Option<Uuid>,
}

/// The reason for a [`Conflict`]. It is displayed in kebab case, such as `unverified-row`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConflictKind {
    /// The row's e-mail address was never verified, and a Keycloak user has it too. They are not
    /// linked.
    UnverifiedRow,
    /// The row's e-mail address is verified, but a Keycloak user who can log in has it unverified.
    /// They are not linked.
    UnverifiedUser,
    /// The user was created for an unverified row, and someone verified the e-mail address in
    /// Keycloak before the row's password moved. That password no longer works.
    VerifiedSince,
    /// An earlier version of this library linked the row, and its e-mail address is unverified.
    LinkedUnverified,
    /// An earlier version of this library linked the row. The row counts as verified, but that
    /// version copied the flag from Keycloak, so only your old data can tell whether it was.
    LinkedUnchecked,
}

impl fmt::Display for ConflictKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::UnverifiedRow => "unverified-row",
            Self::UnverifiedUser => "unverified-user",
            Self::VerifiedSince => "verified-since",
            Self::LinkedUnverified => "linked-unverified",
            Self::LinkedUnchecked => "linked-unchecked",
        })
    }
}

/// Lists and settles [`Conflict`]s. Get it from [`Accounts::conflicts`]. Requires the `accounts`
/// feature.
///
/// ```
/// use tower_keycloak::Database;
/// use tower_keycloak::accounts::{Account, Accounts, SqlUserStore, Uuid, Written};
/// use tower_keycloak::admin::{AdminClient, NewUser};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let store = SqlUserStore::open(&Database::new("sqlite::memory:")?).await?;
/// let accounts = Accounts::builder(&config, store).build()?;
///
/// // A Keycloak user and an unverified row have the same e-mail address.
/// let user = NewUser::new("ada").email("ada@example.test").allow_incomplete();
/// AdminClient::new(&config)?.users().create(&user).await?;
/// let mut row = Account::new(Uuid::new_v4());
/// row.email = Some("ada@example.test".into());
/// assert_eq!(accounts.store().insert(&row).await?, Written::Done);
///
/// let mut ids = Vec::new();
/// accounts.conflicts().list(|conflict| ids.push(conflict.account.id)).await?;
/// let approved = accounts.conflicts().approve(ids[0]).await?;
/// assert!(approved.link.is_some());
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy)]
pub struct Conflicts<'a>(&'a Accounts);

impl Accounts {
    /// Returns a handle on the accounts whose link to Keycloak an operator must decide.
    pub fn conflicts(&self) -> Conflicts<'_> {
        Conflicts(self)
    }
}

impl Conflicts<'_> {
    /// Calls `on_each` with every conflict, and changes nothing. It asks Keycloak about each legacy
    /// row that is not settled, so it also finds conflicts that no login has met yet.
    ///
    /// If several Keycloak users share a row's e-mail address, that row is logged and left out. The
    /// result is then a 409, after all the other conflicts have been listed.
    pub async fn list(&self, mut on_each: impl FnMut(Conflict)) -> Result<()> {
        self.0.admin()?;
        let (mut after, mut outcome) = (None, Ok(()));
        loop {
            let page = self.0.store().page(Selection::All, after, PAGE_SIZE).await;
            let page = page.map_err(about_accounts)?;
            let Some(last) = page.last() else {
                return outcome;
            };
            after = Some(last.id);
            let mut found = stream::iter(page)
                .map(|row| async move { (row.id, self.of(row).await) })
                .buffered(CONCURRENCY);
            while let Some((id, conflict)) = found.next().await {
                match conflict {
                    Err(refusal) if refusal.cause() == Cause::Conflict => {
                        tracing::warn!(%id, %refusal, "several Keycloak users have a row's e-mail address");
                        let message = format!(
                            "Several Keycloak users have the e-mail address of the account {id}"
                        );
                        outcome = outcome.and(Err(refusal.with_message(message)));
                    }
                    conflict => conflict?.into_iter().for_each(&mut on_each),
                }
            }
        }
    }

    /// Declares that the row and the Keycloak user are one person, and links them. If the user
    /// cannot log in yet, the row's password becomes theirs.
    ///
    /// If the user was given an interim account in the meantime, that account is marked as deleted
    /// and its fields move to this one. The error is a 404 if the account has no conflict.
    pub async fn approve(&self, id: Uuid) -> Result<Account> {
        self.approve_one(self.get(id).await?).await
    }

    /// Declares that the row and the Keycloak user are two people. The row loses its e-mail address
    /// and its link, and keeps everything else. The Keycloak user is not changed, and gets an
    /// account of their own.
    ///
    /// A row that was linked may hold that user's data, so its legacy password and tokens stop
    /// working. The error is a 404 if the account has no conflict.
    pub async fn detach(&self, id: Uuid) -> Result<Account> {
        self.detach_one(self.get(id).await?).await
    }

    /// [Approves](Self::approve) every conflict for which `picks` returns true, and calls `on_each`
    /// with each account's outcome.
    pub async fn approve_all(
        &self,
        picks: impl Fn(&Conflict) -> bool,
        on_each: impl FnMut(&Account, &Outcome),
    ) -> Result<Report> {
        self.settle_all(picks, |conflict| self.approve_one(conflict), on_each)
            .await
    }

    /// [Detaches](Self::detach) the row of every conflict for which `picks` returns true, and calls
    /// `on_each` with each account's outcome.
    pub async fn detach_all(
        &self,
        picks: impl Fn(&Conflict) -> bool,
        on_each: impl FnMut(&Account, &Outcome),
    ) -> Result<Report> {
        self.settle_all(picks, |conflict| self.detach_one(conflict), on_each)
            .await
    }

    async fn settle_all<F: Future<Output = Result<Account>>>(
        &self,
        picks: impl Fn(&Conflict) -> bool,
        settle: impl Fn(Conflict) -> F,
        on_each: impl FnMut(&Account, &Outcome),
    ) -> Result<Report> {
        self.0.admin()?;
        let (picks, settle) = (&picks, &settle);
        let work = |row| async move {
            match self.of(row).await?.filter(picks) {
                Some(conflict) => settle(conflict).await.map(|_| Outcome::Done),
                None => Ok(Outcome::Skipped),
            }
        };
        self.0
            .for_each(Selection::All, CONCURRENCY, work, on_each)
            .await
    }

    async fn get(&self, id: Uuid) -> Result<Conflict> {
        self.0.admin()?;
        let conflict = self.of(self.0.get(id).await?).await?;
        conflict.ok_or_else(|| {
            Refusal::new(Cause::NotFound).with_message("The account has no conflict")
        })
    }

    async fn of(&self, account: Account) -> Result<Option<Conflict>> {
        let found = match self.0.subject_of(&account) {
            Some(subject) => self.of_linked(&account, subject).await?,
            None if account.link.is_none() => self.of_unlinked(&account).await?,
            None => None,
        };
        let Some((kind, user)) = found else {
            return Ok(None);
        };
        let users_row = self
            .0
            .store()
            .find(AccountKey::Link(&self.0.link_to(&user.id)))
            .await?;
        let other_account = users_row.map(|row| row.id).filter(|id| *id != account.id);
        Ok(Some(Conflict {
            kind,
            account,
            user,
            other_account,
        }))
    }

    async fn of_unlinked(&self, account: &Account) -> Result<Option<(ConflictKind, User)>> {
        let users = self.0.admin()?.users();
        let Some(user) = users.find_by_email(&account.normalized_email()).await? else {
            return Ok(None);
        };
        let kind = if account.email_verified {
            ConflictKind::UnverifiedUser
        } else {
            ConflictKind::UnverifiedRow
        };
        Ok(self
            .0
            .basis_for(account, &user)
            .await?
            .is_none()
            .then_some((kind, user)))
    }

    async fn of_linked(
        &self,
        account: &Account,
        subject: &str,
    ) -> Result<Option<(ConflictKind, User)>> {
        let state = SyncState::of(account)?;
        let kind = match state.notes.ownership.basis {
            Some(Basis::Unproven) => ConflictKind::LinkedUnverified,
            None if state.is_legacy(account) => ConflictKind::LinkedUnchecked,
            Some(Basis::Presumed) if state.awaits_password(account) => ConflictKind::VerifiedSince,
            _ => return Ok(None),
        };
        let Some(user) = self.0.find_user(subject).await? else {
            return Ok(None);
        };
        let is_open = kind != ConflictKind::VerifiedSince
            || user.email_verified && !self.0.facts_of(&user).await?.can_log_in;
        Ok(is_open.then_some((kind, user)))
    }

    async fn approve_one(&self, Conflict { account, user, .. }: Conflict) -> Result<Account> {
        let (link, basis) = (
            self.0.link_to(&user.id),
            Basis::Proven(user.email.unwrap_or_default()),
        );
        let linked = self
            .0
            .link_replacing(account, &link, basis.clone(), |_| true)
            .await?;
        let approve = |_: &mut Account, state: &mut SyncState| {
            state.notes.ownership.basis = Some(basis.clone());
            Ok(())
        };
        let approved = self.0.modify(linked, approve).await?;
        tracing::info!(id = %approved.id, subject = user.id, "an operator approved a link");
        Ok(self.0.synced_if_owing(approved).await)
    }

    async fn detach_one(&self, conflict: Conflict) -> Result<Account> {
        let detach = |account: &mut Account, state: &mut SyncState| {
            state.forget_user();
            state.notes.ownership.is_superseded |= account.link.take().is_some();
            state.notes.is_detached = true;
            account.set_field("email", "");
            (account.username, account.needs_sync) = (None, false);
            Ok(())
        };
        let detached = self.0.modify(conflict.account, detach).await?;
        tracing::info!(id = %detached.id, subject = conflict.user.id, "an operator detached a row");
        if let Some(id) = conflict.other_account {
            // With no agreed value, the sync takes the e-mail address that is now free.
            let release = |other: &mut Account, state: &mut SyncState| {
                if other.email.is_none() {
                    state.agree("email", "", "");
                    (state.notes.is_interim, other.needs_sync) = (false, true);
                }
                Ok(())
            };
            let other = self.0.modify(self.0.get(id).await?, release).await?;
            self.0.synced_if_owing(other).await;
        }
        Ok(detached)
    }
}
