use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use crate::{Principal, Refusal};

/// What a caller presented, not yet judged. Its `Debug` output hides the token.
#[derive(Clone, Copy)]
pub struct Credential<'a> {
    token: &'a [u8],
}

impl<'a> Credential<'a> {
    /// A bearer token, without the `Bearer ` scheme.
    pub fn bearer(token: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self {
            token: token.as_ref(),
        }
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

/// Judges credentials for the auth layer.
///
/// [`Validator`](crate::Validator) is the verifier for one realm. Implement this trait, with
/// `#[async_trait]`, to choose among validators or to add a check of your own to one.
#[async_trait]
pub trait Verifier: Send + Sync + 'static {
    /// Judges the credential, waiting if need be.
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal>;

    /// Gives the verdict of [`verify`](Self::verify) if that takes no waiting, which spares the
    /// request a boxed future.
    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal, Refusal>> {
        let _ = credential;
        None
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
}
