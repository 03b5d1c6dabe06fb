//! Asks Keycloak whether the holder of a legacy row still has its user.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::de::IgnoredAny;
use tower_keycloak_admin::{AdminError, Method, StoredCredential, User};

use crate::Result;
use crate::account::Account;
use crate::accounts::Accounts;
use crate::rules::ownership::{UserFacts, predates_password};
use crate::state::SyncState;

fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64
}

fn password_set_at(credentials: &[StoredCredential]) -> Option<u64> {
    let password = credentials.iter().find(|known| known.kind == "password")?;
    Some(password.created_at.map_or(0, milliseconds))
}

/// All but what takes more calls to learn.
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
    /// `None` if Keycloak has deleted the user.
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

    /// If the holder's password has been replaced, the owner of the address may have taken the
    /// account. That ends the legacy credentials, and the sessions that the old password opened.
    pub(crate) async fn check_for_new_owner(
        &self,
        account: Account,
        is_verified: bool,
        callers_session: Option<&str>,
    ) -> Result<Account> {
        let state = SyncState::of(&account)?;
        let ownership = &state.notes.ownership;
        let is_due = ownership
            .expects_new_owner(state.password_moved, is_verified && !account.email_verified);
        let Some(subject) = self.subject_of(&account).filter(|_| is_due) else {
            return Ok(account);
        };
        let users = self.admin()?.users();
        let current = password_set_at(&users.credentials(subject).await?);
        if current == ownership.password_set_at {
            return Ok(account);
        }
        let (changed_at, mut ended) = (current.unwrap_or(self.now()), Vec::new());
        for session in users.sessions(subject).await? {
            let is_callers = callers_session == Some(&session.id);
            if predates_password(milliseconds(session.started_at), changed_at, is_callers) {
                match users.end_session(&session.id).await {
                    Ok(()) | Err(AdminError::NotFound(_)) => ended.push(session.id),
                    Err(error) => return Err(error.into()),
                }
            }
        }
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

    /// Keycloak has a password for the account, which may be the row's own.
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
