//! Changes a profile. A change is stored first, and then delivered to Keycloak.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tower_keycloak_core::{Cause, Origin, Principal, Refusal};
use tower_keycloak_routes::bad_request;
use uuid::Uuid;

use crate::Result;
use crate::account::Account;
use crate::accounts::{Accounts, MAX_ATTEMPTS};
use crate::fields::{Direction, MAX_NAME_CHARS, Writer};
use crate::refusals::{check_email, contended, email_taken, is_outage, superseded};
use crate::rules::lease::Lease;
use crate::state::SyncState;
use crate::store::Written;

/// Keycloak's default limit.
const MAX_ATTRIBUTE_CHARS: usize = 2048;
const LONGEST_WAIT_TO_STORE: Duration = Duration::from_secs(3);

/// Who asks for a change.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Author<'a> {
    Admin,
    /// The user, with a Keycloak token of this session.
    KeycloakToken(Option<&'a str>),
    LegacyToken,
    /// The user, with a token that we have not been shown.
    EitherToken,
}

/// A row just before and just after a change was stored.
struct Stored {
    before: Account,
    after: Account,
}

impl Stored {
    fn changed<'a>(&self, names: &[&'a str]) -> Vec<&'a str> {
        let differs = |name: &&str| match *name {
            "email" => self.before.normalized_email() != self.after.normalized_email(),
            name => self.before.field(name) != self.after.field(name),
        };
        names.iter().copied().filter(differs).collect()
    }
}

impl Accounts {
    /// Changes fields by their names in the [`FieldMap`](crate::FieldMap), and returns the account.
    /// An empty value clears a field.
    ///
    /// Nothing changes if a field is unknown or too long (400), or if `writer` may not write it
    /// (403). A name may have 255 characters, and an attribute 2,048. If Keycloak is down, the
    /// change is kept and delivered later. If Keycloak refuses a value, the field is set back and
    /// that refusal is the error.
    ///
    /// A legacy token never changes the e-mail address. This method cannot see the caller's token,
    /// so it refuses [`Writer::User`] a new e-mail address while any legacy token that has opened
    /// the account is still valid. [`update_own_profile`](Self::update_own_profile) tells the two
    /// kinds of token apart.
    pub async fn update_profile(
        &self,
        id: Uuid,
        changes: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
        writer: Writer,
    ) -> Result<Account> {
        let author = match writer {
            Writer::Admin => Author::Admin,
            Writer::User => Author::EitherToken,
        };
        let changes = self.check_changes(changes, writer)?;
        self.update(id, &changes, author).await
    }

