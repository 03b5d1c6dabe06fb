//! Creates or adopts an account's user in Keycloak.

use std::num::NonZeroU32;
use std::time::{Duration, UNIX_EPOCH};

use aws_lc_rs::pbkdf2;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;
use tower_keycloak_admin::{AdminError, Method, NewUser};
use tower_keycloak_core::{Cause, Refusal};
use uuid::Uuid;

use crate::call_limit::CallLimit;
use crate::fields::{for_keycloak, generated_username};
use crate::link::{by_rule, link_conflict};
use crate::state::SyncState;
use crate::{Account, Accounts, Direction, Result};

/// Keycloak's own default for this algorithm.
const PBKDF2_ITERATIONS: NonZeroU32 = NonZeroU32::new(210_000).expect("it is not zero");

/// A user that we have just created.
pub(crate) struct Created {
    pub(crate) subject: String,
    username: String,
    /// The fields' values in the account, as they were sent.
    sent: Vec<(String, String)>,
}

impl Accounts {
    /// Creates the user, with their password in the same step, so that Keycloak decides every race.
    pub(crate) async fn create_user(
        &self,
        account: &Account,
        password: Option<&str>,
    ) -> Result<Result<Created, AdminError>> {
        let users = self.admin()?.users();
        let (email, mark) = (
            account.normalized_email(),
            SyncState::of(account)?.notes.creation_mark,
        );
        let outgoing =
            self.0.fields.iter().filter(|field| {
                !field.is_attribute() || field.direction != Direction::FromKeycloak
            });
        let sent: Vec<_> = outgoing
            .clone()
            .map(|field| {
                (
                    field.name.clone(),
                    account.field(&field.name).unwrap_or_default().to_owned(),
                )
            })
            .collect();
        let name = |field| for_keycloak(field, account.field(field).unwrap_or_default());
        let described = |username: &str| {
            let user = NewUser::new(username)
                .email(&email)
                .email_verified(account.email_verified);
            let user = user
                .first_name(&name("first_name"))
                .last_name(&name("last_name"));
            let attributes = outgoing.clone().filter(|field| field.is_attribute());
            let user = attributes.fold(user, |user, field| match account.field(&field.name) {
                Some(value) => user.attribute(&field.name, [value]),
                None => user,
            });
            let created_at = mark.map(|mark| UNIX_EPOCH + Duration::from_millis(mark));
            let user = created_at.into_iter().fold(user, NewUser::created_at);
            password.into_iter().fold(user, NewUser::password)
        };

        let mut username = account.username.as_deref().unwrap_or(&email).to_lowercase();
        let mut created = users.create(&described(&username)).await;
        let is_the_names_fault = match &created {
            Err(AdminError::InvalidFields(fields)) => {
                fields.iter().any(|error| error.field == "username")
            }
            // Someone who has changed their e-mail address may keep the old one as their user name.
            Err(AdminError::Conflict(_)) => users.find_by_email(&email).await?.is_none(),
            _ => false,
        };
        if is_the_names_fault {
            username = generated_username();
            created = users.create(&described(&username)).await;
        }
        Ok(created.map(|subject| Created {
            subject,
            username,
            sent,
        }))
    }

    /// Notes in the account that `created` is its user, with the values that it was given.
    pub(crate) fn note_created(
        &self,
        created: &Created,
        account: &mut Account,
        state: &mut SyncState,
    ) -> Result<()> {
        let link = self.link_to(&created.subject);
        if *account.link.get_or_insert_with(|| link.clone()) != link {
            return Err(Refusal::new(Cause::Conflict)
                .with_detail("the account was linked to another user meanwhile"));
        }
        account.username = Some(created.username.clone());
        created
            .sent
            .iter()
            .for_each(|(field, ours)| state.agree(field, ours, &for_keycloak(field, ours)));
        Ok(())
    }

    /// Links a legacy account to a new Keycloak user, or to the user with its e-mail address if the
    /// ownership rules allow that. The error is a 409 if they do not. Only a new user gets
    /// `password`.
    ///
    /// The link is written last, so after a crash the next attempt finds the user and adopts them.
    pub(crate) async fn move_account(
        &self,
        account: Account,
        password: Option<&str>,
    ) -> Result<Account> {
        self.move_account_within(&CallLimit::default(), account, password)
            .await
    }

