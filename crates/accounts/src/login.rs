//! Login, which moves a legacy password to Keycloak the first time that it is given.

use std::time::Duration;

use async_trait::async_trait;
use secrecy::SecretString;
use tower_keycloak_admin::AdminError;
use tower_keycloak_core::oauth::{GrantErrorKind, Tokens};
use tower_keycloak_core::{Cause, Principal, Refusal};
use tower_keycloak_login::internal::{end_refused_session, verify_fresh};
use tower_keycloak_login::{LoginGate, TokenBackend};

use crate::sync::SyncState;
use crate::{Account, AccountKey, Accounts, Result};

/// With brute-force detection on, Keycloak fails all but one of a user's simultaneous logins, and
/// locks the user if two failures are under a second apart.
const PAUSE_BEFORE_RETRY: Duration = Duration::from_millis(1200);

#[async_trait]
impl LoginGate for Accounts {
    async fn admit(&self, user: &Principal) -> Result<()> {
        let account = self.resolve(user).await?;
        self.synced_if_owing(Account {
            needs_sync: true,
            ..account
        })
        .await;
        Ok(())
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
        let _turn = match unmoved {
            Some(_) => {
                let turn = self.0.first_logins.wait_for(email.clone()).await?;
                unmoved = self.unmoved(&email).await?;
                Some(turn)
            }
            None => None,
        };
        let tokens = match unmoved {
            Some(account) => self.move_at_login(account, &email, password).await?,
            None => self.log_in_moved(&email, password, hash.as_ref()).await?,
        };
        self.unless_refused(&tokens, self.after_login(&tokens).await)
            .await
    }

    async fn refresh(&self, refresh_token: &str) -> Result<Tokens> {
        if let (None, Some(legacy)) = (&self.0.keycloak, &self.0.legacy) {
            let (tokens, user) = legacy.refresh(refresh_token)?;
            return self.resolve(&user).await.map(|_| tokens);
        }
        let tokens = self.client()?.refresh(refresh_token).await?;
        let check = async {
            self.resolve(&self.verify_token(tokens.access_token()).await?)
                .await
        };
        match check.await {
            // The old refresh token may be spent, and every request checks the status anyway.
            Err(refusal) if !refusal.status().is_server_error() => Err(refusal),
            _ => Ok(tokens),
        }
    }

    async fn logout(&self, refresh_token: &str) -> Result<()> {
        match (&self.0.keycloak, &self.0.legacy) {
            (None, Some(legacy)) => legacy.log_out(refresh_token, &self.0.realm),
            _ => Ok(self.client()?.logout(refresh_token).await?),
        }
    }
}

impl Accounts {
    /// The account, if its password is still only a legacy hash.
    async fn unmoved(&self, email: &str) -> Result<Option<Account>> {
        let account = self.0.store.find(AccountKey::Email(email)).await?;
        match account.filter(|account| account.legacy_password_hash.is_some()) {
            Some(account) if !SyncState::of(&account)?.password_moved => Ok(Some(account)),
            _ => Ok(None),
        }
    }

    async fn with_password(&self, account: Option<Account>, password: &str) -> Result<Account> {
        let hash = account
            .as_ref()
            .and_then(|account| account.legacy_password_hash.as_ref());
        let matches = self.0.hashes.verify(password, hash).await?;
        let account = account.filter(|_| matches).ok_or_else(wrong_credentials)?;
        account.check_status()?;
        Ok(account)
    }

