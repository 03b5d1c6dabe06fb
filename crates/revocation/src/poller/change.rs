//! What an event means for tokens that have already been issued.

use tower_keycloak_core::internal::{Certainty, Loss, Target};

/// An event gives none of these if it is harmless.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Change {
    Tokens(Target, Certainty),
    /// The user with this id. It also reaches the tokens that have something else in `sub`.
    User(String, Certainty),
    /// The user with this id has been edited, and may have been disabled.
    UserEdited(String),
    /// The user with this name, if the event gives one, has joined an organization.
    MemberAdded(Option<String>),
    /// The user with this name may have lost a session.
    UserNamed(String),
    /// The mapper at this admin path, of the client with this id or else of a client scope.
    MapperEdited {
        path: String,
        client: Option<String>,
    },
    /// The client with this internal id, which is not the `clientId` in its tokens.
    Client(String, Loss),
    /// The settings for which events the realm stores.
    EventSettings,
}

impl Change {
    pub(super) fn realm(loss: Loss) -> Self {
        Self::Tokens(Target::Realm, Certainty::MayHaveChanged(loss))
    }

    pub(super) fn user(id: &str, loss: Loss) -> Self {
        Self::User(id.into(), Certainty::MayHaveChanged(loss))
    }

    pub(super) fn session(id: &str, certainty: Certainty) -> Self {
        Self::Tokens(Target::Session { id: id.into() }, certainty)
    }
}
