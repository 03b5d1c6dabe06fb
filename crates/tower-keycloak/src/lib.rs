//! Keycloak authentication and authorisation middleware for axum, hyper and tonic.
//!
//! This crate makes a Rust service an OAuth 2.0 resource server. It validates the JWT access token
//! of each request against the realm's JWKS, checks roles, scopes, groups and organizations, and
//! gives your handler the user. Optional features add OpenID Connect (OIDC) login for browsers,
//! prompt revocation after a logout, and a client for Keycloak's admin REST API.
//!
//! ```
//! use axum::{Router, routing::{delete, get}};
//! use tower_keycloak::{AuthLayer, Config, ConfigError, Principal, RequireLayer, Validator};
//!
//! fn app() -> Result<Router, ConfigError> {
//!     let config = Config::new("https://sso.example/realms/acme").audience(["orders-api"]);
//!
//!     Ok(Router::new()
//!         .route("/orders", get(list))
//!         .route("/orders/{id}", delete(remove).route_layer(RequireLayer::any_role(["admin"])))
//!         .layer(AuthLayer::new(Validator::new(&config)?)))
//! }
//!
//! async fn list(user: Principal) -> String {
//!     format!("orders of {}", user.subject())
//! }
//!
//! async fn remove() {}
//! # app().map(drop)?;
//! # Ok::<(), ConfigError>(())
//! ```
//!
//! # How a request is handled
//!
//! 1. The [`AuthLayer`] middleware finds the request's credential, usually a bearer token.
//! 2. A [`Validator`] checks the token, and turns it into a [`Principal`]: the authenticated user.
//! 3. Guards such as [`RequireLayer`] decide whether that principal may use the route.
//! 4. Your handler takes the principal as an argument, or from the request's extensions.
//!
//! A step that rejects the request returns a [`Refusal`], which becomes one response and one
//! `tracing` event. The status is 401 if the credential is missing or invalid, 403 if it is valid
//! but not sufficient, and 503 if it could not be checked.
//!
//! For production, [`Keycloak`] builds these parts together with revocation, a shared store and
//! browser login, and reports their health.
//!
//! # Where to look
//!
//! | To do this | Use |
//! | --- | --- |
//! | Read the settings from `KEYCLOAK_*` variables | [`Config::from_env`] |
//! | Require a bearer token | [`AuthLayer`], or [`Keycloak`] |
//! | Validate a JWT without HTTP middleware | [`Validator::validate`] |
//! | Choose between local validation and introspection | [`Validation`] |
//! | Get the current user | [`Principal`] |
//! | Read a custom claim | The `Claims` extractor, or [`Principal::claims`] |
//! | Require a role, a scope or a group (RBAC) | [`RequireLayer`], [`roles::Requirement`] |
//! | Choose which claims count as roles | [`roles::RolePolicy`] |
//! | Require membership of an organization | [`OrganizationLayer`] |
//! | Protect gRPC methods | [`AuthLayer::grpc`], [`MethodGuardLayer`] |
//! | Take a token from a WebSocket, a cookie or a query | [`TokenSources`] |
//! | Change the error responses | [`AuthLayer::on_refusal`] |
//! | Refuse a token after its user logs out | [`revocation`] |
//! | Call another service as the user | [`AccessToken`], [`oauth::OAuthClient::exchange`] |
//! | Call another service as this service | [`oauth::ServiceAccount`] |
//! | Accept tokens from several realms | [`Tenants`] |
//! | Serve a readiness probe | [`Keycloak::health`] |
//! | Log browsers in, as a backend for frontend | The `login` module |
//! | Manage users, roles and groups | The `admin` module |
//! | Test handlers with a mock Keycloak | The `tower-keycloak-testkit` crate |
//!
//! # Features
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `axum` (default) | Extractors, [`Keycloak`]'s layer and router, and [`Refusal`] as a response |
//! | `admin` | The admin REST client and feature roles |
//! | `keycloak-crate` | `admin`, whose client then supplies tokens to the `keycloak` crate |
//! | `login` | Ready-made routes for browser login and for the password grant |
//! | `revocation` | Back-channel logout, and the poller of Keycloak's events |
//! | `redis-store` | Redis or Valkey as the [`Store`] that replicas share |
//! | `redis` | `redis-store` and `revocation` |
//! | `accounts` | The application's own user records: registration, sync, legacy migration |
//! | `permissions` | Permissions per resource, in SQL, SpiceDB or Keycloak's authorization services |
//! | `postgres`, `sqlite` | That database as a [`Store`], and for accounts and permissions |
//! | `metrics` | Counters and timings, through the `metrics` crate |
//! | `utoipa` | Security schemes and the ready-made routes in an OpenAPI document |
//! | `cors` | `AuthLayer::cors` |
//! | `dev-bypass` | `AuthLayer::dangerous_dev_bypass` |
//!
//! Types of axum 0.8, http 1, reqwest 0.13, secrecy 0.10, serde_json 1, sqlx 0.9, tower-http 0.7,
//! utoipa 6 and uuid 1 appear in the API, so use those versions where you pass one.