    /// Keycloak is asked first, and any failure but a clear "no" ends the login.
    async fn move_at_login(&self, account: Account, email: &str, password: &str) -> Result<Tokens> {
        let (client, users) = (self.client()?, self.admin()?.users());
        // Asking for the credentials, unlike a failed login, does not count towards a lock.
        let is_without_password = async |subject| match self.has_no_way_in(subject).await {
            Err(refusal) if refusal.cause() == Cause::NotFound => Err(wrong_credentials()),
            answer => answer,
        };
        let subject = self.subject_of(&account).map(str::to_owned);
        if let Some(subject) = &subject {
            if !is_without_password(subject).await? {
                return self
                    .log_in_moved(email, password, account.legacy_password_hash.as_ref())
                    .await;
            }
        } else {
            match client.password(email, password).await {
                Ok(tokens) => {
                    return self
                        .unless_refused(
                            &tokens,
                            self.link_by_password(account, &tokens, password).await,
                        )
                        .await;
                }
                Err(error) if error.kind() == GrantErrorKind::WrongCredentials => {}
                Err(error) => return Err(error.into()),
            }
        }

        let mut account = self.with_password(Some(account), password).await?;
        if subject.is_none() {
            account = match self.create_user(&account, Some(password)).await? {
                Ok(created) => self.finish_move(account, &created).await?,
                // Another replica is moving the same user, or they have another password there.
                Err(AdminError::Conflict(_)) if self.adoptable_user(&account).await?.is_none() => {
                    let tokens = self.log_in_patiently(email, password).await?;
                    return self
                        .unless_refused(
                            &tokens,
                            self.link_by_password(account, &tokens, password).await,
                        )
                        .await;
                }
                Err(AdminError::Conflict(_) | AdminError::PasswordPolicy(_)) => {
                    self.move_without_password(account).await?
                }
                Err(error) => return Err(error.into()),
            };
        }
        let subject = self.subject_of(&account).ok_or_else(wrong_credentials)?;
        if is_without_password(subject).await? && users.get(subject).await?.enabled {
            self.carry_password_over(subject, password).await?;
        }
        self.log_in_patiently(email, password).await
    }

    /// `hash` is there if the move has only just happened, perhaps in a login that runs beside ours.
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
        // With no hash too, or the time would tell who is a legacy user.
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

    /// Twice, since the first retry may meet the other replica's next login.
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

    /// Finishes a move that was cut short. One password that opens both sides shows that they are
    /// one person, verified address or not.
    async fn link_by_password(
        &self,
        account: Account,
        tokens: &Tokens,
        password: &str,
    ) -> Result<Tokens> {
        let link = verify_fresh(self, tokens).await?.identity();
        if account.link.is_none()
            && self.0.store.find(AccountKey::Link(&link)).await?.is_none()
            && self
                .0
                .hashes
                .verify(password, account.legacy_password_hash.as_ref())
                .await?
        {
            self.link(account, &link).await?;
        }
        Ok(tokens.clone())
    }

    async fn after_login(&self, tokens: &Tokens) -> Result<Tokens> {
        let principal = verify_fresh(self, tokens).await?;
        let known = self
            .0
            .store
            .find(AccountKey::Link(&principal.identity()))
            .await?;
        let had_its_roles = known
            .map(|account| SyncState::of(&account))
            .transpose()?
            .is_some_and(|state| !state.owes_roles);
        // Past the cache, so that a block made on another replica counts.
        self.0.writes.note(&principal.identity());
        let account = self.retire_hash(self.resolve(&principal).await?).await?;
        if let Err(failure) = self.synced(account.id).await {
            tracing::warn!(subject = principal.subject(), %failure, "the account was not synced at login");
        }
        match tokens
            .refresh_token()
            .filter(|_| !had_its_roles && self.0.feature_roles.is_some())
        {
            // These tokens predate the default roles.
            Some(refresh_token) => Ok(self.client()?.refresh(refresh_token).await?),
            None => Ok(tokens.clone()),
        }
    }

    /// Keycloak has a password for the account.
    pub(crate) async fn retire_hash(&self, account: Account) -> Result<Account> {
        if account.legacy_password_hash.is_none()
            || self.0.keeps_hashes && SyncState::of(&account)?.password_moved
        {
            return Ok(account);
        }
        self.modify(account, |account, state| {
            state.password_moved = true;
            account
                .legacy_password_hash
                .take_if(|_| !self.0.keeps_hashes);
            Ok(())
        })
        .await
    }

    /// Ends the session of tokens that will not be handed out.
    async fn unless_refused(&self, tokens: &Tokens, outcome: Result<Tokens>) -> Result<Tokens> {
        if outcome.is_err() {
            end_refused_session(self, tokens).await;
        }
        outcome
    }
}

/// Partly random, so that logins which met do not meet again.
async fn pause_before_retry() {
    let spread = Duration::from_millis(u64::from(uuid::Uuid::new_v4().as_bytes()[0]) * 4);
    tokio::time::sleep(PAUSE_BEFORE_RETRY + spread).await;
}

fn wrong_credentials() -> Refusal {
    Refusal::new(Cause::InvalidCredentials)
}
