//! What Keycloak says of users.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::attributes;

/// A user.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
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
    #[serde(default, rename = "createdTimestamp", with = "crate::time::optional")]
    pub created_at: Option<SystemTime>,
    /// Keycloak refuses the user's tokens from before this second since the epoch. An
    /// administrator's logout sets it, and it is 0 until then.
    #[serde(default)]
    pub not_before: u64,
    /// The id of the directory, or other user storage, that the user comes from.
    pub federation_link: Option<String>,
}

impl User {
    /// An attribute's first value.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        attributes::first(&self.attributes, name)
    }
}

/// A way in which a user can log in, without its secret.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoredCredential {
    /// Keycloak's id. It is empty for a password that a directory keeps.
    #[serde(default)]
    pub id: String,
    /// Such as `password` or `otp`.
    #[serde(rename = "type")]
    pub kind: String,
    /// What the user calls it, such as the name of a phone.
    #[serde(rename = "userLabel")]
    pub label: Option<String>,
    /// When it was set. A directory's password may have no such time.
    #[serde(default, rename = "createdDate", with = "crate::time::optional")]
    pub created_at: Option<SystemTime>,
}

/// A session in Keycloak.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UserSession {
    /// The `sid` of its tokens.
    pub id: String,
    /// Where the login came from.
    pub ip_address: Option<String>,
    /// When it began.
    #[serde(rename = "start", with = "crate::time")]
    pub started_at: SystemTime,
    /// The client ids that take part, by Keycloak's id for each client.
    #[serde(default)]
    pub clients: BTreeMap<String, String>,
}

/// A user's account at an identity provider.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct FederatedIdentity {
    /// The provider's alias in the realm.
    #[serde(rename = "identityProvider")]
    pub provider: String,
    /// The account's id there, such as its `sub`.
    #[serde(default)]
    pub user_id: String,
    /// The account's name there.
    #[serde(default, rename = "userName")]
    pub username: String,
}

impl FederatedIdentity {
    /// For [`Users::link_identity`](super::Users::link_identity).
    pub fn new(provider: &str, user_id: &str, username: &str) -> Self {
        Self {
            provider: provider.into(),
            user_id: user_id.into(),
            username: username.into(),
        }
    }
}

/// What a user has allowed a client.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Consent {
    /// The client, as in `azp`.
    pub client_id: String,
    /// The client scopes that the user agreed to. A client that asks for no consent has none.
    #[serde(default, rename = "grantedClientScopes")]
    pub scopes: Vec<String>,
    /// When the user first agreed.
    #[serde(default, rename = "createdDate", with = "crate::time::optional")]
    pub created_at: Option<SystemTime>,
    #[serde(default)]
    additional_grants: Vec<OfflineGrant>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct OfflineGrant {
    /// Keycloak's id for the client.
    client: String,
}

impl Consent {
    /// Whether the client holds an offline token of the user's.
    pub fn has_offline_token(&self) -> bool {
        self.offline_client().is_some()
    }

    pub(super) fn offline_client(&self) -> Option<&str> {
        Some(&self.additional_grants.first()?.client)
    }
}

/// What brute-force detection has on a user. In a realm without it, that is nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Lockout {
    /// Whether even the right password is refused.
    pub is_locked: bool,
    /// When a temporary lock-out ends. A permanent one has no end.
    #[serde(with = "crate::time::optional")]
    pub locked_until: Option<SystemTime>,
    /// The failed logins that count so far.
    pub failures: u32,
    /// When the last of them was.
    #[serde(with = "crate::time::optional")]
    pub last_failure: Option<SystemTime>,
}
