//! What this library remembers in [`Account::sync_state`]. Its JSON is a stored format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tower_keycloak_core::Refusal;

use crate::Result;
use crate::account::Account;
use crate::refusals::misconfigured;
use crate::rules::lease::{Lease, Unconfirmed};
use crate::rules::ownership::{Basis, Ownership};

/// A replica of the first release drops members that it does not know, but keeps every entry of
/// `agreed`. So the newer notes are stored there, under a name that no attribute can have.
const NOTES: &str = "#notes";

#[derive(Serialize, Deserialize)]
#[serde(tag = "format")]
enum Versioned<T> {
    #[serde(rename = "1")]
    One(T),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SyncState {
    /// Each field's values when the two sides last agreed. Comparing with them shows which side has
    /// changed.
    agreed: BTreeMap<String, Agreed>,
    /// Tokens issued before this second carry outdated claims.
    pub(crate) claims_from: u64,
    /// The default feature roles are still to be granted.
    pub(crate) owes_roles: bool,
    /// Keycloak has the user's password, so the legacy hash must never be used to set it.
    pub(crate) password_moved: bool,
    /// A migration has sent the reset e-mail.
    pub(crate) invited: bool,
    /// A migration has yet to send that e-mail, or to report a temporary password.
    pub(crate) owes_password: bool,
    #[serde(skip)]
    pub(crate) notes: Notes,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notes {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) ownership: Ownership,
    /// The creation time, in milliseconds, that we give the user we are making for this row. After
    /// a crash it tells that user from one who exists apart.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) creation_mark: Option<u64>,
    /// This row was made because an unverified row has its user's e-mail address.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) is_interim: bool,
    /// An operator took the row's e-mail address and link away.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) is_detached: bool,
    /// The latest expiry, in seconds, of a legacy token that has opened the row.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) legacy_token_expiry: u64,
    /// An e-mail address that the user has given up, and that may still be their user name.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) former_address: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) lease: Option<Lease>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) unconfirmed: Unconfirmed,
    /// What a later version has noted.
    #[serde(flatten)]
    unknown: Map<String, Value>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The two values differ where Keycloak was given a cleaned name. An empty value is an absent one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Agreed {
    ours: String,
    keycloaks: String,
}

impl SyncState {
    pub(crate) fn of(account: &Account) -> Result<Self> {
        let mut state = Self::parse(&account.sync_state).map_err(|error| -> Refusal {
            let id = account.id;
            misconfigured(format!(
                "the sync state of the user {id} is unreadable: {error}"
            ))
        })?;
        // This is noted before any sync replaces the row's flag with Keycloak's.
        if account.link.is_some() && !account.email_verified && state.is_legacy(account) {
            state.notes.ownership.basis.get_or_insert(Basis::Unproven);
        }
        Ok(state)
    }

    fn parse(json: &str) -> serde_json::Result<Self> {
        if json.is_empty() {
            return Ok(Self::default());
        }
        let Versioned::<Self>::One(mut state) = serde_json::from_str(json)?;
        if let Some(notes) = state.agreed.remove(NOTES) {
            state.notes = serde_json::from_str(&notes.ours)?;
        }
        Ok(state)
    }

    pub(crate) fn store_in(&self, account: &mut Account) {
        let mut stored = self.clone();
        if !is_default(&self.notes) {
            stored.agree(NOTES, &json!(self.notes).to_string(), "");
        }
        account.sync_state = json!(Versioned::One(stored)).to_string();
    }

    /// Returns whether the row is from before Keycloak.
    pub(crate) fn is_legacy(&self, account: &Account) -> bool {
        account.legacy_id.is_some() || account.legacy_password_hash.is_some() || self.password_moved
    }

    /// Returns whether the row's password is still only a legacy hash.
    pub(crate) fn awaits_password(&self, account: &Account) -> bool {
        account.legacy_password_hash.is_some() && !self.password_moved
    }

    /// Returns the field's last agreed values: ours, and then Keycloak's.
    pub(crate) fn agreed(&self, field: &str) -> (&str, &str) {
        self.agreed
            .get(field)
            .map_or(("", ""), |agreed| (&agreed.ours, &agreed.keycloaks))
    }

    pub(crate) fn agree(&mut self, field: &str, ours: &str, keycloaks: &str) {
        let before = self.agreed.remove(field).unwrap_or_default().keycloaks;
        if field == "email" && !before.is_empty() && before != keycloaks {
            self.notes.former_address.get_or_insert(before);
        }
        if !ours.is_empty() || !keycloaks.is_empty() {
            let (ours, keycloaks) = (ours.into(), keycloaks.into());
            self.agreed.insert(field.into(), Agreed { ours, keycloaks });
        }
    }

    /// Forgets everything about the row's Keycloak user.
    pub(crate) fn forget_user(&mut self) {
        let (password_moved, is_superseded) =
            (self.password_moved, self.notes.ownership.is_superseded);
        *self = Self {
            password_moved,
            ..Self::default()
        };
        self.notes.ownership.is_superseded = is_superseded;
    }
}

impl Account {
    /// Reads the sync state and stores it again, for the fuzzer.
    #[doc(hidden)]
    pub fn rewrite_sync_state(&mut self) -> Result<()> {
        SyncState::of(self)?.store_in(self);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tower_keycloak_core::Identity;
    use uuid::Uuid;

    use super::*;

    const STORED: &str = include_str!("../../../tests/fixtures/account-notes-v1.json");

    fn with_state(json: &str) -> Account {
        Account {
            sync_state: json.into(),
            ..Account::new(Uuid::nil())
        }
    }

    fn notes_in(json: &str) -> Value {
        let state: Value = serde_json::from_str(json).unwrap();
        serde_json::from_str(state["agreed"][NOTES]["ours"].as_str().unwrap()).unwrap()
    }

    #[test]
    fn every_note_of_the_fixture_opens_and_survives_the_first_release() {
        let mut account = with_state(STORED);
        let state = SyncState::of(&account).unwrap();
        assert_eq!(state.notes.ownership.basis, Some(Basis::Presumed));
        assert!(state.notes.unknown.keys().eq(["of_a_later_version"]));
        state.store_in(&mut account);

        // That release's type is this one without `notes`, which is all that serde sees of it.
        let released: Versioned<SyncState> = serde_json::from_str(&account.sync_state).unwrap();
        assert_eq!(notes_in(&json!(released).to_string()), notes_in(STORED));
    }

    #[test]
    fn empty_notes_take_no_room() {
        let (mut account, mut state) = (with_state(""), SyncState::default());
        state.store_in(&mut account);
        assert!(!account.sync_state.contains(NOTES));
        state.notes.is_interim = true;
        state.store_in(&mut account);
        assert_eq!(notes_in(&account.sync_state), json!({"is_interim": true}));
        assert!(SyncState::of(&with_state("{")).is_err());
    }

    #[test]
    fn an_unverified_legacy_row_with_an_unexplained_link_is_unproven() {
        let link = Identity {
            issuer: "i".into(),
            subject: "s".into(),
        };
        let linked = Account {
            link: Some(link),
            ..with_state("")
        };
        let with_id = Account {
            legacy_id: Some("7".into()),
            ..linked.clone()
        };
        let with_hash = Account {
            legacy_password_hash: Some("h".into()),
            ..linked.clone()
        };
        let moved = Account {
            sync_state: r#"{"format":"1","password_moved":true}"#.into(),
            ..linked.clone()
        };
        let basis = |account: &Account| SyncState::of(account).unwrap().notes.ownership.basis;
        for account in [&with_id, &with_hash, &moved] {
            assert_eq!(basis(account), Some(Basis::Unproven));
            assert_eq!(
                basis(&Account {
                    email_verified: true,
                    ..account.clone()
                }),
                None
            );
            assert_eq!(
                basis(&Account {
                    link: None,
                    ..account.clone()
                }),
                None
            );
        }
        assert_eq!(basis(&linked), None);

        let kept = Account {
            legacy_password_hash: Some("h".into()),
            ..moved
        };
        let awaits = |account: &Account| SyncState::of(account).unwrap().awaits_password(account);
        assert_eq!(
            [&with_hash, &kept, &with_id].map(awaits),
            [true, false, false]
        );
    }

    #[test]
    fn the_first_address_that_keycloak_gave_up_is_remembered() {
        let mut state = SyncState::default();
        for (field, value) in [("email", "a"), ("email", "a"), ("city", "x"), ("city", "y")] {
            state.agree(field, "", value);
        }
        assert_eq!(
            (&state.notes.former_address, state.agreed("city")),
            (&None, ("", "y"))
        );
        state.agree("email", "b", "b");
        state.agree("email", "", "");
        assert_eq!(state.notes.former_address.as_deref(), Some("a"));
        assert!(!state.agreed.contains_key("email"));
    }

    #[test]
    fn a_row_that_loses_its_user_gets_no_old_credential_back() {
        let mut state = SyncState::of(&with_state(STORED)).unwrap();
        state.forget_user();
        assert!(state.password_moved && state.notes.ownership.is_superseded);
        assert!(state.agreed.is_empty() && state.notes.ownership.basis.is_none());
    }
}
