//! With only a `query-*` role, a search answers `200 []` whatever there is. This tells that apart
//! from a true "nothing".

use std::sync::Arc;
use std::time::Duration;

use serde::de::IgnoredAny;
use tower_keycloak_core::internal::SharedCache;

use crate::rights::{CLIENTS, ORGANIZATIONS, USERS};
use crate::{AdminClient, AdminError, Result};

/// What a search leaves out for an account that may not view it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Hidden {
    Users,
    Groups,
    Clients,
    Organizations,
}

/// What the account is known to see, by realm.
#[derive(Debug)]
pub(crate) struct Visibility(SharedCache<(Arc<str>, Hidden), (), AdminError>);

impl Default for Visibility {
    fn default() -> Self {
        Self(SharedCache::new(64, Duration::from_secs(30)))
    }
}

impl Hidden {
    fn role(self) -> &'static str {
        match self {
            Self::Users | Self::Groups => USERS.view,
            Self::Clients => CLIENTS.view,
            Self::Organizations => ORGANIZATIONS.view,
        }
    }
}

impl AdminClient {
    /// Fails with the missing role if the account would have seen nothing anyway.
    pub(crate) async fn confirm_empty(&self, hidden: Hidden) -> Result<()> {
        let tokens = self.shared.login.tokens().await?;
        let has_role = self.holds(&tokens, hidden.role());
        if has_role == Some(true) {
            return Ok(());
        }
        let probe = || self.clone().probe(hidden, has_role.is_none());
        let known = &self.shared.visibility.0;
        (known.get_or_load((self.realm.clone(), hidden), |()| true, probe)).await
    }

    /// Fine-grained admin permissions are in no token, so only Keycloak's answers show them.
    async fn probe(self, hidden: Hidden, may_have_role: bool) -> Result<()> {
        let anything = match hidden {
            // A search by this field includes the service accounts.
            Hidden::Users => self.get(&["users"]).query("enabled", true),
            // A blank text, unlike none, finds subgroups too.
            Hidden::Groups => self.get(&["groups"]).query("search", " "),
            Hidden::Clients => self.get(&["clients"]),
            Hidden::Organizations => self.get(&["organizations"]),
        };
        match anything.query("max", 1).fetch::<Vec<IgnoredAny>>().await {
            Ok(seen) if seen.is_empty() => {}
            // A call that passed without the right to search was not filtered by it.
            Ok(_) | Err(AdminError::Forbidden { .. }) => return Ok(()),
            Err(error) => return Err(error),
        }
        match hidden {
            // For an unknown user, this takes the right to view all users.
            Hidden::Users | Hidden::Groups => {
                let path = ["attack-detection", "brute-force", "users", "nobody"];
                self.get(&path).send().await
            }
            Hidden::Organizations if may_have_role => Ok(()),
            // Every realm has clients.
            Hidden::Clients | Hidden::Organizations => Err(self.lacks(hidden.role())),
        }
    }
}
