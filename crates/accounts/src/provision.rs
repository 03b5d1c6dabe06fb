//! Gives an account a user in Keycloak.

use std::num::NonZeroU32;

use aws_lc_rs::pbkdf2;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::IgnoredAny;
use serde_json::json;
use tower_keycloak_admin::{AdminError, Method, NewUser, User};
use tower_keycloak_core::{Cause, Refusal};
use uuid::Uuid;

use crate::sync::{SyncState, for_keycloak};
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
        let email = account.email.as_deref().unwrap_or_default().to_lowercase();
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
            password.into_iter().fold(user, NewUser::password)
        };

        let mut username = account.username.as_deref().unwrap_or(&email).to_lowercase();
        let mut created = users.create(&described(&username)).await;
        let is_the_names_fault = match &created {
            Err(AdminError::InvalidFields(fields)) => {
                fields.iter().any(|error| error.field == "username")
            }
            // Someone who has since changed their address keeps the old one as their user name.
            Err(AdminError::Conflict(_)) => users.find_by_email(&email).await?.is_none(),
            _ => false,
        };
        if is_the_names_fault {
            username = format!("user-{}", Uuid::new_v4().simple());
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

    /// Links a legacy account to a Keycloak user with no password, and with the default roles.
    ///
    /// The link is written last, so after a crash the user is there, and is adopted.
    pub(crate) async fn move_without_password(&self, account: Account) -> Result<Account> {
        match self.create_user(&account, None).await? {
            Ok(created) => self.finish_move(account, &created).await,
            Err(AdminError::Conflict(_)) => {
                let user = self
                    .adoptable_user(&account)
                    .await?
                    .ok_or_else(held_by_stranger)?;
                let linked = self.link(account, &self.link_to(&user.id)).await?;
                Ok(self.synced_if_owing(linked).await)
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) async fn finish_move(&self, account: Account, created: &Created) -> Result<Account> {
        self.grant_default_roles(&created.subject).await?;
        self.modify(account, |account, state| {
            self.note_created(created, account, state)
        })
        .await
    }

    /// The Keycloak user with the account's address, unless they may be a stranger who only typed it.
    pub(crate) async fn adoptable_user(&self, account: &Account) -> Result<Option<User>> {
        let users = self.admin()?.users();
        let Some(user) = users
            .find_by_email(account.email.as_deref().unwrap_or_default())
            .await?
        else {
            return Ok(None);
        };
        let is_safe = user.email_verified || self.has_no_way_in(&user.id).await?;
        Ok(is_safe.then_some(user))
    }

    /// Whether only the owner of their mailbox could ever log in as this user.
    pub(crate) async fn has_no_way_in(&self, subject: &str) -> Result<bool> {
        let admin = self.admin()?;
        let providers = admin.raw(Method::GET, &["users", subject, "federated-identity"]);
        Ok(admin.users().credentials(subject).await?.is_empty()
            && providers.fetch::<Vec<IgnoredAny>>().await?.is_empty())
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

pub(crate) fn held_by_stranger() -> Refusal {
    Refusal::new(Cause::Conflict).with_detail(
        "a Keycloak user who has not verified it has this address; have them verify it, or delete them",
    )
}
