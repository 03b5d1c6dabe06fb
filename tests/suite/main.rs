//! One binary for every cross-crate suite, since linking is the slow part.

mod accounts;
mod admin;
mod browser;
mod browser_app;
mod contract;
mod differential;
mod dpop;
mod feeds;
mod formats;
mod grants;
mod introspection;
mod keys;
mod layers;
mod limits;
mod permissions;
mod protocols;
mod revocation;
mod sessions;
mod soak;
mod tenants;
mod token_routes;
mod tokens;
mod validation;
