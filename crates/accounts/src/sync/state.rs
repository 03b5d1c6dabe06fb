use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::{Cause, Refusal};

use crate::{Account, Result};

/// [`Account::sync_state`]. Its JSON is a stored format.
#[derive(Serialize, Deserialize)]
#[serde(tag = "format")]
enum Versioned<T> {
    #[serde(rename = "1")]
    One(T),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SyncState {
    /// Each field's values when the two sides last agreed. Against these, a change shows its side.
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
}

/// They differ where Keycloak was given a cleaned name. Empty means absent.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Agreed {
    ours: String,
    keycloaks: String,
}

impl SyncState {
    pub(crate) fn of(account: &Account) -> Result<Self> {
        if account.sync_state.is_empty() {
            return Ok(Self::default());
        }
        let Versioned::One(state) = serde_json::from_str(&account.sync_state).map_err(|error| {
            Refusal::new(Cause::Misconfigured).with_detail(format!(
                "the sync state of the user {} is unreadable: {error}",
                account.id
            ))
        })?;
        Ok(state)
    }

    pub(crate) fn store_in(&self, account: &mut Account) {
        account.sync_state = serde_json::json!(Versioned::One(self)).to_string();
    }

    /// Ours and Keycloak's.
    pub(crate) fn agreed(&self, field: &str) -> (&str, &str) {
        self.agreed
            .get(field)
            .map_or(("", ""), |agreed| (&agreed.ours, &agreed.keycloaks))
    }

    pub(crate) fn agree(&mut self, field: &str, ours: &str, keycloaks: &str) {
        if ours.is_empty() && keycloaks.is_empty() {
            self.agreed.remove(field);
        } else {
            self.agreed.insert(
                field.into(),
                Agreed {
                    ours: ours.into(),
                    keycloaks: keycloaks.into(),
                },
            );
        }
    }
}
