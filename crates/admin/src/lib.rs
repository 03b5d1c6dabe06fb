//! A typed client for Keycloak's admin REST API: users, groups, roles, organizations, clients and
//! realms.
//!
//! Start with [`AdminClient`]. For an endpoint that has no typed call, use [`AdminClient::raw`].
//!
//! Requires the `admin` feature.

mod attributes;
mod call;
mod client;
mod clients;
mod error;
mod events;
mod feature_roles;
mod groups;
mod listing;
mod login;
mod organizations;
mod profile;
mod provisioner;
mod realms;
mod rights;
mod roles;
mod time;
#[cfg(feature = "keycloak-crate")]
mod token_supplier;
mod users;
mod visibility;

pub use call::RawCall;
pub use client::AdminClient;
pub use clients::{
    Client, ClientScope, ClientScopes, Clients, NewClient, ProtocolMapper, ProtocolMappers,
    ScopeAssignment,
};
pub use error::{AdminError, FieldError};
pub use events::{AdminEvent, EventSettings, Events, UserEvent};
pub use feature_roles::FeatureRoles;
pub use groups::{Group, GroupUpdate, Groups};
#[doc(no_inline)]
pub use http::Method;
pub use listing::Listing;
pub use login::Actor;
pub use organizations::{
    Domain, Invitation, Member, NewInvitation, NewOrganization, Organization, OrganizationUpdate,
    Organizations,
};
pub use profile::{EditableBy, Profile, ProfileAttribute};
pub use provisioner::{Provisioner, RealmStatus};
pub use realms::{IfExists, ImportReport, Realm, Realms};
pub use roles::{Holder, RoleDefinition, Roles};
pub use users::{
    ActionEmail, Consent, FederatedIdentity, Lockout, NewUser, StoredCredential, User, UserSession,
    UserUpdate, Users,
};

type Result<T, E = AdminError> = std::result::Result<T, E>;
