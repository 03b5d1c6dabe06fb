//! The application's own user rows beside Keycloak. Start at [`Accounts`].

mod account;
mod accounts;
mod builder;
mod layer;
mod legacy;
mod login;
mod migration;
mod provision;
mod registration;
mod report;
mod resolve;
mod store;
mod sync;
mod turns;
mod writes;

#[doc(no_inline)]
pub use uuid::Uuid;

pub use account::{Account, Status};
pub use accounts::Accounts;
pub use builder::AccountsBuilder;
pub use layer::AccountLayer;
pub use legacy::{LegacyTokenCheck, LegacyTokens};
pub use migration::{Migration, Passwords};
pub use registration::{RegistrationGate, RegistrationRoutes};
pub use report::{Outcome, Report};
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use store::SqlUserStore;
pub use store::{AccountKey, Selection, UserStore, Written};
pub use sync::{Direction, Field, FieldMap, Writer};

type Result<T, E = tower_keycloak_core::Refusal> = std::result::Result<T, E>;
