//! Ready-made axum routes for logging in: [`BrowserLogin`] for pages, and [`TokenRoutes`] for
//! clients that hold their own tokens.

mod browser;
mod cookies;
mod gate;
mod rate_limit;
mod secret;
mod session;
mod store;
mod token;

pub use browser::{BrowserLogin, BrowserLoginBuilder, Session, SessionLayer};
pub use gate::LoginGate;
pub use rate_limit::RateLimit;
pub use session::Sessions;
pub use store::{MemorySessionStore, SessionStore};
pub use token::{TokenBackend, TokenRoutes};

/// Shared with the other tower-keycloak crates. Not part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::browser::CsrfGuard;
    pub use crate::gate::verify_fresh;
    pub use crate::rate_limit::check_rate;
    pub use crate::token::end_refused_session;
}
