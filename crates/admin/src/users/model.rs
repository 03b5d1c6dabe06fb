//! What Keycloak says of users.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer};

/// A user.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct User {
    /// The subject of the user's tokens.
    pub id: String,
    /// In lower case.
    pub username: String,
    /// In lower case.
    pub email: Option<String>,
    /// Whether the address is verified.
    #[serde(default)]
    pub email_verified: bool,
    /// The given name.
    pub first_name: Option<String>,
    /// The family name.
    pub last_name: Option<String>,
    /// Whether the user may log in.
    #[serde(default)]
    pub enabled: bool,
    /// The attributes that the user profile shows to administrators.
    #[serde(default)]
    pub attributes: BTreeMap<String, Vec<String>>,
    /// What the user must do at the next login, such as `UPDATE_PASSWORD`.
    #[serde(default)]
    pub required_actions: Vec<String>,
    /// When the user was created. Imported users may have no such time.
    #[serde(
        default,
        rename = "createdTimestamp",
        deserialize_with = "optional_time"
    )]
    pub created_at: Option<SystemTime>,
    /// Keycloak refuses the user's tokens from before this second since the epoch. An
    /// administrator's logout sets it, and it is 0 until then.
    #[serde(default)]
    pub not_before: u64,
}

impl User {
    /// An attribute's first value.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.get(name)?.first().map(String::as_str)
    }
}

/// A way in which a user can log in, without its secret.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct StoredCredential {
    /// Keycloak's id. It is empty for a password that a directory keeps.
    #[serde(default)]
    pub id: String,
    /// Such as `password` or `otp`.
    #[serde(rename = "type")]
    pub kind: String,
    /// When it was set. A directory's password may have no such time.
    #[serde(default, rename = "createdDate", deserialize_with = "optional_time")]
    pub created_at: Option<SystemTime>,
}

/// Keycloak writes -1 for a time that a directory does not give.
fn optional_time<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SystemTime>, D::Error> {
    let milliseconds = Option::<i64>::deserialize(from)?.and_then(|time| u64::try_from(time).ok());
    Ok(milliseconds.and_then(|time| UNIX_EPOCH.checked_add(Duration::from_millis(time))))
}

/// A session in Keycloak.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UserSession {
    /// The `sid` of its tokens.
    pub id: String,
    /// Where the login came from.
    pub ip_address: Option<String>,
    /// When it began.
    #[serde(rename = "start", deserialize_with = "crate::time")]
    pub started_at: SystemTime,
    /// The client ids that take part, by Keycloak's id for each client.
    #[serde(default)]
    pub clients: BTreeMap<String, String>,
}
