use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::{BoxFuture, Either};
use tower::{Layer, Service};
use tower_keycloak_layers::internal::can_change_things;
use tower_keycloak_layers::{Auth, AuthLayer};

use super::{Session, Site};

/// Middleware that authenticates a request by its bearer token or, if it has none, by its session
/// cookie. [`BrowserLogin::layer`](super::BrowserLogin::layer) returns it.
///
/// A browser that navigates to a page without a session is redirected to the login, and an API call
/// gets 401. A request that uses the cookie to change something must come from the same origin and
/// carry the [CSRF token](Session::csrf_token).
///
/// Requires the `login` feature.
#[doc(alias = "CSRF")]
#[derive(Debug, Clone)]
#[must_use]
pub struct SessionLayer {
    pub(super) auth: AuthLayer,
    pub(super) site: Arc<Site>,
}

impl SessionLayer {
    /// Lets a request with neither a session nor a token through, as an anonymous request. Handlers
    /// then take `Option<Principal>`.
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

/// The service inside a [`SessionLayer`] that checks requests for cross-site request forgery.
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