#![cfg_attr(docsrs, feature(doc_cfg))]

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
pub use tower_keycloak_layers::{
    AdminPrincipal, Claims, JsonBody, RequiredRoles, WithRole, under_tenant_path,
};

#[doc(no_inline)]
pub use secrecy::{ExposeSecret, SecretString};
#[doc(no_inline)]
pub use {http, reqwest};

#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod migrate;
#[cfg(feature = "utoipa")]
pub mod openapi;

/// DPoP (RFC 9449): access tokens that are bound to their sender's key, so that a stolen one is
/// useless. Start with [`dpop::Dpop`].
pub mod dpop {
    pub use tower_keycloak_core::dpop::{Dpop, MemoryReplayStore, ReplayStore};
}

/// The types of the report that [`Keycloak::health`] returns.
pub mod health {
    pub use crate::keycloak::{Health, HealthState, PartHealth, PartState};
}

/// Role-based access control. A [`roles::RolePolicy`] says which claims count as roles, and a
/// [`roles::Requirement`] says what a route needs.
pub mod roles {
    pub use tower_keycloak_roles::{
        AdminRole, Organization, Requirement, Role, RolePolicy, Source, normalise,
    };
}

/// The OAuth 2.0 client side. [`oauth::OAuthClient`] obtains, refreshes, exchanges and revokes
/// tokens, and [`oauth::ServiceAccount`] puts this service's own token on outbound calls.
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

/// Refuses a token as soon as its session has ended or its user has lost access, without waiting
/// for it to expire.
///
/// Validators consult a [`revocation::RevocationList`]. The revocation sources that fill it,
/// `BackchannelLogout` and `EventPoller`, require the `revocation` feature.
/// `KeycloakBuilder::revocation` sets all of this up in one call.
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

/// Traits that you can implement: where a credential comes from, how it is verified, which tenants
/// exist, and what time it is.
pub mod extend {
    pub use async_trait::async_trait;
    pub use tower_keycloak_core::{Clock, Credential, TenantResolver, Verifier};
    pub use tower_keycloak_layers::{Amendments, CredentialSource, Lookup};
}

/// The tower services that the layers make, their futures, and the body of their responses. You
/// need these only to name a type.
pub mod service {
    #[doc(no_inline)]
    pub use axum_core::body::Body;
    pub use tower_keycloak_layers::{
        AsyncGuard, Auth, AuthFuture, Guard, GuardFuture, WithServiceAccount,
    };
    #[cfg(feature = "login")]
    #[doc(inline)]
    pub use tower_keycloak_login::internal::CsrfGuard;

    #[cfg(feature = "axum")]
    pub use crate::keycloak::KeycloakService;
}
