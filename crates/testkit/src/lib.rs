//! An in-process mock Keycloak, for testing a service without a real server or Docker. It starts in
//! milliseconds, on loopback.
//!
//! Start a [`FakeRealm`], and sign [`Token`]s with it. To test a handler with no server at all, use
//! [`Token::principal`].
//!
//! ```
//! use tower_keycloak::Validator;
//! use tower_keycloak_testkit::{FakeRealm, Token};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let realm = FakeRealm::start().await;
//! let validator = Validator::new(&realm.config())?;
//!
//! let token = realm.sign(Token::user("alice").realm_roles(["admin"]));
//! assert!(validator.validate(&token).await?.has_role("admin"));
//! # Ok(()) }
//! ```
//!
//! The mock imitates Keycloak 26.7, and the same contract tests run against both. It keeps
//! everything in memory, with passwords in the clear, so never expose it to real users.

mod admin;
mod clock;
pub mod conformance;
mod email;
mod failure;
mod fake;
mod gaps;
mod keys;
mod model;
mod oidc;
mod server;
#[cfg(feature = "login")]
mod session;
mod token;

pub use clock::TestClock;
pub use email::{LinkError, SentEmail};
pub use fake::{FakeKeycloak, FakeRealm, ImportError};
pub use server::Outage;
pub use token::Token;
