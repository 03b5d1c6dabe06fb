use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use crate::{Cause, Principal, Refusal};

/// The token that a caller presented, before it is verified. Its `Debug` output hides the token.
#[derive(Clone, Copy)]
pub struct Credential<'a> {
    token: &'a [u8],
    proven_key: Option<&'a str>,
}

impl<'a> Credential<'a> {
    /// Wraps a bearer token, given without the `Bearer ` prefix.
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

    /// Returns the principal if its token is bound to the key that the caller proved, or if there
    /// is neither a binding nor a proof.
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

    /// Returns the token. Keep it out of logs.
    pub fn expose_token(self) -> &'a [u8] {
        self.token
    }
}

impl fmt::Debug for Credential<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").finish_non_exhaustive()
    }
}

/// Turns a credential into a [`Principal`], for the auth layer.
///
/// [`Validator`](crate::Validator) is the verifier for one realm, and [`Tenants`](crate::Tenants)
/// for several. Implement this trait, with `#[async_trait]`, to choose among validators or to add a
/// check of your own to one.
///
/// ```
/// use tower_keycloak::extend::{Credential, Verifier, async_trait};
/// use tower_keycloak::{Cause, Principal, Refusal, Validator};
/// use tower_keycloak_testkit::Token;
///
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
#[doc(alias = "authenticator")]
#[async_trait]
pub trait Verifier: Send + Sync + 'static {
    /// Verifies the credential, and returns its principal or the reason for refusing it.
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal>;

    /// Returns the result of [`verify`](Self::verify) if it is available without waiting, which
    /// saves the request a boxed future. With `None`, the default, the layer calls `verify`.
    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal, Refusal>> {
        let _ = credential;
        None
    }

    /// Refuses a user whose token is valid but whose account is not, such as a blocked one. The
    /// routes that describe a session call it.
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
