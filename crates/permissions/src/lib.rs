//! Fine-grained authorization: which user may do what on which resource.
//!
//! Start with [`Permissions`], which guards routes and answers checks in handlers. It asks one of
//! these backends, or an [`Authorizer`] of your own:
//!
//! | Backend | Where the rules are |
//! | --- | --- |
//! | `Memberships` | Roles per resource, in PostgreSQL or SQLite |
//! | [`SpiceDb`] | A schema and relationships, in SpiceDB |
//! | [`Uma`] | Policies, in Keycloak's authorization services |
//!
//! Requires the `permissions` feature.

mod answers;
mod authorizer;
mod layer;
mod members;
mod permissions;
mod spicedb;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod sql;
mod uma;

pub use authorizer::{Authorizer, Resource};
pub use layer::PermissionLayer;
pub use members::{Member, MemberRoles};
pub use permissions::Permissions;
pub use spicedb::{Consistency, ConsistencyToken, Relationship, SpiceDb};
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use sql::{Change, Membership, Memberships, ResourceRoles};
pub use uma::Uma;

type Result<T, E = tower_keycloak_core::Refusal> = std::result::Result<T, E>;
