//! Tower layers that authenticate and guard requests, and axum extractors.
//!
//! Applications use this crate through `tower_keycloak`.

mod auth;
#[cfg(feature = "axum")]
mod extract;
mod guard;
mod source;

pub use auth::{Auth, AuthFuture, AuthLayer};
#[cfg(feature = "axum")]
pub use extract::{AdminPrincipal, RequiredRoles, WithRole};
pub use guard::{Guard, GuardFuture, RequireLayer, WriteGuardLayer};
pub use source::{Amendments, BearerHeader, CredentialSource, Lookup};
