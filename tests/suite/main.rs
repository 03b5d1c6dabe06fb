//! One binary for every cross-crate suite, since linking is the slow part.

#[cfg(feature = "sql")]
mod accounts;
mod admin;
mod agreement;
#[cfg(feature = "sql")]
mod assembly;
mod browser;
mod browser_app;
mod claims;
mod contract;
mod csrf;
mod deployments;
mod differential;
mod dpop;
mod events;
#[cfg(feature = "sql")]
mod formats;
mod grants;
mod introspection;
mod json_body;
mod keys;
mod layers;
mod limits;
mod logout;
#[cfg(feature = "sql")]
mod members;
mod near_misses;
mod organizations;
#[cfg(feature = "sql")]
mod permissions;
#[cfg(feature = "sql")]
mod preflights;
mod protocols;
mod rechecks;
mod revocation;
mod revocation_sources;
#[cfg(feature = "sql")]
mod session_costs;
mod sessions;
#[cfg(feature = "sql")]
mod soak;
mod sources;
mod staleness;
#[cfg(feature = "sql")]
mod stores;
mod tabs;
mod tenant_lists;
mod tenant_paths;
#[cfg(feature = "sql")]
mod tenant_revocation;
mod tenants;
mod token_routes;
mod tokens;
#[cfg(feature = "sql")]
mod uma;
mod validation;
