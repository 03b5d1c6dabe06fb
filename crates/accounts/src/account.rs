use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use secrecy::SecretString;
use serde::de::value::StrDeserializer;
use serde::{Deserialize, Serialize};
use tower_keycloak_core::{Cause, Identity, Refusal};
use uuid::Uuid;

/// One of the application's users. Behind an [`AccountLayer`](crate::AccountLayer), take it as a
/// handler argument.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Account {
    /// The public id, for your own tables to refer to.
    pub id: Uuid,
    /// Unique, and in lower case. Service accounts and tenants' users have none, nor has a user
    /// while an unverified row holds their address.
    pub email: Option<String>,
    /// Whether Keycloak, or before the move the application, has verified it.
    pub email_verified: bool,
    /// The user name.
    pub username: Option<String>,
    /// Who this is in Keycloak. Unique, and `None` until the user has moved.
    pub link: Option<Identity>,
    /// The `userId` of the user's legacy tokens, if that is not [`id`](Self::id). Unique.
    pub legacy_id: Option<String>,
    /// A bcrypt hash, until the password has moved.
    pub legacy_password_hash: Option<SecretString>,
    /// Whether the user may come in.
    pub status: Status,
    /// `first_name`, `last_name` and the attributes.
    pub profile: BTreeMap<String, String>,
    /// Whether something is still to be delivered to Keycloak.
    pub needs_sync: bool,
    /// This library's notes, which a store keeps as they are. Empty at first.
    pub sync_state: String,
    /// Counts the writes, so that none is lost.
    pub version: i64,
}

impl Account {
    /// An active account with nothing else.
    pub fn new(id: Uuid) -> Self {
        Self {
            id,
            email: None,
            email_verified: false,
            username: None,
            link: None,
            legacy_id: None,
            legacy_password_hash: None,
            status: Status::Active,
            profile: BTreeMap::new(),
            needs_sync: false,
            sync_state: String::new(),
            version: 0,
        }
    }

    /// A field by its name in the [`FieldMap`](crate::FieldMap): `email`, or one of the profile.
    pub fn field(&self, name: &str) -> Option<&str> {
        let value = if name == "email" {
            self.email.as_ref()
        } else {
            self.profile.get(name)
        };
        value.map(String::as_str).filter(|value| !value.is_empty())
    }

    /// The e-mail address in lower case, or nothing.
    pub(crate) fn address(&self) -> String {
        self.email.as_deref().unwrap_or_default().to_lowercase()
    }

    /// Whether a write of `other` would change nothing.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        let Self {
            id,
            email,
            email_verified,
            username,
            link,
            legacy_id,
            legacy_password_hash,
            status,
            profile,
            needs_sync,
            sync_state,
            version: _,
        } = self;
        (id, email, email_verified, username)
            == (
                &other.id,
                &other.email,
                &other.email_verified,
                &other.username,
            )
            && (link, legacy_id, status, profile)
                == (&other.link, &other.legacy_id, &other.status, &other.profile)
            && (needs_sync, sync_state) == (&other.needs_sync, &other.sync_state)
            && legacy_password_hash.is_some() == other.legacy_password_hash.is_some()
    }

    /// An empty value clears the field. A new address is unverified.
    pub(crate) fn set_field(&mut self, name: &str, value: &str) {
        if name == "email" {
            let email = Some(value.to_lowercase()).filter(|email| !email.is_empty());
            self.email_verified &= email == self.email.as_deref().map(str::to_lowercase);
            self.email = email;
        } else if value.is_empty() {
            self.profile.remove(name);
        } else {
            self.profile.insert(name.into(), value.into());
        }
    }

    pub(crate) fn check_status(&self) -> Result<(), Refusal> {
        match self.status {
            Status::Active => Ok(()),
            Status::Blocked => Err(Refusal::new(Cause::AccountBlocked)),
            Status::Deleted => Err(Refusal::new(Cause::AccountDeleted)),
        }
    }
}

/// Whether a user may come in. It displays, parses and serialises in lower case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// Yes.
    Active,
    /// No: 403 `Account has been blocked`.
    Blocked,
    /// No: 403 `Account has been deleted`. The row stays, and keeps its address taken.
    Deleted,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for Status {
    type Err = Refusal;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let name = StrDeserializer::<serde::de::value::Error>::new(name);
        Self::deserialize(name).map_err(|_| {
            Refusal::new(Cause::BadRequest).with_message("A status is active, blocked or deleted")
        })
    }
}
