//! Guards authorise the principal that the auth layer found.

mod future;
mod method;
mod organization;
mod require;
mod waiting;
mod write;

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use tower_keycloak_core::internal::caller_of;
use tower_keycloak_core::{Principal, Refusal};
use tower_service::Service;

pub use future::GuardFuture;
pub use method::MethodGuardLayer;
pub use organization::{CurrentOrganization, OrganizationLayer};
pub use require::RequireLayer;
pub use waiting::{AsyncCheck, AsyncGuard, async_guard};
pub use write::WriteGuardLayer;

use crate::preflight::skip_guard;

type Check = dyn Fn(&mut Parts) -> Result<(), Refusal> + Send + Sync;

/// A check that only a request with a principal can pass.
fn on_principal(
    check: impl Fn(&Principal, &Parts) -> Result<(), Refusal> + Send + Sync + 'static,
) -> Arc<Check> {
    Arc::new(move |request| {
        let principal = caller_of(&request.extensions)?;
        check(principal, request)
            .inspect(|()| tracing::debug!(subject = principal.subject(), "guard passed"))
    })
}

/// The tower service that [`RequireLayer`], [`WriteGuardLayer`], [`MethodGuardLayer`] and
/// [`OrganizationLayer`] wrap around an inner service.
#[derive(Clone)]
pub struct Guard<S> {
    inner: S,
    check: Arc<Check>,
}

impl<S> Guard<S> {
    fn decide(&self, request: &mut Parts) -> Result<(), Refusal> {
        match (self.check)(request) {
            Err(_) if skip_guard(request) => Ok(()),
            outcome => outcome,
        }
    }
}

impl<S, RequestBody, ResponseBody> Service<Request<RequestBody>> for Guard<S>
where
    S: Service<Request<RequestBody>, Response = Response<ResponseBody>>,
    ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = GuardFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let outcome = self.decide(&mut head);
        GuardFuture::new(outcome.map(|()| self.inner.call(Request::from_parts(head, body))))
    }
}

impl<S: fmt::Debug> fmt::Debug for Guard<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}
