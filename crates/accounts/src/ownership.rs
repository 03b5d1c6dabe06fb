//! Asks Keycloak whether the holder of a legacy row still has its user.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::de::IgnoredAny;
use tower_keycloak_admin::{AdminError, Method, StoredCredential, User};
use tower_keycloak_core::Principal;
use uuid::Uuid;

use crate::Result;
use crate::account::Account;
use crate::accounts::Accounts;
use crate::refusals::is_outage;
use crate::rules::ownership::UserFacts;
use crate::state::SyncState;
use crate::sync::claims::issue_second;

pub(crate) fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64
}

fn password_set_at(credentials: &[StoredCredential]) -> Option<u64> {
    let password = credentials.iter().find(|known| known.kind == "password")?;
    Some(password.created_at.map_or(0, milliseconds))
}

/// Returns the facts that need no further call to Keycloak.
pub(crate) fn basic_facts(user: &User) -> UserFacts {
    UserFacts {
        email: user.email.clone().unwrap_or_default(),
        is_verified: user.email_verified,
        is_enabled: user.enabled,
        not_before: user.not_before,
        created_at: user.created_at.map(milliseconds),
        password_set_at: None,
        can_log_in: true,
    }
}

impl Accounts {
    /// Returns `None` if Keycloak has deleted the user.
    pub(crate) async fn find_user(&self, subject: &str) -> Result<Option<User>> {
        match self.admin()?.users().get(subject).await {
            Err(AdminError::NotFound(_)) => Ok(None),
            user => Ok(Some(user?)),
        }
    }

    pub(crate) async fn facts_of(&self, user: &User) -> Result<UserFacts> {
        let admin = self.admin()?;
        let credentials = admin.users().credentials(&user.id).await?;
        let providers = admin.raw(Method::GET, &["users", &user.id, "federated-identity"]);
        Ok(UserFacts {
            password_set_at: password_set_at(&credentials),
            can_log_in: !credentials.is_empty()
                || !providers.fetch::<Vec<IgnoredAny>>().await?.is_empty(),
            ..basic_facts(user)
        })
    }

    /// Notes that the password which Keycloak has now is the row's own.
    pub(crate) async fn note_holders_password(&self, account: Account) -> Result<Account> {
        let ownership = SyncState::of(&account)?.notes.ownership;
        let is_wanted = ownership.rests_on_password() && ownership.password_set_at.is_none();
        let Some(subject) = self.subject_of(&account).filter(|_| is_wanted) else {
            return Ok(account);
        };
        let set_at = password_set_at(&self.admin()?.users().credentials(subject).await?);
        self.modify(account, |_, state| {
            let known = &mut state.notes.ownership.password_set_at;
            *known = known.or(set_at);
            Ok(())
        })
        .await
    }

    /// Checks whether the holder's password has been replaced, since the owner of the e-mail
    /// address may then have taken the account. If so, it ends the legacy credentials, and the
    /// sessions that the old password opened.
    pub(crate) async fn check_for_new_owner(
        &self,
        account: Account,
        is_verified: bool,
        callers_session: Option<&str>,
    ) -> Result<Account> {
        let state = SyncState::of(&account)?;
        let ownership = &state.notes.ownership;
        let is_newly_verified = is_verified && !account.email_verified;
        let is_due = ownership.expects_new_owner(state.password_moved, is_newly_verified);
        let Some(subject) = self.subject_of(&account).filter(|_| is_due) else {
            return Ok(account);
        };
        let credentials = self.admin()?.users().credentials(subject).await?;
        let (current, now) = (password_set_at(&credentials), self.now());
        if current == ownership.password_set_at {
            if !is_newly_verified || ownership.verified_at.is_some() {
                return Ok(account);
            }
            let note = |_: &mut Account, state: &mut SyncState| {
                state.notes.ownership.verified_at.get_or_insert(now);
                Ok(())
            };
            return self.modify(account, note).await;
        }
        let changed_at = current.unwrap_or(now);
        // With no password left, those are the only logins that the owner could have.
        if is_verified
            && current.is_some()
            && ownership.is_reset_by_email(state.password_moved, changed_at)
        {
            self.remove_passwordless_logins(subject, &credentials, changed_at)
                .await?;
        }
        let ended = self
            .end_earlier_sessions(subject, changed_at, callers_session)
            .await?;
        tracing::info!(id = %account.id, "an unverified row has a new password, so its earlier ways in have ended");
        self.modify(account, |_, state| {
            state
                .notes
                .ownership
                .note_new_password(current, is_verified, &ended);
            Ok(())
        })
        .await
    }

    /// Checks for a new owner once for each token, because the owner may never log in through us.
    /// The token itself is valid, so an outage does not refuse it.
    pub(crate) async fn check_for_new_owner_once(&self, id: Uuid, user: &Principal) -> Result<()> {
        let session = user.session_id().map(str::to_owned);
        let check = || {
            let (this, session) = (self.clone(), session.clone());
            Box::pin(async move {
                let account = this.get(id).await?;
                match this
                    .check_for_new_owner(account, true, session.as_deref())
                    .await
                {
                    Err(failure) if is_outage(&failure) => {
                        tracing::warn!(%id, %failure, "the account's password was not checked for a new owner");
                        Ok(())
                    }
                    checked => checked.map(drop),
                }
            })
        };
        let token = (id, session.clone(), issue_second(user));
        self.0
            .checked_tokens
            .get_or_load(token, |_| true, check)
            .await
    }

    /// Works like [`check_for_new_owner`](Self::check_for_new_owner), but asks Keycloak whether the
    /// e-mail address is verified, because the caller's token may be older than the reset.
    pub(crate) async fn ask_for_new_owner(&self, account: Account) -> Result<Account> {
        let state = SyncState::of(&account)?;
        let is_due = (state.notes.ownership).expects_new_owner(state.password_moved, true);
        let Some(subject) = self.subject_of(&account).filter(|_| is_due) else {
            return Ok(account);
        };
        let user = self.admin()?.users().get(subject).await?;
        self.check_for_new_owner(account, user.email_verified, None)
            .await
    }

    /// Notes that Keycloak has a password for the account, and erases the hash unless hashes are
    /// kept. `is_rows_own` says whether that password is the legacy one.
    pub(crate) async fn retire_hash(
        &self,
        mut account: Account,
        is_rows_own: bool,
    ) -> Result<Account> {
        if is_rows_own {
            account = self.note_holders_password(account).await?;
        }
        self.modify(account, |account, state| {
            if !is_rows_own && state.awaits_password(account) {
                state.notes.ownership.note_other_password();
            }
            state.password_moved |= account.legacy_password_hash.is_some();
            account
                .legacy_password_hash
                .take_if(|_| !self.0.keeps_hashes);
            Ok(())
        })
        .await
    }
}
