//! Keycloak authentication and authorisation for axum, hyper and tonic.
//!
//! ```
//! use axum::{Router, routing::{delete, get}};
//! use tower_keycloak::{AuthLayer, Config, Principal, RequireLayer, Validator};
//!
//! let config = Config::new("https://sso.example/realms/acme").audience(["orders-api"]);
//!
//! let app: Router = Router::new()
//!     .route("/orders", get(list))
//!     .route("/orders/{id}", delete(remove).route_layer(RequireLayer::any_role(["admin"])))
//!     .layer(AuthLayer::new(Validator::new(&config)?));
//!
//! async fn list(user: Principal) -> String {
//!     format!("orders of {}", user.subject())
//! }
//! # async fn remove() {}
//! # Ok::<(), tower_keycloak::ConfigError>(())
//! ```
//!
//! Every request takes one path. The [`AuthLayer`] finds its credential, a [`Validator`] turns
//! that into a [`Principal`], and guards such as [`RequireLayer`] and [`WriteGuardLayer`] decide on
//! the principal. Whichever says no gives a [`Refusal`], which becomes one response and one
//! `tracing` event: 401 if the credential is bad, 403 if it is not enough, and 503 if no answer
//! was possible.
//!
//! [`Keycloak`] assembles a production set-up from these parts and from revocation, a store and
//! browser login, and reports its health.
//!
//! # Features
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `axum` (default) | Extractors, and [`Refusal`] as a response |
//! | `admin` | The admin REST client and feature roles |
//! | `keycloak-crate` | `admin`, whose client then supplies tokens to the `keycloak` crate |
//! | `login` | Ready-made routes for token login and browser login |
//! | `revocation` | Back-channel logout, and the poller of Keycloak's events |
//! | `redis-store` | Redis or Valkey as the [`Store`] that replicas share |
//! | `redis` | `redis-store` and `revocation` |
//! | `accounts` | The application's own user rows: registration, sync, legacy migration |
//! | `permissions` | Permissions per resource, in SQL, SpiceDB or Keycloak's authorization services |
//! | `postgres`, `sqlite` | That database as a [`Store`], and for accounts and permissions |
//! | `metrics` | Counters and timings, through the `metrics` crate |
//! | `utoipa` | Security schemes and our routes in an OpenAPI document |
//! | `cors` | `AuthLayer::cors` |
//! | `dev-bypass` | `AuthLayer::dangerous_dev_bypass` |
//!
//! Types of axum 0.8, http 1, reqwest 0.13, secrecy 0.10, serde_json 1, sqlx 0.9, tower-http 0.7,
//! utoipa 6 and uuid 1 appear in the API, so use those versions where you pass one.

mod keycloak;

#[cfg(feature = "axum")]
pub use keycloak::KeycloakLayer;
pub use keycloak::{Keycloak, KeycloakBuilder};
pub use tower_keycloak_core::{
    Algorithm, Cause, ClientAuth, Config, ConfigError, Identity, Impersonator, Origin, Principal,
    Provider, Refusal, StepUp, Store, TaskHandle, Tenants, Validation, Validator, Variables,
};
pub use tower_keycloak_layers::{
    AccessToken, AuthLayer, CurrentOrganization, MethodGuardLayer, OrganizationLayer, RequireLayer,
    ResourceMetadata, TokenSources, WriteGuardLayer,
};
#[cfg(feature = "axum")]
pub use tower_keycloak_layers::{AdminPrincipal, Claims, JsonBody, RequiredRoles, WithRole};

#[doc(no_inline)]
pub use secrecy::{ExposeSecret, SecretString};
#[doc(no_inline)]
pub use {http, reqwest};

#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod migrate;
#[cfg(feature = "utoipa")]
pub mod openapi;

/// Tokens that are bound to their sender's key (RFC 9449).
pub mod dpop {
    pub use tower_keycloak_core::dpop::{Dpop, MemoryReplayStore, ReplayStore};
}

/// The report of [`Keycloak::health`].
pub mod health {
    pub use crate::keycloak::{Health, HealthState, PartHealth, PartState};
}

/// Where roles come from, and what a route requires.
pub mod roles {
    pub use tower_keycloak_roles::{
        AdminRole, Organization, Requirement, Role, RolePolicy, Source, normalise,
    };
}

/// Obtains and ends tokens, and puts this service's own token on outbound calls.
pub mod oauth {
    pub use tower_keycloak_core::oauth::*;
    pub use tower_keycloak_layers::ServiceAccountLayer;
}

#[cfg(feature = "accounts")]
#[doc(inline)]
pub use tower_keycloak_accounts as accounts;
#[cfg(feature = "admin")]
#[doc(inline)]
pub use tower_keycloak_admin as admin;
#[cfg(feature = "login")]
#[doc(inline)]
pub use tower_keycloak_login as login;
#[cfg(feature = "permissions")]
#[doc(inline)]
pub use tower_keycloak_permissions as permissions;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use {migrate::migrate, tower_keycloak_sql::Database};

/// Refuses tokens as soon as their session or user has ended.
pub mod revocation {
    pub use tower_keycloak_core::revocation::*;
    #[cfg(all(feature = "redis-store", feature = "revocation"))]
    pub use tower_keycloak_revocation::RedisSharing;
    #[cfg(feature = "revocation")]
    pub use tower_keycloak_revocation::{
        BackchannelLogout, EventPoller, FeedHandle, FeedStatus, RevocationSharing,
    };
}

#[cfg(feature = "redis-store")]
pub use tower_keycloak_redis::Redis;

/// Traits to implement: where a credential comes from, who judges it, and what time it is.
pub mod extend {
    pub use async_trait::async_trait;
    pub use tower_keycloak_core::{Clock, Credential, TenantResolver, Verifier};
    pub use tower_keycloak_layers::{Amendments, CredentialSource, Lookup};
}

/// The services that the layers make, their futures, and the body of their responses.
pub mod service {
    #[doc(no_inline)]
    pub use axum_core::body::Body;
    pub use tower_keycloak_layers::{
        AsyncGuard, Auth, AuthFuture, Guard, GuardFuture, WithServiceAccount,
    };
    #[cfg(feature = "login")]
    #[doc(inline)]
    pub use tower_keycloak_login::internal::CsrfGuard;
}
