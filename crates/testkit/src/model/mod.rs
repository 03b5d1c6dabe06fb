//! What the mock knows, in the shapes of Keycloak's realm JSON.

mod client;
mod events;
mod groups;
mod organizations;
mod profile;
mod realm;
mod roles;
mod scopes;
mod session;
mod user;

pub(crate) use client::{Client, Mapper};
pub(crate) use groups::Group;
pub(crate) use organizations::{Invitation, MembershipType, Organization};
pub(crate) use realm::{Realm, RealmFile};
pub(crate) use roles::{Mappings, Role};
pub(crate) use scopes::{ClientScope, Granted, ORGANIZATION_MAPPER};
pub(crate) use session::{Code, LogoutNotice};
pub(crate) use user::{Password, User};

pub(crate) type Attributes = std::collections::BTreeMap<String, Vec<String>>;

pub(crate) fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

fn yes() -> bool {
    true
}
