//! Login, which moves a legacy password to Keycloak the first time that it is given.

use std::time::Duration;

use async_trait::async_trait;
use secrecy::SecretString;
use tower_keycloak_core::oauth::{GrantErrorKind, Tokens};
use tower_keycloak_core::{Cause, Principal, Refusal};
use tower_keycloak_login::internal::{end_refused_session, verify_fresh};
use tower_keycloak_login::{LoginGate, TokenBackend};

use crate::link::{by_rule, report_conflict};
use crate::rules::ownership::UserFacts;
use crate::state::SyncState;
use crate::{Account, AccountKey, Accounts, Result};

/// With brute-force detection on, Keycloak fails all but one of a user's simultaneous logins, and
/// locks the user if two failures are under a second apart.
const PAUSE_BEFORE_RETRY: Duration = Duration::from_millis(1200);

#[async_trait]
impl LoginGate for Accounts {
    async fn admit(&self, user: &Principal) -> Result<()> {
        let account = self.resolve_after_grant(user, user.session_id()).await?;
        self.synced_or_logged(account).await;
        Ok(())
    }

    async fn check_session(&self, user: &Principal) -> Result<()> {
        self.check_account(user).await
    }
}

#[async_trait]
impl TokenBackend for Accounts {
    async fn login(&self, email: &str, password: &str) -> Result<Tokens> {
        let email = email.trim().to_lowercase();
        if let (None, Some(legacy)) = (&self.0.keycloak, &self.0.legacy) {
            let account = self.0.store.find(AccountKey::Email(&email)).await?;
            return Ok(legacy.log_in(&self.with_password(account, password).await?, &self.0.realm));
        }
        let mut unmoved = self.unmoved(&email).await?;
        let hash = unmoved
            .as_ref()
            .and_then(|account| account.legacy_password_hash.clone());
        let _lock = match unmoved {
            Some(_) => {
                let lock = self.0.first_logins.lock(email.clone()).await?;
                unmoved = self.unmoved(&email).await?;
                Some(lock)
            }
            None => None,
        };
        let tokens = match unmoved {
            Some(account) => self.move_at_login(account, &email, password).await?,
            None => self.log_in_moved(&email, password, hash.as_ref()).await?,
        };
        self.unless_refused(&tokens, self.after_login(&tokens, password).await)
            .await
    }

    async fn refresh(&self, refresh_token: &str) -> Result<Tokens> {
        if let (None, Some(legacy)) = (&self.0.keycloak, &self.0.legacy) {
            self.0.realm.started().await?;
            let (tokens, user) = legacy.refresh(refresh_token)?;
            return self.resolve(&user).await.map(|_| tokens);
        }
        let tokens = self.client()?.refresh(refresh_token).await?;
        let check = async {
            let user = self.verify_token(tokens.access_token()).await?;
            self.resolve_after_grant(&user, None).await
        };
        match check.await {
            // The old refresh token may be spent, and every request checks the status anyway.
            Err(refusal) if !refusal.status().is_server_error() => Err(refusal),
            _ => Ok(tokens),
        }
    }

    async fn logout(&self, refresh_token: &str) -> Result<()> {
        match (&self.0.keycloak, &self.0.legacy) {
            (None, Some(legacy)) => {
                legacy.log_out(refresh_token, &self.0.realm)?;
                self.0.realm.flush_revocations().await;
                Ok(())
            }
            _ => Ok(self.client()?.logout(refresh_token).await?),
        }
    }

    async fn check_session(&self, user: &Principal) -> Result<()> {
        self.check_account(user).await
    }
}

impl Accounts {
    /// Returns the account if its password is still only a legacy hash.
    async fn unmoved(&self, email: &str) -> Result<Option<Account>> {
        let account = self.0.store.find(AccountKey::Email(email)).await?;
        match account {
            Some(account) if SyncState::of(&account)?.awaits_password(&account) => {
                Ok(Some(account))
            }
            _ => Ok(None),
        }
    }

    /// Refuses a blocked or deleted account. A caller with no account passes, since a service
    /// account may have none.
    pub(crate) async fn check_account(&self, user: &Principal) -> Result<()> {
        match self.resolve_shared(user).await {
            Err(refusal) if refusal.cause() != Cause::NoAccount => Err(refusal),
            _ => Ok(()),
        }
    }

