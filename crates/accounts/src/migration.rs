use tower_keycloak_admin::ActionEmail;
use tower_keycloak_core::{Cause, Refusal};
use uuid::Uuid;

use crate::provision::held_by_stranger;
use crate::sync::SyncState;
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
}

impl Accounts {
    /// A migration with the default settings.
    pub fn migration(&self) -> Migration {
        Migration {
            accounts: self.clone(),
            passwords: Passwords::default(),
            concurrency: 4,
            dry_run: false,
        }
    }

    pub(crate) async fn note_password_owed(
        &self,
        account: Account,
        is_owed: bool,
    ) -> Result<Account> {
        self.modify(account, |_, state| {
            state.owes_password = is_owed;
            Ok(())
        })
        .await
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
        let awaits_password = account.legacy_password_hash.is_some()
            && !state.password_moved
            && accounts.subject_of(&account).is_some();
        let needs_password = (is_new || awaits_password || state.owes_password)
            && match self.passwords {
                Passwords::Keep => false,
                Passwords::Temporary => true,
                Passwords::ResetEmail => !state.invited && account.status == Status::Active,
            };
        if account.status == Status::Deleted || !is_new && !needs_password && !state.owes_roles {
            return Ok(Outcome::Skipped);
        }
        let email = account.email.clone().filter(|email| !email.is_empty());
        let email = email.ok_or_else(|| {
            Refusal::new(Cause::BadRequest).with_detail("the account has no e-mail address")
        })?;
        let users = accounts.admin()?.users();
        if self.dry_run {
            let is_blocked = is_new
                && users.find_by_email(&email).await?.is_some()
                && accounts.adoptable_user(&account).await?.is_none();
            return if is_blocked {
                Err(held_by_stranger())
            } else {
                Ok(Outcome::Done)
            };
        }

        if needs_password {
            account = accounts.note_password_owed(account, true).await?;
        }
        if is_new {
            account = accounts.move_without_password(account).await?;
        }
        if account.needs_sync {
            account = accounts.synced(account.id).await?;
        }
        let Some(subject) = accounts
            .subject_of(&account)
            .filter(|_| needs_password)
            .map(str::to_owned)
        else {
            return Ok(Outcome::Done);
        };
        // A temporary password from a run that was cut short has reached nobody.
        let is_unclaimed = async || {
            Ok::<_, Refusal>(
                users
                    .get(&subject)
                    .await?
                    .required_actions
                    .iter()
                    .any(|action| action == "UPDATE_PASSWORD"),
            )
        };
        if !accounts.has_no_way_in(&subject).await? && !is_unclaimed().await? {
            let account = accounts.retire_hash(account).await?;
            return accounts
                .note_password_owed(account, false)
                .await
                .map(|_| Outcome::Done);
        }
        if self.passwords == Passwords::ResetEmail {
            users
                .send_action_email(&subject, &ActionEmail::update_password())
                .await?;
            let note = |_: &mut Account, state: &mut SyncState| {
                (state.invited, state.owes_password) = (true, false);
                Ok(())
            };
            return accounts.modify(account, note).await.map(|_| Outcome::Done);
        }
        // The start satisfies the usual rules about kinds of characters.
        let password = format!("Aa1-{}", Uuid::new_v4().simple());
        users.set_temporary_password(&subject, &password).await?;
        accounts.retire_hash(account).await?;
        Ok(Outcome::TemporaryPassword(password.into()))
    }
}
