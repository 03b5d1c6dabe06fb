//! Ready-made axum routes for logging in.

mod body;
mod gate;
mod rate_limit;
mod task;
mod token;

pub use gate::LoginGate;
pub use rate_limit::RateLimit;
pub use token::{TokenBackend, TokenRoutes};

/// Shared with the other tower-keycloak crates. Not part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::body::{JsonFields, bad_request};
    pub use crate::rate_limit::check_rate;
    pub use crate::task::uninterrupted;
    pub use crate::token::{Message, finish_routes};
}
