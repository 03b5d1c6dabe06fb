//! Keeps the application's own user rows beside Keycloak: just-in-time provisioning, registration,
//! profile sync, search, and the migration from bcrypt hashes and home-made JWTs.
//!
//! Start at [`Accounts`]. Requires the `accounts` feature, and `postgres` or `sqlite` for the
//! built-in store.

// Each group imports only from the groups above it.

// Data and decisions.
mod account;
mod cache;
mod call_limit;
mod fields;
mod legacy;
mod locks;
mod refusals;
mod rules;
mod state;
mod store;

// The handle.
mod accounts;

// The steps that its operations share.
mod link;
mod ownership;
mod provision;
mod report;
mod sync;
mod ways_in;

// The operations.
mod builder;
mod conflicts;
mod identity;
mod layer;
mod login;
mod migration;
mod registration;
mod resolve;
mod search;
mod verify;

#[doc(no_inline)]
pub use uuid::Uuid;

pub use account::{Account, Status};
pub use accounts::Accounts;
pub use builder::AccountsBuilder;
pub use conflicts::{Conflict, ConflictKind, Conflicts};
pub use fields::{Direction, Field, FieldMap, Writer};
pub use layer::AccountLayer;
pub use legacy::{LegacyTokenCheck, LegacyTokens};
pub use migration::{Migration, Passwords};
pub use registration::{RegistrationGate, RegistrationRoutes};
pub use report::{Outcome, Report};
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use store::SqlUserStore;
pub use store::{AccountKey, Selection, UserStore, Written};

type Result<T, E = tower_keycloak_core::Refusal> = std::result::Result<T, E>;
