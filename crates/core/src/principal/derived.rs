//! What is read from a token's claims only when someone asks for it, and then kept with the token.
//!
//! Keycloak's answer about a token makes a new principal, so nothing here outlives its claims.

use std::any::{Any, type_name};
use std::marker::PhantomData;
use std::sync::{Arc, OnceLock};

use serde::de::DeserializeOwned;
use tower_keycloak_claims::ClaimSet;
use tower_keycloak_roles::Organization;

use super::near_miss::Clues;
use super::step_up::Login;
use super::{Facts, Impersonator, Principal};
use crate::refusal::Excerpt;
use crate::{Cause, Refusal};

#[derive(Default)]
pub(super) struct Derived {
    pub(super) organizations: OnceLock<Vec<Organization>>,
    pub(super) impersonator: OnceLock<Option<Box<Impersonator>>>,
    pub(super) clues: OnceLock<Clues>,
    pub(super) login: OnceLock<Login>,
    pub(super) digest: OnceLock<u64>,
}

/// The claims as one of the application's types. These form a list, which is read without a lock.
pub(super) struct Typed {
    /// A `T`, or an [`Unfit<T>`].
    value: Arc<dyn Any + Send + Sync>,
    next: OnceLock<Box<Typed>>,
}

/// A failure is kept too, as its detail.
struct Unfit<T>(String, PhantomData<T>);

impl Facts {
    pub(super) fn derived(&self) -> &Derived {
        self.derived.get_or_init(Box::default)
    }

    /// The value in that place, which `read` makes the first time.
    pub(super) fn derive<T: Default>(
        &self,
        place: impl FnOnce(&Derived) -> &OnceLock<T>,
        read: impl FnOnce(&ClaimSet<'_>) -> T,
    ) -> &T {
        place(self.derived()).get_or_init(|| {
            let claims = ClaimSet::parse(&self.text[self.claims.clone()]);
            claims.as_ref().map(read).unwrap_or_default()
        })
    }
}

impl Principal {
    /// Deserialises the claims into a type of your own. The result is kept for as long as the token
    /// is cached, so later requests do not parse again.
    ///
    /// If the claims do not fit the type, the error is a 403, as from the `Claims` extractor.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use tower_keycloak_testkit::Token;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// #[derive(serde::Deserialize)]
    /// struct Employment {
    ///     department: String,
    /// }
    ///
    /// let user = Token::user("alice").claim("department", "sales").principal();
    /// let employment: Arc<Employment> = user.cached_claims()?;
    /// assert_eq!(employment.department, "sales");
    /// # Ok(()) }
    /// ```
    pub fn cached_claims<T: DeserializeOwned + Send + Sync + 'static>(
        &self,
    ) -> Result<Arc<T>, Refusal> {
        let parse = || Typed {
            value: match self.claims::<T>() {
                Ok(claims) => Arc::new(claims),
                Err(error) => {
                    let (name, error) = (type_name::<T>(), error.to_string());
                    let why = format!("the claims are no {name}: {}", Excerpt(&error));
                    Arc::new(Unfit::<T>(why, PhantomData))
                }
            },
            next: OnceLock::new(),
        };
        let mut typed = self.0.typed.get_or_init(parse);
        loop {
            let other = match typed.value.clone().downcast() {
                Ok(claims) => return Ok(claims),
                Err(other) => other,
            };
            if let Some(Unfit(why, _)) = other.downcast_ref::<Unfit<T>>() {
                return Err(Cause::UnusableClaims.because(why).with_principal(self));
            }
            typed = typed.next.get_or_init(|| Box::new(parse()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tower_keycloak_roles::Requirement;

    use crate::principal::IssuerContext;
    use crate::{Config, Origin};

    #[test]
    fn a_pass_and_an_unread_refusal_parse_nothing() {
        let issuer = "https://sso.example/realms/acme";
        let context = IssuerContext::new(issuer, Origin::Own, &Config::new(issuer));
        let claims = r#"{"sub": "a", "exp": 32503680000, "organization": ["acme"],
                         "realm_access": {"roles": ["clerk"]}}"#;
        let user = Arc::new(context).dangerous_principal(claims).unwrap();

        user.require(&Requirement::any_role(["clerk"])).unwrap();
        let refusal = user.require(&Requirement::any_group(["/x"])).unwrap_err();
        assert_eq!(refusal.message(), "Requires one of groups: /x");
        assert!(user.0.derived.get().is_none());

        assert!(refusal.detail().is_some());
        assert!(user.0.derived().clues.get().is_some());
    }
}
