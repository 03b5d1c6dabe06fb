//! What Keycloak says to the service's own client.

use std::fmt;

use tower_keycloak_core::internal::{OAuthError, Realm, Reply, TransportError};

/// A refusal, in Keycloak's words.
pub(crate) struct Refused {
    pub(crate) status: u16,
    pub(crate) error: String,
    pub(crate) description: String,
}

impl Refused {
    pub(crate) fn of(reply: &Reply) -> Option<Self> {
        let OAuthError { error, description } = OAuthError::of(reply).unwrap_or_default();
        let status = reply.status.as_u16();
        (!reply.status.is_success()).then_some(Self {
            status,
            error,
            description,
        })
    }

    /// As the service's own log has it.
    pub(crate) fn advice(&self) -> Option<&'static str> {
        let (error, description) = (self.error.clone(), self.description.clone());
        OAuthError { error, description }.advice()
    }

    /// Otherwise Keycloak is in trouble, or something else has answered.
    pub(crate) fn is_about_the_client(&self) -> bool {
        !self.error.is_empty() && matches!(self.status, 400 | 401 | 403)
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&*self.error, &*self.description) {
            ("", _) => write!(
                f,
                "Keycloak's URL answered {}, with no OAuth error",
                self.status
            ),
            (error, "") => write!(f, "Keycloak answered {error:?}"),
            (error, description) => write!(f, "Keycloak answered {error:?}: {description:?}"),
        }
    }
}

/// Why Keycloak does not take the service's credentials, if it does not.
///
/// Introspection decides, since it needs no service account. The token endpoint says more of why.
pub(crate) async fn try_credentials(realm: &Realm) -> Result<Option<Refused>, TransportError> {
    let reply = realm.post_form(&["token", "introspect"], &[("token", "x")]);
    let Some(refused) = Refused::of(&reply.await?) else {
        return Ok(None);
    };
    if !refused.is_about_the_client() {
        return Ok(Some(refused));
    }
    let reply = realm.post_form(&["token"], &[("grant_type", "client_credentials")]);
    Ok(Refused::of(&reply.await?).or(Some(refused)))
}
