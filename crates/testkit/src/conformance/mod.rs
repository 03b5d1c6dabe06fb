//! Test suites that every store must pass. Run them on your own implementation. Each one panics at
//! the first rule that the store breaks.
//!
//! They use random keys, so they can share a database with other tests.

mod replays;
#[cfg(feature = "login")]
mod sessions;
#[cfg(feature = "accounts")]
mod users;

pub use replays::replay_store;
#[cfg(feature = "login")]
pub use sessions::session_store;
#[cfg(feature = "accounts")]
pub use users::user_store;
