use std::fmt;

use tower_keycloak_claims::{Claim, ClaimSet};

use super::Principal;

/// The administrator or service that is acting as the user, from [`Principal::impersonator`]. It
/// displays as the user name, or else the actor, or else the id.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
pub struct Impersonator {
    id: Option<String>,
    username: Option<String>,
    actor: Option<String>,
}

impl Impersonator {
    /// Returns `impersonator.id`, from Keycloak's mapper *Impersonator User ID*. That user may
    /// belong to the `master` realm.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// Returns `impersonator.username`, from the mapper *Impersonator Username*.
    pub fn username(&self) -> Option<&str> {
        self.username.as_deref()
    }

    /// Returns `act.sub` (RFC 8693). Keycloak's introspection puts a user name there, and not an
    /// id.
    pub fn actor(&self) -> Option<&str> {
        self.actor.as_deref()
    }

    /// A claim in a shape that we do not know still means that somebody else is acting.
    fn read(claims: &ClaimSet<'_>) -> Option<Box<Self>> {
        let [impersonator, act] = ["impersonator", "act"]
            .map(|name| claims.get(name).filter(|claim| claim.json() != "null"));
        let member = |claim: Option<Claim<'_>>, name| Some(claim?.object()?.text(name)?.into());
        impersonator.or(act).map(|_| {
            Box::new(Self {
                id: member(impersonator, "id"),
                username: member(impersonator, "username"),
                actor: member(act, "sub"),
            })
        })
    }
}

impl fmt::Display for Impersonator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.username().or(self.actor()).or(self.id());
        f.pad(name.unwrap_or("unknown"))
    }
}

impl Principal {
    /// Returns who is acting as this user, according to the claims `impersonator` and `act`.
    ///
    /// By default a token has neither claim. So `None` rules out impersonation only if the token's
    /// client has Keycloak's impersonator mappers, or the validation mode is hybrid or introspect.
    ///
    /// ```
    /// use tower_keycloak_testkit::Token;
    ///
    /// let claim = serde_json::json!({"id": "42", "username": "support"});
    /// let user = Token::user("alice").claim("impersonator", claim).principal();
    /// assert_eq!(user.impersonator().unwrap().to_string(), "support");
    /// ```
    #[doc(alias = "act", alias = "actor")]
    pub fn impersonator(&self) -> Option<&Impersonator> {
        (self.0.derive(|kept| &kept.impersonator, Impersonator::read)).as_deref()
    }
}
