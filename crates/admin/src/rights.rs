//! The roles that calls need, so that a 403 can name the missing one.

use tower_keycloak_core::internal::with_unverified_claims;

use crate::{AdminClient, AdminError, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Right {
    ViewUsers,
    ManageUsers,
    ViewClients,
    ManageClients,
    ViewRealm,
    ManageRealm,
    ViewEvents,
    CreateRealm,
}

impl Right {
    pub(crate) fn role(self) -> &'static str {
        match self {
            Self::ViewUsers => "view-users",
            Self::ManageUsers => "manage-users",
            Self::ViewClients => "view-clients",
            Self::ManageClients => "manage-clients",
            Self::ViewRealm => "view-realm",
            Self::ManageRealm => "manage-realm",
            Self::ViewEvents => "view-events",
            Self::CreateRealm => "create-realm",
        }
    }
}

impl AdminClient {
    pub(crate) fn lacks(&self, right: Right) -> AdminError {
        AdminError::Forbidden {
            role: Some(right.role()),
            actor: self.shared.login.actor(),
        }
    }

    /// With only a `query-*` role, a search answers `200 []` whatever there is. Our own token
    /// tells that apart from a true "nothing".
    pub(crate) async fn confirm_empty(&self, right: Option<Right>) -> Result<()> {
        let (viewing, managing) = match right {
            Some(Right::ViewUsers) => (Right::ViewUsers, Right::ManageUsers),
            Some(Right::ViewClients) => (Right::ViewClients, Right::ManageClients),
            _ => return Ok(()),
        };
        let tokens = self.shared.login.tokens().await?;
        let may_view = with_unverified_claims(tokens.access_token().as_bytes(), |claims| {
            let path = ["resource_access", "realm-management", "roles"].map(String::from);
            let mut roles = claims.at(&path)?.texts();
            Some(roles.any(|role| role == viewing.role() || role == managing.role()))
        });
        match may_view {
            Some(false) => Err(self.lacks(viewing)),
            // A lightweight token, or one of `master`, does not say.
            Some(true) | None => Ok(()),
        }
    }
}
