//! A small, typed client for Keycloak's admin REST API. Start at [`AdminClient`].

mod call;
mod client;
mod clients;
mod error;
mod events;
mod feature_roles;
mod groups;
mod listing;
mod login;
mod profile;
mod provisioner;
mod realms;
mod rights;
mod roles;
mod users;

pub use call::RawCall;
pub use client::AdminClient;
pub use clients::{Client, Clients, NewClient};
pub use error::{AdminError, FieldError};
pub use events::{AdminEvent, EventSettings, Events, UserEvent};
pub use feature_roles::FeatureRoles;
pub use groups::{Group, Groups};
#[doc(no_inline)]
pub use http::Method;
pub use listing::Listing;
pub use login::Actor;
pub use profile::{EditableBy, Profile, ProfileAttribute};
pub use provisioner::{Provisioner, RealmStatus};
pub use realms::{Realm, Realms};
pub use roles::{Holder, RoleDefinition, Roles};
pub use users::{ActionEmail, NewUser, StoredCredential, User, UserSession, UserUpdate, Users};

type Result<T, E = AdminError> = std::result::Result<T, E>;

/// Keycloak counts in milliseconds since the epoch.
fn time<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<std::time::SystemTime, D::Error> {
    let milliseconds: u64 = serde::Deserialize::deserialize(deserializer)?;
    let time = std::time::UNIX_EPOCH.checked_add(std::time::Duration::from_millis(milliseconds));
    time.ok_or_else(|| serde::de::Error::custom("the time is out of range"))
}
