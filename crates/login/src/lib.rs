//! Ready-made axum routes for logging users in.
//!
//! - [`BrowserLogin`] is for web pages and single-page applications. It uses the authorization code
//!   flow with PKCE, and gives the browser a session cookie.
//! - [`TokenRoutes`] is for clients that send a password and hold their own tokens.
//!
//! Requires the `login` feature.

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
