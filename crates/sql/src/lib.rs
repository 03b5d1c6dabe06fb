//! The SQL connection that the stores share, on PostgreSQL or SQLite.
//!
//! Applications use this crate through `tower_keycloak::Database`.

#![cfg(any(feature = "postgres", feature = "sqlite"))]

/// Runs the same code on whichever variant a value has.
macro_rules! on_either {
    ($kind:ident, $value:expr, |$inner:ident| $body:expr) => {
        match $value {
            #[cfg(feature = "postgres")]
            $kind::Postgres($inner) => $body,
            #[cfg(feature = "sqlite")]
            $kind::Sqlite($inner) => $body,
        }
    };
}

#[cfg(feature = "postgres")]
mod connections;
mod database;
mod error;
mod migrate;
#[cfg(feature = "postgres")]
mod postgres;
mod query;
mod state;

pub use database::Database;

/// Shared with the other tower-keycloak crates. Not part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::SqlError;
    pub use crate::migrate::{Step, migrate};
    pub use crate::query::{Query, Row, Value, query};
    pub use crate::state::migrate_state;
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
