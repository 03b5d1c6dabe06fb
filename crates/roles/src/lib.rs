//! Reads roles from a token's claims and decides requirements. No I/O, no async.
//!
//! Applications use this crate through `tower_keycloak::roles`.

mod admin;
mod decide;
mod entitlements;
mod hierarchy;
mod name;
mod organization;
mod packed;
mod policy;
mod requirement;
mod role;

pub use admin::AdminRole;
pub use name::normalise;
pub use organization::Organization;
pub use policy::RolePolicy;
pub use requirement::Requirement;
pub use role::{Role, Source};

/// Shared with the other tower-keycloak crates. Not part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::decide::{Holder, Lack, lacks, meets};
    pub use crate::entitlements::Entitlements;
    pub use crate::name::owned;
    pub use crate::organization::organizations_in;
    pub use crate::requirement::Kind;
}

#[cfg(test)]
mod tests;
