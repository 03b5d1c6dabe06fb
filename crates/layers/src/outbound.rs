use std::pin::Pin;
use std::task::{Context, Poll};

use axum_core::BoxError;
use http::header::AUTHORIZATION;
use http::{HeaderValue, Request};
use tower_keycloak_core::oauth::ServiceAccount;
use tower_layer::Layer;
use tower_service::Service;

/// Client middleware that puts a [`ServiceAccount`]'s token on every request of an HTTP or gRPC
/// client.
///
/// Every URL that the client calls receives the token, so use the client only for services that you
/// trust. If no token can be obtained, the call fails with a boxed
/// [`GrantError`](tower_keycloak_core::oauth::GrantError).
///
/// ```
/// use http::Request;
/// use tower::{ServiceBuilder, ServiceExt};
/// use tower_keycloak::oauth::{ServiceAccount, ServiceAccountLayer};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let channel = tower::service_fn(async |request: Request<()>| Ok::<_, std::convert::Infallible>(request));
/// let client = ServiceBuilder::new()
///     .layer(ServiceAccountLayer::new(ServiceAccount::new(&config)?))
///     .service(channel);
/// # assert!(client.oneshot(Request::new(())).await.unwrap().headers().contains_key("authorization"));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct ServiceAccountLayer(ServiceAccount);

impl ServiceAccountLayer {
    /// Creates a layer that sends this account's token.
    pub fn new(account: ServiceAccount) -> Self {
        Self(account)
    }
}

impl<S> Layer<S> for ServiceAccountLayer {
    type Service = WithServiceAccount<S>;

    fn layer(&self, inner: S) -> Self::Service {
        WithServiceAccount {
            inner,
            account: self.0.clone(),
        }
    }
}

/// The tower service that [`ServiceAccountLayer`] wraps around a client.
#[derive(Debug, Clone)]
pub struct WithServiceAccount<S> {
    inner: S,
    account: ServiceAccount,
}

impl<S, B> Service<Request<B>> for WithServiceAccount<S>
where
    S: Service<Request<B>, Error: Into<BoxError>, Future: Send> + Clone + Send + 'static,
    B: Send + 'static,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<S::Response, BoxError>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let fresh = self.clone();
        let mut ready = std::mem::replace(self, fresh);
        Box::pin(async move {
            let tokens = ready.account.tokens().await?;
            let mut value = HeaderValue::try_from(format!("Bearer {}", tokens.access_token()))?;
            value.set_sensitive(true);
            request.headers_mut().insert(AUTHORIZATION, value);
            ready.inner.call(request).await.map_err(Into::into)
        })
    }
}
