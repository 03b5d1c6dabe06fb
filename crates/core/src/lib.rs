//! Validates a Keycloak realm's tokens into a [`Principal`] or a [`Refusal`], and calls the realm's
//! OAuth 2.0 and OpenID Connect endpoints.
//!
//! Applications use this crate through `tower_keycloak`.

mod caller;
mod client_auth;
mod clock;
mod config;
pub mod dpop;
mod jose;
mod keys;
pub mod oauth;
mod observe;
mod principal;
mod realm;
mod refusal;
mod revocations;
mod shared;
mod store;
mod task;
mod transport;
mod validator;
mod verifier;

pub use client_auth::ClientAuth;
pub use clock::Clock;
pub use config::{Config, ConfigError, Provider, Validation, Variables};
pub use jose::Algorithm;
pub use principal::{Identity, Impersonator, Origin, Principal, StepUp};
pub use refusal::{Cause, Refusal};
pub use store::Store;
pub use task::TaskHandle;
pub use validator::{TenantResolver, Tenants, Validator};
pub use verifier::{Credential, Verifier};

/// The list of revoked tokens, sessions and users, which every validation consults.
pub mod revocation {
    pub use crate::revocations::{Revocation, RevocationList, RevocationListBuilder};
}

/// Shared with the other tower-keycloak crates. Not part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use tower_keycloak_roles::internal::owned;

    /// What a store implements, and what is built on that.
    pub mod store {
        pub use crate::store::*;
    }

    pub use crate::caller::{Unidentified, caller_of};
    pub use crate::config::typed::{flag, list, tidy, variable};
    pub use crate::config::urls::{is_private_channel, parse as parse_url};
    pub use crate::config::{Background, Misspelling, misspelled_variables};
    pub use crate::jose::{ALL_ALGORITHMS, hs256_payload, is_hs256, with_unverified_claims};
    pub use crate::keys::usable_keys;
    pub use crate::oauth::error_reply::OAuthError;
    pub use crate::observe::passed;
    pub use crate::principal::{IssuerContext, Stamp, TokensWanted};
    pub use crate::realm::Realm;
    pub use crate::refusal::{Excerpt, challenge, default_body, refuse};
    pub use crate::revocations::{Certainty, IssuerRevocations, Loss, Record, SourceView, Target};
    pub use crate::shared::SharedCache;
    pub use crate::task::spawn_owned;
    pub use crate::transport::{Reply, Transport, TransportError};
    pub use crate::validator::{
        TokenKind, check_client, is_signed_like_id_tokens, realm_of, verified_claims,
    };
}
