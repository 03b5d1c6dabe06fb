//! An in-process mock Keycloak for tests. It starts in milliseconds, on loopback.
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
//! It imitates Keycloak 26.7, and one contract suite holds it to the real server. It keeps
//! passwords in the clear and everything in memory: never let it face real users.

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
