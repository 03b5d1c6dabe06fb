//! What the stand-in knows, in the shapes of Keycloak's realm JSON.

mod client;
mod events;
mod profile;
mod realm;
mod roles;
mod session;
mod user;

pub(crate) use client::{Client, Mapper};
pub(crate) use realm::{Realm, RealmFile};
pub(crate) use roles::{Group, Mappings, Role};
pub(crate) use session::{Code, LogoutNotice};
pub(crate) use user::{Password, User};

pub(crate) fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

fn yes() -> bool {
    true
}