    /// Does the same, and leaves its place in `limit` to others while it only writes the row.
    pub(crate) async fn move_account_within(
        &self,
        limit: &CallLimit,
        mut account: Account,
        password: Option<&str>,
    ) -> Result<Account> {
        if !account.email_verified {
            let permit = limit.enter().await;
            if let Some(adopted) = self.adopt(&account).await? {
                return Ok(adopted);
            }
            drop(permit);
            // The mark is a second in the past, so that no user who is created from now on has the
            // same time.
            let mark = self.now().saturating_sub(1000);
            let note = |account: &mut Account, state: &mut SyncState| {
                if account.link.is_none() {
                    state.notes.creation_mark.get_or_insert(mark);
                }
                Ok(())
            };
            account = self.modify(account, note).await?;
            if account.link.is_some() {
                return Ok(account);
            }
        }
        let permit = limit.enter().await;
        let mut created = self.create_user(&account, password).await?;
        if let Err(AdminError::PasswordPolicy(_)) = created {
            created = self.create_user(&account, None).await?;
        }
        match created {
            Ok(created) => {
                // The next sync tries a failed grant again, and reports it.
                let granted = self.grant_default_roles(&created.subject).await;
                drop(permit);
                self.finish_move(account, &created, &granted).await
            }
            Err(error @ AdminError::Conflict(_)) => {
                self.adopt(&account).await?.ok_or_else(|| error.into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Links the Keycloak user who has the account's e-mail address. Returns `None` if there is
    /// none.
    async fn adopt(&self, account: &Account) -> Result<Option<Account>> {
        let address = account.normalized_email();
        let Some(user) = self.admin()?.users().find_by_email(&address).await? else {
            return Ok(None);
        };
        // Another replica may have marked or linked the row since it was read.
        let account = self.get(account.id).await?;
        if account.link.is_some() {
            return Ok(Some(account));
        }
        let basis = self
            .basis_for(&account, &user)
            .await?
            .filter(|_| account.normalized_email() == address);
        let basis = basis.ok_or_else(|| link_conflict(&account))?;
        let linked = self.link(account, &self.link_to(&user.id), basis).await?;
        Ok(Some(self.synced_if_owing(linked).await))
    }

    async fn finish_move(
        &self,
        account: Account,
        created: &Created,
        granted: &Result<bool>,
    ) -> Result<Account> {
        let basis = by_rule(&account, |row| row.basis_for_new_user())?;
        self.modify(account, |account, state| {
            // Another replica has adopted the user, and what it agreed since is newer.
            if account.link == Some(self.link_to(&created.subject)) {
                return Ok(());
            }
            state.owes_roles = !matches!(granted, Ok(true));
            state.notes.ownership.basis = Some(basis.clone());
            state.notes.creation_mark = None;
            self.note_created(created, account, state)?;
            // The row may have been edited while the user was being created.
            let is_edited = created
                .sent
                .iter()
                .any(|(name, sent)| account.field(name).unwrap_or_default() != sent);
            account.needs_sync |= granted.is_err() || is_edited;
            Ok(())
        })
        .await
    }

    /// Sets a password that the user already had.
    ///
    /// If the realm's policy refuses it, it goes in as a hash, as in any import: the policy is for
    /// passwords that are being chosen, and nobody is forced to reset.
    pub(crate) async fn carry_password_over(&self, subject: &str, password: &str) -> Result<()> {
        let admin = self.admin()?;
        match admin.users().set_password(subject, password).await {
            Err(AdminError::PasswordPolicy(rule)) => tracing::info!(
                subject,
                rule,
                "a password that the policy refuses is imported as a hash"
            ),
            outcome => return Ok(outcome?),
        }
        let (salt, password) = (Uuid::new_v4().into_bytes(), password.to_owned());
        let hash = self.0.hashes.off_thread(move || {
            let mut hash = [0; 64];
            pbkdf2::derive(
                pbkdf2::PBKDF2_HMAC_SHA512,
                PBKDF2_ITERATIONS,
                &salt,
                password.as_bytes(),
                &mut hash,
            );
            hash
        });
        let credential = json!({
            "type": "password",
            "secretData": json!({"value": STANDARD.encode(hash.await?), "salt": STANDARD.encode(salt)}).to_string(),
            "credentialData": json!({"algorithm": "pbkdf2-sha512", "hashIterations": PBKDF2_ITERATIONS}).to_string(),
        });
        Ok(admin
            .raw(Method::PUT, &["users", subject])
            .json(&json!({"credentials": [credential]}))
            .send()
            .await?)
    }
}
