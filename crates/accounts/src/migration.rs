use tower_keycloak_admin::ActionEmail;
use tower_keycloak_core::{Cause, Refusal};
use uuid::Uuid;

use crate::link::link_conflict;
use crate::state::SyncState;
use crate::{Account, Accounts, Outcome, Report, Result, Selection, Status};

/// How migrated users get a password in Keycloak.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Passwords {
    /// Their old one works at their first login, and moves then.
    #[default]
    Keep,
    /// Each gets a random one to change in a browser, and the old one stops working.
    Temporary,
    /// Keycloak sends each a reset e-mail. The old one works until they use it.
    ResetEmail,
}

/// Moves every account to Keycloak. It is safe to interrupt, and to run again.
///
/// ```
/// # use tower_keycloak_accounts::*;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let store = SqlUserStore::open(&tower_keycloak_sql::Database::new("sqlite::memory:")?).await?;
/// # let accounts = Accounts::builder(&config, store).build()?;
/// # let mut ada = Account::new(Uuid::new_v4());
/// # ada.email = Some("ada@example.test".into());
/// # assert_eq!(accounts.store().insert(&ada).await?, Written::Done);
/// let migration = accounts.migration().concurrency(8);
/// let report = migration.run(|account, outcome| println!("{}: {outcome:?}", account.id)).await?;
/// assert_eq!((report.done, report.failed), (1, 0));
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct Migration {
    accounts: Accounts,
    passwords: Passwords,
    concurrency: usize,
    dry_run: bool,
    regrants_roles: bool,
}

impl Accounts {
    /// A migration with the default settings.
    pub fn migration(&self) -> Migration {
        Migration {
            accounts: self.clone(),
            passwords: Passwords::default(),
            concurrency: 4,
            dry_run: false,
            regrants_roles: false,
        }
    }
}

impl Migration {
    /// How users get their passwords.
    pub fn passwords(mut self, passwords: Passwords) -> Self {
        self.passwords = passwords;
        self
    }

    /// How many users move at once, from 1 to 64; 4 by default.
    pub fn concurrency(mut self, users: usize) -> Self {
        self.concurrency = users.clamp(1, 64);
        self
    }

    /// Only looks: reports who would move, and whose address is in the way.
    pub fn dry_run(mut self, dry: bool) -> Self {
        self.dry_run = dry;
        self
    }

    /// Also gives the default feature roles to legacy users who count as having had them. Roles
    /// that an administrator has taken away come back.
    pub fn regrant_default_roles(mut self, regrant: bool) -> Self {
        self.regrants_roles = regrant;
        self
    }

    /// Runs it, and tells `on_each` of each outcome. Fifty outages in a row end it early.
    pub async fn run(&self, on_each: impl FnMut(&Account, &Outcome)) -> Result<Report> {
        self.accounts.admin()?;
        self.accounts
            .for_each(
                Selection::All,
                self.concurrency,
                |account| self.migrate(account),
                on_each,
            )
            .await
    }

    async fn migrate(&self, mut account: Account) -> Result<Outcome> {
        let (accounts, state) = (&self.accounts, SyncState::of(&account)?);
        let is_new = account.link.is_none();
        let is_ours = accounts.subject_of(&account).is_some();
        let awaits_password = is_ours && state.awaits_password(&account);
        let needs_roles = is_ours
            && accounts.0.feature_roles.is_some()
            && (state.owes_roles || self.regrants_roles && state.is_legacy(&account));
        let needs_password = (is_new || awaits_password || state.owes_password)
            && match self.passwords {
                Passwords::Keep => false,
                Passwords::Temporary => true,
                Passwords::ResetEmail => !state.invited && account.status == Status::Active,
            };
        let is_left_out =
            account.status == Status::Deleted || state.notes.is_detached && account.email.is_none();
        if is_left_out || !is_new && !needs_password && !needs_roles {
            return Ok(Outcome::Skipped);
        }
        if (is_new || needs_password) && account.address().is_empty() {
            return Err(
                Refusal::new(Cause::BadRequest).with_detail("the account has no e-mail address")
            );
        }
        if self.dry_run {
            let users = accounts.admin()?.users();
            if is_new
                && let Some(user) = users.find_by_email(&account.address()).await?
                && accounts.basis_for(&account, &user).await?.is_none()
            {
                return Err(link_conflict(&account));
            }
            return Ok(Outcome::Done);
        }

        if needs_password || needs_roles {
            let note = |_: &mut Account, state: &mut SyncState| {
                state.owes_password |= needs_password;
                state.owes_roles |= needs_roles;
                Ok(())
            };
            account = accounts.modify(account, note).await?;
        }
        if is_new {
            account = accounts.move_account(account, None).await?;
        }
        let mut failure = None;
        if account.needs_sync || needs_roles {
            let synced = accounts.sync(account.id).await?;
            (failure, account) = (synced.failure().cloned(), synced.account);
        }
        let outcome = match accounts.subject_of(&account).filter(|_| needs_password) {
            Some(subject) => self.give_password(subject, account.clone()).await?,
            None => Outcome::Done,
        };
        Ok(match (outcome, failure) {
            (Outcome::Done, Some(failure)) => Outcome::Failed(failure),
            // The password is kept nowhere else, and the next run reports the failure.
            (outcome, _) => outcome,
        })
    }

    async fn give_password(&self, subject: &str, account: Account) -> Result<Outcome> {
        let (accounts, users) = (&self.accounts, self.accounts.admin()?.users());
        let user = users.get(subject).await?;
        // A temporary password from a run that was cut short has reached nobody.
        let is_unclaimed = user
            .required_actions
            .iter()
            .any(|action| action == "UPDATE_PASSWORD");
        if accounts.facts_of(&user).await?.can_log_in && !is_unclaimed {
            let account = accounts
                .check_for_new_owner(account, user.email_verified, None)
                .await?;
            let is_rows_own = SyncState::of(&account)?
                .notes
                .ownership
                .password_set_at
                .is_some();
            let account = accounts.retire_hash(account, is_rows_own).await?;
            return accounts
                .note_password_owed(account, false)
                .await
                .map(|_| Outcome::Done);
        }
        if self.passwords == Passwords::ResetEmail {
            users
                .send_action_email(subject, &ActionEmail::update_password())
                .await?;
            let note = |_: &mut Account, state: &mut SyncState| {
                (state.invited, state.owes_password) = (true, false);
                Ok(())
            };
            return accounts.modify(account, note).await.map(|_| Outcome::Done);
        }
        // The start satisfies the usual rules about kinds of characters.
        let password = format!("Aa1-{}", Uuid::new_v4().simple());
        users.set_temporary_password(subject, &password).await?;
        accounts.retire_hash(account, false).await?;
        Ok(Outcome::TemporaryPassword(password.into()))
    }
}
