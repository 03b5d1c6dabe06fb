use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use async_trait::async_trait;
use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use tower_keycloak_core::Refusal;
use tower_service::Service;

use super::GuardFuture;
use crate::preflight::skip_guard;

/// A guard's check that has to wait, for example for a database.
#[async_trait]
pub trait AsyncCheck: Send + Sync + 'static {
    /// Passes the request, perhaps adding to it, or refuses it.
    async fn check(&self, request: &mut Parts) -> Result<(), Refusal>;

    /// Returns whether the request passes with no wait, as on a cached answer. If it does not,
    /// [`check`](Self::check) decides.
    fn passes_now(&self, _request: &mut Parts) -> bool {
        false
    }
}

/// Wraps a service in a check.
pub fn async_guard<S>(inner: S, check: Arc<dyn AsyncCheck>) -> AsyncGuard<S> {
    AsyncGuard { inner, check }
}

/// The tower service that the account and permission layers wrap around an inner service.
#[derive(Clone)]
pub struct AsyncGuard<S> {
    inner: S,
    check: Arc<dyn AsyncCheck>,
}

impl<S, RequestBody, ResponseBody> Service<Request<RequestBody>> for AsyncGuard<S>
where
    S: Service<Request<RequestBody>, Response = Response<ResponseBody>, Future: Send>
        + Clone
        + Send
        + 'static,
    RequestBody: Send + 'static,
    ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Body>, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        if skip_guard(&mut head) || self.check.passes_now(&mut head) {
            let response = self.inner.call(Request::from_parts(head, body));
            return Box::pin(GuardFuture::new(Ok(response)));
        }
        // The service that `poll_ready` has prepared goes with the request.
        let fresh = self.clone();
        let mut ready = std::mem::replace(self, fresh);
        Box::pin(async move {
            let outcome = ready.check.check(&mut head).await;
            GuardFuture::new(outcome.map(|()| ready.inner.call(Request::from_parts(head, body))))
                .await
        })
    }
}

impl<S: fmt::Debug> fmt::Debug for AsyncGuard<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncGuard")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}
