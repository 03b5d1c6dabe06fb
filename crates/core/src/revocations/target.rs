//! The sets of tokens that a revocation can cover.

use serde::{Deserialize, Serialize};

use crate::Principal;

/// Some of one issuer's tokens. Part of a stored format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[expect(missing_docs, reason = "the variants say what their fields hold")]
pub enum Target {
    /// Those with this `sid`.
    Session { id: String },
    /// Those with this `sid` and this `azp`.
    ClientSession { id: String, client: String },
    /// Those with this `sub`.
    Subject { id: String },
    /// The one with this `jti`.
    Token { id: String },
    /// All of them.
    Realm,
    /// Those with this `azp`.
    Client { id: String },
    /// Those whose `sub` is not the user's id, by which events name the user.
    MappedSubjects,
    /// Those that asked for the user's organizations.
    OrganizationScope,
    /// None: the realm's signing keys have changed.
    Keys,
}

impl Target {
    /// What the table files it under. The targets without an id are few, and are not counted.
    pub(super) fn id(&self) -> &str {
        match self {
            Self::Session { id }
            | Self::ClientSession { id, .. }
            | Self::Subject { id }
            | Self::Token { id }
            | Self::Client { id } => id,
            Self::Realm | Self::MappedSubjects | Self::OrganizationScope | Self::Keys => "",
        }
    }

    pub(super) fn is_in_version_1(&self) -> bool {
        self.is_narrow() || *self == Self::Realm
    }

    /// Whether it is about one user.
    pub(super) fn is_narrow(&self) -> bool {
        self.is_session() || matches!(self, Self::Subject { .. } | Self::Token { .. })
    }

    pub(super) fn is_session(&self) -> bool {
        matches!(self, Self::Session { .. } | Self::ClientSession { .. })
    }

    pub(super) fn covers(&self, principal: &Principal) -> bool {
        match self {
            Self::Session { id } => principal.session_id() == Some(id),
            Self::ClientSession { id, client } => {
                principal.session_id() == Some(id) && principal.client_id() == Some(client)
            }
            Self::Subject { id } => principal.subject() == id,
            Self::Token { id } => principal.token_id() == Some(id),
            Self::Realm => true,
            Self::Client { id } => principal.client_id() == Some(id),
            Self::MappedSubjects => principal.has_mapped_subject(),
            Self::OrganizationScope => {
                principal.organizations().next().is_some()
                    || principal
                        .scopes()
                        .any(|scope| scope.split(':').next() == Some("organization"))
            }
            Self::Keys => false,
        }
    }

    pub(super) fn description(&self) -> &'static str {
        match self {
            Self::Session { .. } => "its session",
            Self::ClientSession { .. } => "its client's part of its session",
            Self::Subject { .. } => "its user's earlier tokens",
            Self::Token { .. } => "the token itself",
            Self::Realm => "all earlier tokens of its realm",
            Self::Client { .. } | Self::MappedSubjects | Self::OrganizationScope | Self::Keys => {
                "tokens of its kind"
            }
        }
    }
}
