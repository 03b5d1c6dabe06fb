//! Keeps accounts and Keycloak's users in sync.

pub(crate) mod claims;
mod merge;
mod run;
mod update;

use std::time::Duration;

use tower_keycloak_admin::EditableBy;
use tower_keycloak_core::TaskHandle;
use tower_keycloak_core::internal::spawn_owned;

use crate::Result;
use crate::account::{Account, Status};
use crate::accounts::Accounts;
use crate::fields::{Direction, Writer};
use crate::report::{Outcome, Report};
use crate::store::Selection;

const CONCURRENCY: usize = 4;

impl Accounts {
    /// Declares the attributes of the [`FieldMap`](crate::FieldMap) in the realm's user profile,
    /// without which Keycloak drops them. If any is missing, the service account needs
    /// `manage-realm`.
    ///
    /// If users could write an admins-only field until now, clear its values in Keycloak first.
    /// After this call, those values count as an administrator's.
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

    /// Syncs every account with Keycloak, and calls `on_each` with each outcome. Fifty outages in a
    /// row end the run with an error, since the rest would fail too.
    #[doc(alias = "reconcile")]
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

    /// Starts a task that delivers, at this interval, the changes that Keycloak missed while it was
    /// down. The task ends when the handle is dropped. Logins and [`sync_all`](Self::sync_all)
    /// deliver those changes too.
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
        let synced = self.sync(account.id).await?;
        Ok(match synced.failure() {
            Some(failure) => Outcome::Failed(failure.clone()),
            None if synced.account.version == account.version => Outcome::Skipped,
            None => Outcome::Done,
        })
    }
}
