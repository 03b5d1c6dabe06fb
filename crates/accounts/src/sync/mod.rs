//! Keeps accounts and Keycloak's users in step.

pub(crate) mod claims;
mod fields;
mod merge;
mod state;

use std::time::Duration;

use tokio::time::timeout;
use tower_keycloak_admin::EditableBy;
use tower_keycloak_core::internal::spawn_owned;
use tower_keycloak_core::{Cause, Refusal, TaskHandle};
use tower_keycloak_login::internal::bad_request;
use uuid::Uuid;

pub(crate) use fields::for_keycloak;
pub use fields::{Direction, Field, FieldMap, Writer};
pub(crate) use state::SyncState;

use crate::registration::check_email;
use crate::{Account, Accounts, Outcome, Report, Result, Selection, Status};

/// Keycloak's limit for names and addresses, and its default for attributes.
pub(crate) const MAX_NAME_CHARS: usize = 255;
const MAX_ATTRIBUTE_CHARS: usize = 2048;
const LONGEST_WAIT_TO_STORE: Duration = Duration::from_secs(3);
const CONCURRENCY: usize = 4;

impl Accounts {
    /// Changes fields, by their names in the [`FieldMap`]; an empty value clears one. A field that
    /// is unknown, or not `writer`'s to write, refuses the whole change.
    ///
    /// If Keycloak is down the change is kept, and delivered later.
    pub async fn update_profile(
        &self,
        id: Uuid,
        changes: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
        writer: Writer,
    ) -> Result<Account> {
        let checked = changes
            .into_iter()
            .map(|(name, value)| self.check_change(name.as_ref(), value.as_ref().trim(), writer));
        let changes = checked.collect::<Result<Vec<_>>>()?;
        let change = |account: &mut Account, state: &mut SyncState| {
            let address = account.email.as_deref().map(str::to_lowercase);
            changes
                .iter()
                .for_each(|(name, value)| account.set_field(name, value));
            // The address of a row with no link decides whose Keycloak user it gets.
            if writer == Writer::User
                && account.link.is_none()
                && account.email.as_deref().map(str::to_lowercase) != address
            {
                return Err(Refusal::new(Cause::Forbidden).with_message(
                    "Your address cannot be changed until your account has moved to the new login",
                ));
            }
            account.needs_sync = self.subject_of(account).is_some();
            state.claims_from = self.next_second();
            Ok(())
        };
        // With the turn first, no other caller delivers this change and gets its refusal. But a
        // sync that hangs must not keep the change from being stored.
        let turn = timeout(LONGEST_WAIT_TO_STORE, self.0.syncs.wait_for(id)).await;
        let account = self.modify(self.get(id).await?, change).await?;
        let synced = match turn {
            Ok(Ok(turn)) => self.synced_in(turn, account.clone()).await,
            _ => self.synced(id).await,
        };
        match synced {
            Err(failure) if failure.status().is_server_error() => {
                tracing::warn!(%id, %failure, "a profile change will be delivered to Keycloak later");
                Ok(account)
            }
            outcome => outcome,
        }
    }

    fn check_change(&self, name: &str, value: &str, writer: Writer) -> Result<(String, String)> {
        let Some(field) = self.0.fields.get(name) else {
            return Err(bad_request(format!(
                "Field {:?} is unknown",
                name.chars().take(64).collect::<String>()
            )));
        };
        if writer < field.writer || field.direction == Direction::FromKeycloak {
            return Err(Refusal::new(Cause::Forbidden)
                .with_message(format!("Field `{name}` is not yours to change")));
        }
        let most = if field.is_attribute() {
            MAX_ATTRIBUTE_CHARS
        } else {
            MAX_NAME_CHARS
        };
        if value.chars().count() > most || value.contains('\0') {
            return Err(bad_request(format!(
                "Field `{name}` must be text of at most {most} characters"
            )));
        }
        if name == "email" {
            check_email(value)?;
        }
        Ok((name.into(), value.into()))
    }

    /// Declares the map's attributes in the realm's user profile, or Keycloak would drop them.
    /// If any is missing, that needs `manage-realm`.
    ///
    /// If users could write an admins' field until now, clear its values in Keycloak first: from
    /// then on they count as an administrator's.
    pub async fn declare_attributes(&self) -> Result<()> {
        let attributes = self
            .0
            .fields
            .iter()
            .filter(|field| field.is_attribute())
            .map(|field| {
                let is_users =
                    field.writer == Writer::User && field.direction != Direction::ToKeycloak;
                (
                    field.name.clone(),
                    if is_users {
                        EditableBy::UsersAndAdmins
                    } else {
                        EditableBy::Admins
                    },
                )
            });
        Ok(self
            .admin()?
            .profile()
            .declare(attributes.collect::<Vec<_>>())
            .await?)
    }

    /// Reconciles every account with Keycloak, and tells `on_each` of each outcome.
    pub async fn sync_all(&self, on_each: impl FnMut(&Account, &Outcome)) -> Result<Report> {
        self.admin()?;
        self.for_each(
            Selection::All,
            CONCURRENCY,
            |account| self.reconcile(account),
            on_each,
        )
        .await
    }

    /// Delivers, at this interval, the changes that Keycloak missed while it was down. Logins and
    /// [`sync_all`](Self::sync_all) deliver them too.
    pub fn spawn_delivery(&self, interval: Duration) -> TaskHandle {
        let this = self.clone();
        spawn_owned(async move {
            loop {
                tokio::time::sleep(interval).await;
                let run = this.for_each(
                    Selection::NeedingSync,
                    CONCURRENCY,
                    |account| this.reconcile(account),
                    |_, _| {},
                );
                match run.await {
                    Ok(report) => report.failures.iter().take(1).for_each(|(id, failure)| {
                        tracing::warn!(failed = report.failed, %id, %failure, "changes could not be delivered to Keycloak");
                    }),
                    Err(failure) => tracing::warn!(%failure, "changes could not be delivered to Keycloak"),
                }
            }
        })
    }

    async fn reconcile(&self, account: Account) -> Result<Outcome> {
        if self.subject_of(&account).is_none()
            || account.status == Status::Deleted && !account.needs_sync
        {
            return Ok(Outcome::Skipped);
        }
        let is_unchanged = self.synced(account.id).await?.version == account.version;
        Ok(if is_unchanged {
            Outcome::Skipped
        } else {
            Outcome::Done
        })
    }
}
