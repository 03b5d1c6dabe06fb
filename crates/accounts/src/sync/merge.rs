//! A three-way merge of one account with its Keycloak user.

use tower_keycloak_admin::{AdminError, EditableBy, User, UserUpdate};
use tower_keycloak_core::Refusal;

use crate::Result;
use crate::account::Account;
use crate::accounts::Accounts;
use crate::fields::{Direction, Field, Writer, for_keycloak, generated_username};
use crate::refusals::email_taken;
use crate::rules::merge::{Action, Sides, decide, without_trust};
use crate::state::SyncState;
use crate::store::AccountKey;

/// A field, our value, and what Keycloak gets for it.
pub(super) type Change<'f> = (&'f Field, String, String);

/// Keycloak's refusal of a write, which no retry would change.
enum Refused {
    /// Keycloak will never accept this value.
    Value(Refusal),
    /// Keycloak accepts nothing for this field until an administrator has changed a setting.
    Setting(Refusal),
}

impl Accounts {
    /// Applies Keycloak's changes to the account, and returns the changes that we must send.
    pub(super) async fn take_changes(
        &self,
        account: &mut Account,
        state: &mut SyncState,
        user: &User,
    ) -> Result<Vec<Change<'_>>> {
        let mut outgoing = Vec::new();
        for field in self.0.fields.iter() {
            let ours = account.field(&field.name).unwrap_or_default().to_owned();
            let (sent, keycloaks) = (
                for_keycloak(&field.name, &ours).into_owned(),
                field.of(user),
            );
            let is_echo = |value: &str| state.notes.unconfirmed.has(&field.name, value);
            // Keycloak keeps both of two values written at once, and then refuses other updates.
            let is_doubled = user.attributes.get(&field.name).is_some_and(|values| {
                values.len() > 1
                    && values.iter().any(|value| is_echo(value))
                    && values.iter().all(|value| is_echo(value) || *value == sent)
            });
            let sides = Sides {
                ours: &ours,
                sent: &sent,
                keycloaks,
                agreed: state.agreed(&field.name),
                is_echo: is_echo(keycloaks),
            };
            let action = match decide(field.direction, sides) {
                _ if is_doubled && field.direction != Direction::FromKeycloak => Action::Send,
                Action::Take if !self.can_trust(field, keycloaks).await? => {
                    without_trust(field.direction)
                }
                action => action,
            };
            match action {
                Action::Nothing => {}
                Action::Agree => state.agree(&field.name, &ours, keycloaks),
                Action::Take => self.take(account, state, field, keycloaks).await?,
                Action::Send => outgoing.push((field, ours, sent)),
            }
        }
        Ok(outgoing)
    }

    /// Sends our changes, and returns the fields that Keycloak refused.
    pub(super) async fn send_changes(
        &self,
        account: &mut Account,
        state: &mut SyncState,
        user: &User,
        outgoing: &[Change<'_>],
    ) -> Result<Vec<(String, Refusal)>> {
        let mut refusals = Vec::new();
        // The changes go all at once. If Keycloak refuses that they go one by one, so that a bad
        // value holds up no other.
        let is_delivered = outgoing.len() > 1 && self.push(user, outgoing).await?.is_none();
        for change @ (field, ours, sent) in outgoing {
            let refused = if is_delivered {
                None
            } else {
                self.push(user, std::slice::from_ref(change)).await?
            };
            match refused {
                None => state.agree(&field.name, ours, sent),
                Some(Refused::Setting(refusal)) => refusals.push((field.name.clone(), refusal)),
                Some(Refused::Value(refusal)) => {
                    self.set_back(account, state, field, field.of(user)).await?;
                    refusals.push((field.name.clone(), refusal));
                }
            }
        }
        Ok(refusals)
    }

    async fn push(&self, user: &User, changes: &[Change<'_>]) -> Result<Option<Refused>> {
        let update = changes
            .iter()
            .fold(UserUpdate::new(), |update, (field, _, sent)| {
                field.set(update, sent)
            });
        let Err(error) = self.admin()?.users().update(&user.id, &update).await else {
            return Ok(None);
        };
        let is_sent = |name: &str| {
            changes
                .iter()
                .any(|(field, ..)| field.keycloak_name() == name)
        };
        Ok(Some(match &error {
            AdminError::Conflict(_) if is_sent("email") => Refused::Value(email_taken()),
            AdminError::InvalidFields(errors)
                if errors.iter().any(|error| is_sent(&error.field)) =>
            {
                Refused::Value(error.into())
            }
            AdminError::Conflict(_)
            | AdminError::InvalidFields(_)
            | AdminError::BadRequest(_)
            | AdminError::UndeclaredAttribute(_) => Refused::Setting(error.into()),
            _ => return Err(error.into()),
        }))
    }

    /// Replaces a user name that is a former e-mail address. Returns the new name if the realm
    /// allows the change.
    pub(super) async fn rename(&self, user: &User, address: &str) -> Result<Option<String>> {
        let users = self.admin()?.users();
        for name in [address.to_owned(), generated_username()] {
            match users
                .update(&user.id, &UserUpdate::new().username(&name))
                .await
            {
                Ok(()) => return Ok(Some(name)),
                Err(AdminError::InvalidFields(errors))
                    if errors
                        .iter()
                        .any(|error| error.code == "error-user-attribute-read-only") =>
                {
                    break;
                }
                Err(
                    AdminError::InvalidFields(_)
                    | AdminError::Conflict(_)
                    | AdminError::BadRequest(_),
                ) => {}
                Err(error) => return Err(error.into()),
            }
        }
        tracing::info!(
            subject = user.id,
            "the realm keeps a former e-mail address as the user name; see its Edit username setting"
        );
        Ok(None)
    }

    async fn set_back(
        &self,
        account: &mut Account,
        state: &mut SyncState,
        field: &Field,
        theirs: &str,
    ) -> Result<()> {
        if self.can_trust(field, theirs).await? {
            return self.take(account, state, field, theirs).await;
        }
        let ours_was = state.agreed(&field.name).0.to_owned();
        account.set_field(&field.name, &ours_was);
        state.agree(&field.name, &ours_was, theirs);
        Ok(())
    }

    async fn take(
        &self,
        account: &mut Account,
        state: &mut SyncState,
        field: &Field,
        theirs: &str,
    ) -> Result<()> {
        let owner = match field.name.as_str() {
            "email" if !theirs.is_empty() => self.0.store.find(AccountKey::Email(theirs)).await?,
            _ => None,
        };
        if owner.is_some_and(|owner| owner.id != account.id) {
            tracing::warn!(id = %account.id, "the user's e-mail address in Keycloak is another account's, and is not taken over");
        } else {
            account.set_field(&field.name, theirs);
        }
        state.agree(
            &field.name,
            account.field(&field.name).unwrap_or_default(),
            theirs,
        );
        Ok(())
    }

    /// Returns whether to believe Keycloak's value. For an admins-only field, users must be unable
    /// to write it there. An empty value counts only for a declared field, since Keycloak leaves
    /// the others out even though nobody has cleared them.
    async fn can_trust(&self, field: &Field, theirs: &str) -> Result<bool> {
        if field.writer == Writer::User && !theirs.is_empty() {
            return Ok(true);
        }
        let name = field.keycloak_name();
        let declared = self.admin()?.profile().attributes().await?;
        Ok(declared.iter().any(|attribute| {
            let is_guarded = |by| by == EditableBy::Admins || field.writer == Writer::User;
            attribute.name() == name && attribute.editable_by().is_some_and(is_guarded)
        }))
    }
}
