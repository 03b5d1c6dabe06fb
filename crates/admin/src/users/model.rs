//! What Keycloak says of users.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::attributes;

/// A user account, as the admin API shows it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct User {
    /// The user's id, which is the `sub` claim of their tokens.
    pub id: String,
    /// The user name, in lower case.
    pub username: String,
    /// The e-mail address, in lower case.
    pub email: Option<String>,
    /// Whether the e-mail address is verified.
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
    /// The time, in seconds since the epoch, before which Keycloak refuses the user's tokens. It is
    /// 0 until an administrator logs the user out.
    #[serde(default)]
    pub not_before: u64,
    /// The id of the directory, or other user storage, that the user comes from.
    pub federation_link: Option<String>,
}

impl User {
    /// Returns the first value of an attribute.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        attributes::first(&self.attributes, name)
    }
}

/// One of a user's credentials, such as a password or an authenticator, without its secret.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoredCredential {
    /// The credential's id. It is empty for a password that a directory keeps.
    #[serde(default)]
    pub id: String,
    /// The credential's type, such as `password` or `otp`.
    #[serde(rename = "type")]
    pub kind: String,
    /// The user's own label for it, such as the name of a phone.
    #[serde(rename = "userLabel")]
    pub label: Option<String>,
    /// When it was set. A directory's password may have no such time.
    #[serde(default, rename = "createdDate", with = "crate::time::optional")]
    pub created_at: Option<SystemTime>,
}

/// A user's login session in Keycloak.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UserSession {
    /// The session's id, which is the `sid` claim of its tokens.
    pub id: String,
    /// The IP address that the login came from.
    pub ip_address: Option<String>,
    /// The time at which the session began.
    #[serde(rename = "start", with = "crate::time")]
    pub started_at: SystemTime,
    /// The clients that take part in the session, as a map from internal id to client id.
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
    /// The account's id at the provider, such as its `sub`.
    #[serde(default)]
    pub user_id: String,
    /// The account's user name at the provider.
    #[serde(default, rename = "userName")]
    pub username: String,
}

impl FederatedIdentity {
    /// Describes an account at a provider, for
    /// [`Users::link_identity`](super::Users::link_identity).
    pub fn new(provider: &str, user_id: &str, username: &str) -> Self {
        Self {
            provider: provider.into(),
            user_id: user_id.into(),
            username: username.into(),
        }
    }
}

/// The consent that a user has given to a client.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Consent {
    /// The client's id, as in the `azp` claim.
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
    /// Returns whether the client holds an offline token for the user.
    pub fn has_offline_token(&self) -> bool {
        self.offline_client().is_some()
    }

    pub(super) fn offline_client(&self) -> Option<&str> {
        Some(&self.additional_grants.first()?.client)
    }
}

/// A user's status in brute-force detection. In a realm that has it off, no failures are counted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Lockout {
    /// Whether the user is locked out, so that even the right password is refused.
    pub is_locked: bool,
    /// When a temporary lock-out ends. A permanent one has no end.
    #[serde(with = "crate::time::optional")]
    pub locked_until: Option<SystemTime>,
    /// The number of failed logins that currently count towards a lock-out.
    pub failures: u32,
    /// The time of the last failed login.
    #[serde(with = "crate::time::optional")]
    pub last_failure: Option<SystemTime>,
}
