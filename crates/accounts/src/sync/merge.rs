//! A three-way merge of one account with its Keycloak user.

use tower_keycloak_admin::{AdminError, EditableBy, User, UserUpdate};
use tower_keycloak_core::{Cause, Refusal};
use uuid::Uuid;

use super::{Direction, Field, SyncState, Writer, for_keycloak};
use crate::accounts::{MAX_ATTEMPTS, contended};
use crate::turns::Turn;
use crate::{Account, AccountKey, Accounts, Result, Written};

/// A field, our value, and what Keycloak gets for it.
type Change<'f> = (&'f Field, String, String);

impl Accounts {
    /// Delivers what the account owes Keycloak, and takes Keycloak's changes.
    ///
    /// A value that Keycloak refuses is set back, and that refusal is the error.
    pub(crate) async fn synced(&self, id: Uuid) -> Result<Account> {
        let turn = self.0.syncs.wait_for(id).await?;
        // Read after the wait: an outdated copy would send outdated values.
        self.synced_in(turn, self.get(id).await?).await
    }

    /// Keycloak takes attributes only all together, so simultaneous writes spoil each other. The
    /// turn keeps this replica's apart. If one meets another replica's, whichever saves the row
    /// later goes round again and repairs the user.
    pub(super) async fn synced_in(&self, _turn: Turn, mut account: Account) -> Result<Account> {
        let Some(subject) = self.subject_of(&account).map(str::to_owned) else {
            return Ok(account);
        };
        let mut delivered = Vec::new();
        for _ in 0..MAX_ATTEMPTS {
            let before = SyncState::of(&account)?;
            let (mut merged, mut state) = (account.clone(), before.clone());
            // What an earlier attempt wrote to Keycloak may be outdated, and is no news from there.
            for (field, ours, sent) in &delivered as &[Change<'_>] {
                state.agree(&field.name, ours, sent);
            }
            if std::mem::take(&mut state.owes_roles) {
                self.grant_default_roles(&subject).await?;
            }
            let user = self.admin()?.users().get(&subject).await?;
            let (pushed, refused) = self
                .merge(&mut merged, &mut state, &user, &mut delivered)
                .await?;

            let is_same = |a: &Account, b: &Account| {
                (&a.email, a.email_verified, &a.username, &a.profile)
                    == (&b.email, b.email_verified, &b.username, &b.profile)
            };
            if !pushed && !account.needs_sync && state == before && is_same(&merged, &account) {
                return Ok(account);
            }
            merged.needs_sync = false;
            state.claims_from = self.next_second();
            state.store_in(&mut merged);
            if self.save(&mut merged).await? == Written::Done {
                return refused.map_or(Ok(merged), Err);
            }
            let newer = self.get(account.id).await?;
            // Our write carried the old values of the fields that have changed since.
            for field in self.0.fields.iter().filter(|_| pushed) {
                let ours = account.field(&field.name);
                if ours != newer.field(&field.name) {
                    delivered.push((
                        field,
                        ours.unwrap_or_default().into(),
                        field.of(&user).into(),
                    ));
                }
            }
            account = newer;
        }
        Err(contended())
    }

    /// Whether Keycloak was changed, and what it refused.
    async fn merge<'a>(
        &'a self,
        account: &mut Account,
        state: &mut SyncState,
        user: &User,
        delivered: &mut Vec<Change<'a>>,
    ) -> Result<(bool, Option<Refusal>)> {
        let mut outgoing = Vec::new();
        for field in self.0.fields.iter() {
            let (ours, theirs) = (
                account.field(&field.name).unwrap_or_default().to_owned(),
                field.of(user),
            );
            let (ours_was, theirs_was) = state.agreed(&field.name);
            let (we_changed, they_changed) = (ours != ours_was, theirs != theirs_was);
            let sent = for_keycloak(&field.name, &ours).into_owned();
            // Keycloak keeps both of two values written at once, and then refuses other updates.
            let is_doubled = delivered.iter().any(|(own, ..)| own.name == field.name)
                && user
                    .attributes
                    .get(&field.name)
                    .is_some_and(|values| values.len() > 1);
            if is_doubled && field.direction != Direction::FromKeycloak {
                outgoing.push((field, ours, sent));
                continue;
            }
            let takes_theirs = match field.direction {
                _ if !we_changed && !they_changed => continue,
                _ if sent == theirs => false,
                Direction::FromKeycloak => self.can_trust(field, theirs).await?,
                Direction::Both => !we_changed && self.can_trust(field, theirs).await?,
                Direction::ToKeycloak => false,
            };
            if takes_theirs {
                self.take(account, state, field, theirs).await?;
            } else if sent == theirs || field.direction == Direction::FromKeycloak {
                state.agree(&field.name, &ours, theirs);
            } else {
                outgoing.push((field, ours, sent));
            }
        }

        let pushed = !outgoing.is_empty();
        let mut refused = None;
        // All at once, or if Keycloak refuses that, one by one, so that a bad value costs no other.
        let is_delivered = pushed && self.push(user, &outgoing).await?.is_none();
        for change @ (field, ours, sent) in &outgoing {
            let refusal = if is_delivered {
                None
            } else {
                self.push(user, std::slice::from_ref(change)).await?
            };
            match refusal {
                None => {
                    state.agree(&field.name, ours, sent);
                    delivered.push(change.clone());
                }
                Some(_) => self.set_back(account, state, field, field.of(user)).await?,
            }
            refused = refused.or(refusal);
        }

        account.username = Some(user.username.clone());
        // Keycloak's flag is about the address that it had when we asked.
        if account.email.as_deref().map(str::to_lowercase) == user.email {
            account.email_verified = user.email_verified;
        }
        Ok((pushed, refused))
    }

    /// The refusal, if Keycloak will never take these values.
    async fn push(&self, user: &User, changes: &[Change<'_>]) -> Result<Option<Refusal>> {
        let update = changes
            .iter()
            .fold(UserUpdate::new(), |update, (field, _, sent)| {
                field.set(update, sent)
            });
        match self.admin()?.users().update(&user.id, &update).await {
            Ok(()) => Ok(None),
            Err(AdminError::Conflict(_)) => Ok(Some(crate::registration::address_taken())),
            Err(error @ AdminError::InvalidFields(_)) => Ok(Some(error.into())),
            Err(error @ AdminError::BadRequest(_)) => {
                Err(Refusal::new(Cause::Misconfigured).with_detail(error.to_string()))
            }
            Err(error) => Err(error.into()),
        }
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
            tracing::warn!(id = %account.id, "the user's address in Keycloak is another account's, and is not taken over");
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

    /// Keycloak's value of an admins' field counts only if users cannot write it there. It also
    /// leaves out an attribute that is no longer declared, which nobody has cleared.
    async fn can_trust(&self, field: &Field, theirs: &str) -> Result<bool> {
        if field.writer == Writer::User && !(field.is_attribute() && theirs.is_empty()) {
            return Ok(true);
        }
        let name = match field.name.as_str() {
            "first_name" => "firstName",
            "last_name" => "lastName",
            other => other,
        };
        let declared = self.admin()?.profile().attributes().await?;
        Ok(declared.iter().any(|attribute| {
            let is_guarded = |by| by == EditableBy::Admins || field.writer == Writer::User;
            attribute.name() == name && attribute.editable_by().is_some_and(is_guarded)
        }))
    }
}
