//! A revocation as it is kept and shared.
//!
//! Its JSON is a stored format. Readers of version 1 skip `basis` and `loss`, and what is left
//! refuses at least as much. A record that they would misread is of version 2, and is stored apart.

use serde::{Deserialize, Serialize};

use super::target::Target;

/// After the latest `iat` that we read, and still exact as a JSON number.
pub(super) const EVERY_TOKEN: u64 = 1 << 40;

/// Times count from the epoch, in seconds, by the issuer's clock.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub(super) issuer: String,
    pub(super) target: Target,
    /// Tokens issued before this are refused.
    pub(super) refuse_before: u64,
    /// Keycloak is asked about tokens issued before this.
    #[serde(rename = "doubt_before")]
    pub(super) check_before: u64,
    /// When it happened, in milliseconds, which tells a replay from a second event.
    pub(super) at_ms: u64,
    /// When no token that it covers can pass any more.
    pub expires_at: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) basis: Basis,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) loss: Loss,
}

/// Why a record was made, which decides how Keycloak's answer, or the lack of one, is treated.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Basis {
    /// The refusal applies whatever Keycloak says, and the check needs an answer.
    #[default]
    Final,
    /// Keycloak ended something. Offline tokens may survive that, and an admin may undo it.
    Keycloak,
    /// A change that may be harmless. With no answer, the token passes.
    Optional,
}

/// The claims that a change can take out of Keycloak's answer altogether. Each level includes
/// those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Loss {
    /// It only adds or renames.
    Nothing,
    /// Any claim but roles and groups.
    Attributes,
    /// Roles too.
    Roles,
    /// Groups too.
    #[default]
    Anything,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Record {
    /// The first version of the format whose readers understand it.
    pub fn format(&self) -> u8 {
        if self.basis == Basis::Optional || !self.target.is_in_version_1() {
            2
        } else {
            1
        }
    }

    /// Whether the two can be kept as one.
    pub(super) fn is_of_a_kind_with(&self, other: &Self) -> bool {
        (&self.target, self.basis, self.loss) == (&other.target, other.basis, other.loss)
    }
}
