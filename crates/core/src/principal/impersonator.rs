use std::fmt;

use tower_keycloak_claims::{Claim, ClaimSet};

use super::Principal;

/// Whoever acts in a user's name. It displays as the best name that the claims give.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
pub struct Impersonator {
    id: Option<String>,
    username: Option<String>,
    actor: Option<String>,
}

impl Impersonator {
    /// `impersonator.id`, from Keycloak's mapper *Impersonator User ID*. That user may be of the
    /// `master` realm.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// `impersonator.username`, from the mapper *Impersonator Username*.
    pub fn username(&self) -> Option<&str> {
        self.username.as_deref()
    }

    /// `act.sub` (RFC 8693). Keycloak's introspection puts a user name there, and no id.
    pub fn actor(&self) -> Option<&str> {
        self.actor.as_deref()
    }

    /// A claim that names nobody in a way that we know still says that somebody else is acting.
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
    /// Who is acting as this user, by the claims `impersonator` and `act`.
    ///
    /// A stock token has neither, so `None` proves nothing until the token's client has Keycloak's
    /// impersonator mappers, or the validation mode is hybrid or introspect.
    ///
    /// ```
    /// # use tower_keycloak_testkit::Token;
    /// let claim = serde_json::json!({"id": "42", "username": "support"});
    /// let user = Token::user("alice").claim("impersonator", claim).principal();
    /// assert_eq!(user.impersonator().unwrap().to_string(), "support");
    /// ```
    #[doc(alias = "act", alias = "actor")]
    pub fn impersonator(&self) -> Option<&Impersonator> {
        (self.0.derive(|kept| &kept.impersonator, Impersonator::read)).as_deref()
    }
}
