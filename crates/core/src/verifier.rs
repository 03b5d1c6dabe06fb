use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use crate::{Cause, Principal, Refusal};

/// What a caller presented, not yet verified. Its `Debug` output hides the token.
#[derive(Clone, Copy)]
pub struct Credential<'a> {
    token: &'a [u8],
    proven_key: Option<&'a str>,
}

impl<'a> Credential<'a> {
    /// A bearer token, without the `Bearer ` scheme.
    pub fn bearer(token: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self {
            token: token.as_ref(),
            proven_key: None,
        }
    }

    /// A token whose sender has proved, with DPoP, to hold the key with this thumbprint.
    #[doc(hidden)]
    pub fn bound(token: &'a [u8], thumbprint: &'a str) -> Self {
        Self {
            token,
            proven_key: Some(thumbprint),
        }
    }

    /// Passes its token's principal if the key that it is bound to, or none, is the one proved.
    #[doc(hidden)]
    #[inline]
    pub fn held_by(self, principal: Principal) -> Result<Principal, Refusal> {
        let refusal = match (principal.bound_key(), self.proven_key) {
            (bound, proven) if bound == proven => return Ok(principal.shown(self.token)),
            (_, None) => Cause::SenderBound
                .because("the token is bound to a key (`cnf`), and came as a bearer token"),
            (None, _) => Cause::BadProof.because("the token is bound to no key"),
            _ => Cause::BadProof.because("the token is bound to another key than the proof's"),
        };
        Err(refusal)
    }

    /// The token. Keep it out of logs.
    pub fn expose_token(self) -> &'a [u8] {
        self.token
    }
}

impl fmt::Debug for Credential<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").finish_non_exhaustive()
    }
}

/// Verifies credentials for the auth layer.
///
/// [`Validator`](crate::Validator) is the verifier for one realm. Implement this trait, with
/// `#[async_trait]`, to choose among validators or to add a check of your own to one.
///
/// ```
/// # use async_trait::async_trait;
/// # use tower_keycloak_core::*;
/// # use tower_keycloak_testkit::Token;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// struct VerifiedOnly(Validator);
///
/// #[async_trait]
/// impl Verifier for VerifiedOnly {
///     async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal> {
///         let user = self.0.verify(credential).await?;
///         user.email_verified().then_some(user).ok_or(Refusal::new(Cause::Forbidden))
///     }
/// }
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
///
/// let verifier = VerifiedOnly(Validator::new(&config)?);
/// let token = realm.sign(Token::user("alice").claim("email_verified", false));
/// assert_eq!(verifier.verify(Credential::bearer(&token)).await.unwrap_err().status(), 403);
/// # Ok(()) }
/// ```
#[async_trait]
pub trait Verifier: Send + Sync + 'static {
    /// Verifies the credential, waiting if need be.
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal>;

    /// Gives the result of [`verify`](Self::verify) if that takes no waiting, which spares the
    /// request a boxed future.
    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal, Refusal>> {
        let _ = credential;
        None
    }

    /// Refuses a user whose token is good, but who may not stay, on the routes that describe a session.
    #[doc(hidden)]
    async fn check_standing(&self, _: &Principal) -> Result<(), Refusal> {
        Ok(())
    }
}

#[async_trait]
impl<V: Verifier + ?Sized> Verifier for Arc<V> {
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal> {
        (**self).verify(credential).await
    }

    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal, Refusal>> {
        (**self).verify_now(credential)
    }

    async fn check_standing(&self, user: &Principal) -> Result<(), Refusal> {
        (**self).check_standing(user).await
    }
}
