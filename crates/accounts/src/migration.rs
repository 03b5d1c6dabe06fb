use tower_keycloak_admin::ActionEmail;
use tower_keycloak_core::{Cause, Refusal};
use uuid::Uuid;

use crate::call_limit::CallLimit;
use crate::link::link_conflict;
use crate::state::SyncState;
use crate::{Account, Accounts, Outcome, Report, Result, Selection, Status};

/// How a [`Migration`] gives each user a password in Keycloak.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Passwords {
    /// The old password keeps working, and moves to Keycloak at the user's next login through this
    /// service. Keycloak's own login page does not know it before then.
    #[default]
    Keep,
    /// Each user gets a random password that they must change in a browser, and the old one stops
    /// working. The new password is reported only once, as [`Outcome::TemporaryPassword`].
    Temporary,
    /// Keycloak sends each active user a password reset e-mail. The old password works until the
    /// user follows it.
    ResetEmail,
}

/// A bulk import of accounts into Keycloak, for creating users ahead of their first login. Get one
/// from [`Accounts::migration`].
///
/// It is safe to interrupt and to run again. It reads 200 rows at a time, so its memory does not
/// grow with the table. The service account needs the role `manage-users`.
///
/// Requires the `accounts` feature.
///
/// ```
/// use tower_keycloak::Database;
/// use tower_keycloak::accounts::{Account, Accounts, SqlUserStore, Uuid, Written};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let store = SqlUserStore::open(&Database::new("sqlite::memory:")?).await?;
/// let accounts = Accounts::builder(&config, store).build()?;
/// let mut ada = Account::new(Uuid::new_v4());
/// ada.email = Some("ada@example.test".into());
/// assert_eq!(accounts.store().insert(&ada).await?, Written::Done);
///
/// let migration = accounts.migration().concurrency(8);
/// let report = migration.run(|account, outcome| println!("{}: {outcome:?}", account.id)).await?;
/// assert_eq!((report.done, report.failed), (1, 0));
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
#[doc(alias = "import", alias = "backfill")]
pub struct Migration {
    accounts: Accounts,
    passwords: Passwords,
    concurrency: usize,
    dry_run: bool,
    regrants_roles: bool,
}

impl Accounts {
    /// Returns a migration with the default settings. Nothing happens until [`Migration::run`].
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
    /// Sets how users get their passwords. The default is [`Passwords::Keep`], which users do not
    /// notice.
    pub fn passwords(mut self, passwords: Passwords) -> Self {
        self.passwords = passwords;
        self
    }

    /// Sets for how many users Keycloak is called at once, from 1 to 64. The default is 4, which
    /// leaves Keycloak room for logins. As many users again may have their rows written meanwhile.
    pub fn concurrency(mut self, users: usize) -> Self {
        self.concurrency = users.clamp(1, 64);
        self
    }

    /// With `true`, changes nothing, and reports which accounts would move and which have an e-mail
    /// address that conflicts with a Keycloak user's.
    pub fn dry_run(mut self, dry: bool) -> Self {
        self.dry_run = dry;
        self
    }

    /// With `true`, also grants the default feature roles to legacy users who have had them before.
    /// This restores roles that an administrator has removed, so it is off by default.
    pub fn regrant_default_roles(mut self, regrant: bool) -> Self {
        self.regrants_roles = regrant;
        self
    }

    /// Migrates every account, and calls `on_each` with each outcome as soon as it is known. An
    /// account that fails is counted in the report, and the run goes on.
    ///
    /// # Errors
    ///
    /// Fails if there is no client secret, if the store cannot be read, or after 50 accounts in a
    /// row have failed because of an outage or a missing right.
    pub async fn run(&self, on_each: impl FnMut(&Account, &Outcome)) -> Result<Report> {
        self.accounts.admin()?;
        let limit = CallLimit::of(self.concurrency);
        self.accounts
            .for_each(
                Selection::All,
                self.concurrency * 2,
                |account| self.migrate(account, &limit),
                on_each,
            )
            .await
    }

    async fn migrate(&self, mut account: Account, limit: &CallLimit) -> Result<Outcome> {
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
        if (is_new || needs_password) && account.normalized_email().is_empty() {
            return Err(
                Refusal::new(Cause::BadRequest).with_detail("the account has no e-mail address")
            );
        }
        if self.dry_run {
            let _permit = limit.enter().await;
            let users = accounts.admin()?.users();
            if is_new
                && let Some(user) = users.find_by_email(&account.normalized_email()).await?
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
            account = accounts.move_account_within(limit, account, None).await?;
        }
        if !account.needs_sync && !needs_roles && !needs_password {
            return Ok(Outcome::Done);
        }
        let _permit = limit.enter().await;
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
        // The prefix satisfies the usual password policies about kinds of characters.
        let password = format!("Aa1-{}", Uuid::new_v4().simple());
        users.set_temporary_password(subject, &password).await?;
        accounts.retire_hash(account, false).await?;
        Ok(Outcome::TemporaryPassword(password.into()))
    }
}
