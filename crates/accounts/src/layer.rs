use std::sync::Arc;

use async_trait::async_trait;
use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::http::request::Parts;
use tower_keycloak_core::internal::caller_of;
use tower_keycloak_core::{Cause, Principal, Refusal};
use tower_keycloak_layers::AsyncGuard;
use tower_keycloak_layers::internal::{AsyncCheck, async_guard};
use tower_layer::Layer;

use crate::cache::Resolved;
use crate::{Account, Accounts};

/// Middleware that finds each caller's [`Account`], for handlers that take one as an argument. Get
/// it from [`Accounts::layer`], and put it inside the auth layer.
///
/// A blocked or deleted account gets 403, and a request gets 503 if the store cannot be read. An
/// anonymous request passes without an account. A cached account takes no query.
///
/// Requires the `accounts` feature.
#[derive(Debug, Clone)]
#[must_use]
pub struct AccountLayer(Arc<Accounts>);

impl Accounts {
    /// Returns the middleware that the [`Account`] extractor needs.
    pub fn layer(&self) -> AccountLayer {
        AccountLayer(Arc::new(self.clone()))
    }
}

impl<S> Layer<S> for AccountLayer {
    type Service = AsyncGuard<S>;

    fn layer(&self, inner: S) -> AsyncGuard<S> {
        async_guard(inner, self.0.clone())
    }
}

/// An account that an outer layer has resolved for this request.
#[derive(Clone)]
struct Screened {
    by: Accounts,
    user: Principal,
    account: Resolved,
}

impl Accounts {
    /// Refuses a blocked or deleted account, and lets a caller without one pass. An
    /// [`AccountLayer`] further in then need not resolve the account again.
    #[doc(hidden)]
    pub async fn screen(&self, user: Principal, request: &mut Parts) -> Result<(), Refusal> {
        let account = match self.resolve_shared(&user).await {
            Err(refusal) if refusal.cause() == Cause::NoAccount => return Ok(()),
            account => account?,
        };
        let by = self.clone();
        request.extensions.insert(Screened { by, user, account });
        Ok(())
    }
}

#[async_trait]
impl AsyncCheck for Accounts {
    async fn check(&self, request: &mut Parts) -> Result<(), Refusal> {
        let earlier = request.extensions.remove::<Screened>();
        let user = match caller_of(&request.extensions) {
            Err(refusal) if refusal.cause() == Cause::MissingCredential => return Ok(()),
            user => user?,
        };
        // Middleware in between may have replaced the principal.
        let fits = |it: &Screened| Arc::ptr_eq(&it.by.0, &self.0) && it.user.is_clone_of(user);
        let account = match earlier.filter(fits) {
            Some(earlier) => earlier.account.into_account(),
            None => self.resolve(user).await?,
        };
        request.extensions.insert(account);
        Ok(())
    }
}

impl<S: Sync> FromRequestParts<S> for Account {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        caller_of(&request.extensions)?;
        let missing = || {
            Refusal::new(Cause::MissingAuthLayer)
                .with_detail("the Account extractor ran with no AccountLayer outside it")
        };
        request.extensions.get().cloned().ok_or_else(missing)
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Account {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Option<Self>, Refusal> {
        match <Self as FromRequestParts<S>>::from_request_parts(request, state).await {
            Err(refusal) if refusal.cause() == Cause::MissingCredential => Ok(None),
            account => account.map(Some),
        }
    }
}