    /// Changes the caller's own account, as [`update_profile`](Self::update_profile) does with
    /// [`Writer::User`]. A caller with a legacy token gets 403 for a new e-mail address.
    pub async fn update_own_profile(
        &self,
        user: &Principal,
        changes: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Account> {
        let author = match user.origin() {
            Origin::Legacy => Author::LegacyToken,
            _ => Author::KeycloakToken(user.session_id()),
        };
        let changes = self.check_changes(changes, Writer::User)?;
        self.update(self.resolve(user).await?.id, &changes, author)
            .await
    }

    async fn update(
        &self,
        id: Uuid,
        changes: &[(String, String)],
        author: Author<'_>,
    ) -> Result<Account> {
        if changes.iter().any(|(name, _)| name == "email") {
            Box::pin(self.check_author_remains(id, author)).await?;
        }
        // With the lock and the lease first, no other caller delivers this change and gets its
        // refusal. But a sync that hangs must not keep the change from being stored.
        let deadline = Instant::now() + LONGEST_WAIT_TO_STORE;
        let lock = timeout_at(deadline, self.0.syncs.lock(id))
            .await
            .ok()
            .and_then(Result::ok);
        let stored = self
            .store_changes(id, changes, author, lock.is_some().then_some(deadline))
            .await?;
        let synced = match &lock {
            Some(lock) => self.sync_locked(lock, stored.after.clone()).await,
            None => self.sync(id).await,
        };
        let names: Vec<_> = changes.iter().map(|(name, _)| name.as_str()).collect();
        let refusal = match synced {
            Err(failure) if is_outage(&failure) => {
                tracing::warn!(%id, %failure, "a profile change will be delivered to Keycloak later");
                return Ok(stored.after);
            }
            Err(refusal) => refusal,
            Ok(synced) => match synced.refusal_of(&names) {
                Some(refusal) => refusal.clone(),
                None => return check_kept(&stored, &names, synced.logged()),
            },
        };
        self.undo(stored, &names).await?;
        Err(refusal)
    }

    /// Refuses a former holder. Their access token outlasts the owner's reset, and a new e-mail
    /// address would win the account back.
    async fn check_author_remains(&self, id: Uuid, author: Author<'_>) -> Result<()> {
        let before = self.get(id).await?;
        let ended_before = SyncState::of(&before)?.notes.ownership.ended_sessions;
        let may_be_a_former_holder = !matches!(author, Author::Admin | Author::LegacyToken);
        let ownership = match self.ask_for_new_owner(before).await {
            // An outage hides a reset, so the change must wait for Keycloak if the reset matters.
            Err(failure) if is_outage(&failure) && !may_be_a_former_holder => return Ok(()),
            after => SyncState::of(&after?)?.notes.ownership,
        };
        let has_ended = match author {
            Author::Admin | Author::LegacyToken => false,
            Author::KeycloakToken(session) => ownership.has_ended(false, session),
            Author::EitherToken => ownership.ended_sessions != ended_before,
        };
        if has_ended { Err(superseded()) } else { Ok(()) }
    }

    /// Stores the changes, with the lease if that is free by `lease_deadline`.
    async fn store_changes(
        &self,
        id: Uuid,
        changes: &[(String, String)],
        author: Author<'_>,
        lease_deadline: Option<Instant>,
    ) -> Result<Stored> {
        for _ in 0..MAX_ATTEMPTS {
            let mut before = self.get(id).await?;
            if let Some(deadline) = lease_deadline {
                before = self.await_lease(before, deadline).await?;
            }
            let (mut after, mut state) = (before.clone(), SyncState::of(&before)?);
            changes
                .iter()
                .for_each(|(name, value)| after.set_field(name, value));
            if after.normalized_email() != before.normalized_email() {
                self.check_new_email(&before, &state, author)?;
            }
            after.needs_sync = self.subject_of(&after).is_some();
            if after.needs_sync && lease_deadline.is_some() && !self.is_leased(&state) {
                state.notes.lease = Some(Lease::new(&self.0.replica, self.now()));
            }
            state.claims_from = self.next_second();
            state.store_in(&mut after);
            match self.save(&mut after).await? {
                Written::Done => return Ok(Stored { before, after }),
                Written::Taken => return Err(email_taken()),
                Written::Stale => {}
            }
        }
        Err(contended())
    }

    fn check_new_email(
        &self,
        account: &Account,
        state: &SyncState,
        author: Author<'_>,
    ) -> Result<()> {
        let may_be_legacy = !state.notes.ownership.is_superseded
            && self
                .0
                .legacy
                .as_ref()
                .is_some_and(|legacy| legacy.may_be_in_use(state.notes.legacy_token_expiry));
        let message = match author {
            Author::Admin => return Ok(()),
            // The e-mail address of a row with no link decides which Keycloak user it gets.
            _ if account.link.is_none() => {
                "Your e-mail address cannot be changed until your account has moved to the new login"
            }
            Author::LegacyToken => "Log in again to change your e-mail address",
            Author::EitherToken if may_be_legacy => {
                "Your e-mail address cannot be changed while a session from the old login is open"
            }
            Author::EitherToken | Author::KeycloakToken(_) => return Ok(()),
        };
        Err(Refusal::new(Cause::Forbidden).with_message(message))
    }

    /// Sets back what was stored and not delivered, so that no refused change arrives later.
    /// An earlier change that was still to be delivered comes back too.
    async fn undo(&self, stored: Stored, names: &[&str]) -> Result<()> {
        let state_before = SyncState::of(&stored.before)?;
        let undo = |account: &mut Account, state: &mut SyncState| {
            for name in stored.changed(names) {
                let [earlier, refused, current] = [&stored.before, &stored.after, &*account]
                    .map(|row| row.field(name).unwrap_or_default());
                let (agreed, agreed_before) = (state.agreed(name).0, state_before.agreed(name).0);
                let is_undelivered = current == refused && current != agreed;
                // The sync has set the field back to Keycloak's value, which is older still.
                let is_lost = current == agreed_before && current != earlier && current != refused;
                if is_undelivered || is_lost {
                    account.needs_sync |= is_lost;
                    account.set_field(name, stored.before.field(name).unwrap_or_default());
                    account.email_verified |= name == "email" && stored.before.email_verified;
                }
            }
            Ok(())
        };
        self.modify(self.get(stored.after.id).await?, undo)
            .await
            .map(drop)
    }

    fn check_changes(
        &self,
        changes: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
        writer: Writer,
    ) -> Result<Vec<(String, String)>> {
        changes
            .into_iter()
            .map(|(name, value)| self.check_change(name.as_ref(), value.as_ref().trim(), writer))
            .collect()
    }

    pub(crate) fn check_change(
        &self,
        name: &str,
        value: &str,
        writer: Writer,
    ) -> Result<(String, String)> {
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
}

/// A change that was stored without the lease may have been refused, and set back, in another sync.
fn check_kept(stored: &Stored, names: &[&str], account: Account) -> Result<Account> {
    let since = Stored {
        before: stored.before.clone(),
        after: account,
    };
    let kept = since.changed(names);
    match stored
        .changed(names)
        .iter()
        .find(|name| !kept.contains(name))
    {
        Some(name) => {
            Err(Refusal::new(Cause::Conflict)
                .with_message(format!("Field `{name}` was not accepted")))
        }
        None => Ok(since.after),
    }
}
