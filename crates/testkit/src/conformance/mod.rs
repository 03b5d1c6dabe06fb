//! The suites that every store must pass. Run them on yours: each panics at the first broken rule.
//!
//! They use random keys, so they can share a database with other tests.

#[cfg(feature = "login")]
mod sessions;
#[cfg(feature = "accounts")]
mod users;

#[cfg(feature = "login")]
pub use sessions::session_store;
#[cfg(feature = "accounts")]
pub use users::user_store;
