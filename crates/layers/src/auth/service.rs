use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower_service::Service;

use super::Settings;
use super::finish::Finish;
use super::future::{AuthFuture, Decision};
use crate::Amendments;

/// The tower service that [`AuthLayer`](super::AuthLayer) wraps around an inner service.
#[derive(Clone)]
pub struct Auth<S> {
    pub(super) inner: S,
    pub(super) settings: Arc<Settings>,
}

impl<S, RequestBody, ResponseBody> Service<Request<RequestBody>> for Auth<S>
where
    S: Service<Request<RequestBody>, Response = Response<ResponseBody>> + Clone,
    ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = AuthFuture<S, RequestBody>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let finish = Finish::of(&self.settings, &head);
        if let Some(outcome) = self.settings.decide_now(&head) {
            return AuthFuture::decided(&mut self.inner, head, body, outcome, finish);
        }

        // The future takes the service that was polled ready, and leaves us the fresh clone.
        let fresh = self.inner.clone();
        let ready = std::mem::replace(&mut self.inner, fresh);
        let settings = self.settings.clone();
        let decision = Box::pin(async move {
            let mut amendments = Amendments::default();
            let outcome = settings.decide(&mut head, &mut amendments).await;
            Decision {
                head,
                outcome,
                amendments,
            }
        });
        AuthFuture::deciding(ready, body, decision, finish)
    }
}

impl<S: fmt::Debug> fmt::Debug for Auth<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Auth")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}
