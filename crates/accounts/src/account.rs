use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use secrecy::SecretString;
use serde::de::value::StrDeserializer;
use serde::{Deserialize, Serialize};
use tower_keycloak_core::{Cause, Identity, Refusal};
use uuid::Uuid;

/// The application's own row for one user.
///
/// Take it as a handler argument behind an [`AccountLayer`](crate::AccountLayer), or create one
/// with [`new`](Self::new) to import a user. Requires the `accounts` feature.
#[doc(alias = "User", alias = "profile")]
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Account {
    /// The public id, for your own tables to refer to.
    pub id: Uuid,
    /// The e-mail address, which is unique and in lower case. Service accounts and tenants' users
    /// have none. Neither has a user whose e-mail address is held by an unverified row.
    pub email: Option<String>,
    /// Whether the e-mail address is verified. Keycloak decides that, or the old application did if
    /// the user has not moved yet.
    pub email_verified: bool,
    /// The user name.
    pub username: Option<String>,
    /// The user's issuer and subject in Keycloak. It is unique, and `None` until the user has
    /// moved.
    pub link: Option<Identity>,
    /// The `userId` claim of the user's legacy tokens, if that is not [`id`](Self::id). It is
    /// unique.
    pub legacy_id: Option<String>,
    /// The bcrypt hash of the user's password, until that password has moved to Keycloak.
    pub legacy_password_hash: Option<SecretString>,
    /// Whether the account is active, blocked or deleted.
    pub status: Status,
    /// The values of `first_name`, `last_name` and the attributes, by name.
    pub profile: BTreeMap<String, String>,
    /// Whether a change or a default role has yet to reach Keycloak.
    pub needs_sync: bool,
    /// This library's notes about the account. They start empty, and a store must keep them
    /// unchanged.
    pub sync_state: String,
    /// The number of updates so far. A store compares it, so that no concurrent write is lost.
    pub version: i64,
}

impl Account {
    /// Creates an active account whose other fields are empty.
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

    /// Returns a field by its name in the [`FieldMap`](crate::FieldMap), which is `email` or a key
    /// of the profile. An empty value gives `None`.
    pub fn field(&self, name: &str) -> Option<&str> {
        let value = if name == "email" {
            self.email.as_ref()
        } else {
            self.profile.get(name)
        };
        value.map(String::as_str).filter(|value| !value.is_empty())
    }

    /// Returns the e-mail address in lower case, or an empty string.
    pub(crate) fn normalized_email(&self) -> String {
        self.email.as_deref().unwrap_or_default().to_lowercase()
    }

    /// Returns whether writing `other` would change nothing.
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

    /// Sets a field, or clears it if the value is empty. A new e-mail address is unverified.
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

/// Whether an account may be used. It is displayed, parsed and serialised in lower case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// The user may log in and make requests.
    Active,
    /// The user gets 403 with `Account has been blocked`.
    Blocked,
    /// The user gets 403 with `Account has been deleted`. The row stays, so nobody else can
    /// register its e-mail address.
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
