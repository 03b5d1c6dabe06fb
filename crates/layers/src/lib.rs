//! Tower layers that authenticate and guard requests, and axum extractors.
//!
//! Applications use this crate through `tower_keycloak`.

mod access_token;
mod auth;
mod browsers;
#[cfg(feature = "axum")]
mod extract;
mod guard;
#[cfg(feature = "axum")]
mod json_body;
mod metadata;
mod outbound;
#[cfg(feature = "axum")]
mod path;
mod places;
mod preflight;
mod source;
#[cfg(feature = "axum")]
mod tenant_path;

pub use access_token::AccessToken;
pub use auth::{Auth, AuthFuture, AuthLayer};
#[cfg(feature = "axum")]
pub use extract::{AdminPrincipal, Claims, RequiredRoles, WithRole};
pub use guard::{
    AsyncGuard, CurrentOrganization, Guard, GuardFuture, MethodGuardLayer, OrganizationLayer,
    RequireLayer, WriteGuardLayer,
};
#[cfg(feature = "axum")]
pub use json_body::JsonBody;
pub use metadata::ResourceMetadata;
pub use outbound::{ServiceAccountLayer, WithServiceAccount};
pub use places::TokenSources;
pub use source::{Amendments, CredentialSource, Lookup};
#[cfg(feature = "axum")]
pub use tenant_path::under_tenant_path;

/// Shared with the other tower-keycloak crates. Not part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::auth::{render_refusal, source_of, verifier_of};
    pub use crate::browsers::{can_change_things, cookies, is_cross_origin, opens_socket};
    pub use crate::guard::{AsyncCheck, async_guard};
    #[cfg(feature = "axum")]
    pub use crate::path::path_parameter;
    pub use crate::preflight::is_allowed_preflight;
}
