use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::{BoxFuture, Either};
use tower::{Layer, Service};
use tower_keycloak_layers::internal::can_change_things;
use tower_keycloak_layers::{Auth, AuthLayer};

use super::{Session, Site};

/// An auth layer that takes a bearer token or else the session cookie, and checks cookie requests
/// for forgery. From [`BrowserLogin::layer`](super::BrowserLogin::layer).
#[derive(Debug, Clone)]
#[must_use]
pub struct SessionLayer {
    pub(super) auth: AuthLayer,
    pub(super) site: Arc<Site>,
}

impl SessionLayer {
    /// Lets a request with no session and no token through, as anonymous.
    pub fn optional(mut self) -> Self {
        self.auth = self.auth.optional();
        self
    }
}

impl<S> Layer<S> for SessionLayer {
    type Service = Auth<CsrfGuard<S>>;

    fn layer(&self, inner: S) -> Self::Service {
        self.auth.layer(CsrfGuard {
            inner,
            site: self.site.clone(),
        })
    }
}

/// The inner service that [`SessionLayer`] makes.
#[derive(Debug, Clone)]
pub struct CsrfGuard<S> {
    inner: S,
    site: Arc<Site>,
}

impl<S> Service<Request> for CsrfGuard<S>
where
    S: Service<Request, Response = Response, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = Either<S::Future, BoxFuture<'static, Result<Response, S::Error>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let (head, body) = request.into_parts();
        let Some(session) = head
            .extensions
            .get::<Session>()
            .filter(|_| can_change_things(&head))
            .cloned()
        else {
            return Either::Left(self.inner.call(Request::from_parts(head, body)));
        };
        let fresh = self.clone();
        let mut ready = std::mem::replace(self, fresh);
        Either::Right(Box::pin(async move {
            match ready
                .site
                .check_csrf(&head, body, session.csrf_token())
                .await
            {
                Ok(body) => ready.inner.call(Request::from_parts(head, body)).await,
                Err(refusal) => Ok(refusal.into_response()),
            }
        }))
    }
}