    /// Resolves without the cache, so that a block on another replica or a new password counts at
    /// once.
    async fn resolve_after_grant(
        &self,
        user: &Principal,
        new_session: Option<&str>,
    ) -> Result<Account> {
        let link = user.identity();
        if let Some(account) = self.0.store.find(AccountKey::Link(&link)).await? {
            self.check_for_new_owner(account, user.email_verified(), new_session)
                .await?;
        }
        self.0.writes.note(&link);
        self.resolve(user).await
    }

    async fn with_password(&self, account: Option<Account>, password: &str) -> Result<Account> {
        let hash = account
            .as_ref()
            .and_then(|account| account.legacy_password_hash.as_ref());
        let matches = self.0.hashes.verify(password, hash).await?;
        let account = account.filter(|_| matches).ok_or_else(wrong_credentials)?;
        if SyncState::of(&account)?.notes.ownership.is_superseded {
            return Err(wrong_credentials());
        }
        account.check_status()?;
        Ok(account)
    }

    /// Logs in a user whose password has not moved. Keycloak is asked first, and any failure other
    /// than wrong credentials ends the login.
    async fn move_at_login(&self, account: Account, email: &str, password: &str) -> Result<Tokens> {
        let was_linked = self.subject_of(&account).is_some();
        if was_linked {
            // Asking for the credentials, unlike a failed login, does not count towards a lock.
            if self.linked_user(&account).await?.can_log_in {
                return self
                    .log_in_moved(email, password, account.legacy_password_hash.as_ref())
                    .await;
            }
        } else {
            self.admin()?;
            match self.client()?.password(email, password).await {
                Ok(tokens) => return self.link_by_password(account, tokens, password).await,
                Err(error) if error.kind() == GrantErrorKind::WrongCredentials => {}
                Err(error) => return Err(error.into()),
            }
        }

        let mut account = self.with_password(Some(account), password).await?;
        if !was_linked {
            account = match self.move_account(account.clone(), Some(password)).await {
                // The user exists apart from the row. If the password is theirs too, a concurrent
                // login made the first try fail.
                Err(refusal) if refusal.cause() == Cause::Conflict => {
                    let tokens = self.log_in_patiently(email, password).await;
                    let tokens = tokens.inspect_err(|_| report_conflict(&account))?;
                    return self.link_by_password(account, tokens, password).await;
                }
                moved => moved?,
            };
        }
        let user = self.linked_user(&account).await?;
        if !user.can_log_in {
            let is_holders = SyncState::of(&account)?
                .notes
                .ownership
                .admits_holder(&user, true);
            if !is_holders {
                tracing::warn!(id = %account.id, "a legacy password is not moved, since the user may be another person's; see the conflicts");
            }
            let subject = self
                .subject_of(&account)
                .filter(|_| is_holders && user.is_enabled);
            self.carry_password_over(subject.ok_or_else(wrong_credentials)?, password)
                .await?;
        }
        match self.log_in_patiently(email, password).await {
            // The password is right, so the holder's legacy tokens go on while they set the rest up.
            Err(refusal) if refusal.cause() == Cause::NotFullySetUp => {
                self.note_holders_password(account).await?;
                Err(refusal)
            }
            outcome => outcome,
        }
    }

    async fn linked_user(&self, account: &Account) -> Result<UserFacts> {
        let subject = self.subject_of(account).ok_or_else(wrong_credentials)?;
        let user = self
            .find_user(subject)
            .await?
            .ok_or_else(wrong_credentials)?;
        self.facts_of(&user).await
    }

    /// Logs in at Keycloak. `hash` is given if the password has only just moved, perhaps in a
    /// concurrent login.
    async fn log_in_moved(
        &self,
        email: &str,
        password: &str,
        hash: Option<&SecretString>,
    ) -> Result<Tokens> {
        let error = match self.client()?.password(email, password).await {
            Err(error) if error.kind() != GrantErrorKind::Unavailable => error,
            outcome => return Ok(outcome?),
        };
        // This runs even with no hash, or the response time would reveal who is a legacy user.
        if self.0.hashes.verify(password, hash).await?
            && error.kind() == GrantErrorKind::WrongCredentials
        {
            return self.retry_login(email, password).await;
        }
        Err(error.into())
    }

    async fn log_in_patiently(&self, email: &str, password: &str) -> Result<Tokens> {
        match self.client()?.password(email, password).await {
            Err(error) if error.kind() == GrantErrorKind::WrongCredentials => {
                self.retry_login(email, password).await
            }
            tokens => Ok(tokens?),
        }
    }

    /// Retries twice, since the first retry may collide with the other replica's next login.
    async fn retry_login(&self, email: &str, password: &str) -> Result<Tokens> {
        let client = self.client()?;
        pause_before_retry().await;
        Ok(match client.password(email, password).await {
            Err(error) if error.kind() == GrantErrorKind::WrongCredentials => {
                pause_before_retry().await;
                client.password(email, password).await?
            }
            tokens => tokens?,
        })
    }

    /// Links the row if its password also opened the Keycloak user. That shows them to be one
    /// person, whether or not the e-mail address is verified.
    async fn link_by_password(
        &self,
        account: Account,
        tokens: Tokens,
        password: &str,
    ) -> Result<Tokens> {
        let link = async {
            let user = verify_fresh(self, &tokens).await?;
            let hash = account.legacy_password_hash.as_ref();
            if account.link.is_some() || !self.0.hashes.verify(password, hash).await? {
                return Ok(());
            }
            let verified = user.email().filter(|_| user.email_verified());
            let basis = by_rule(&account, |row| row.basis_for_password(verified))?;
            let is_interim = |other: &SyncState| other.notes.is_interim;
            match self
                .link_replacing(account, &user.identity(), basis, is_interim)
                .await
            {
                // The user has an account that is not ours to replace.
                Err(refusal) if refusal.cause() == Cause::Conflict => Ok(()),
                linked => linked.map(drop),
            }
        };
        let outcome = link.await.map(|()| tokens.clone());
        self.unless_refused(&tokens, outcome).await
    }

    async fn after_login(&self, tokens: &Tokens, password: &str) -> Result<Tokens> {
        let user = verify_fresh(self, tokens).await?;
        let known = self
            .0
            .store
            .find(AccountKey::Link(&user.identity()))
            .await?;
        let had_its_roles = known
            .map(|account| SyncState::of(&account))
            .transpose()?
            .is_some_and(|state| !state.owes_roles);
        let mut account = self.resolve_after_grant(&user, user.session_id()).await?;
        if let Some(hash) = &account.legacy_password_hash {
            let awaited = SyncState::of(&account)?.awaits_password(&account);
            let is_rows_own = awaited && self.0.hashes.verify(password, Some(hash)).await?;
            account = self.retire_hash(account, is_rows_own).await?;
        }
        let has_its_roles = !SyncState::of(&self.synced_or_logged(account).await)?.owes_roles;
        let are_roles_new = !had_its_roles && has_its_roles && self.0.feature_roles.is_some();
        match tokens.refresh_token().filter(|_| are_roles_new) {
            // These tokens predate the default roles.
            Some(refresh_token) => Ok(self.client()?.refresh(refresh_token).await?),
            None => Ok(tokens.clone()),
        }
    }

    /// Ends the session of tokens that will not be handed out.
    async fn unless_refused(&self, tokens: &Tokens, outcome: Result<Tokens>) -> Result<Tokens> {
        if outcome.is_err() {
            end_refused_session(self, tokens).await;
        }
        outcome
    }
}

/// The pause is partly random, so that logins which collided do not collide again.
async fn pause_before_retry() {
    let spread = Duration::from_millis(u64::from(uuid::Uuid::new_v4().as_bytes()[0]) * 4);
    tokio::time::sleep(PAUSE_BEFORE_RETRY + spread).await;
}

fn wrong_credentials() -> Refusal {
    Refusal::new(Cause::InvalidCredentials)
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::{PAUSE_BEFORE_RETRY, pause_before_retry};

    #[tokio::test(start_paused = true)]
    async fn the_random_part_never_shortens_the_pause_before_a_retry() {
        for _ in 0..20 {
            let start = Instant::now();
            pause_before_retry().await;
            assert!(start.elapsed() >= PAUSE_BEFORE_RETRY);
        }
    }
}
