use std::pin::Pin;
use std::task::{Context, Poll};

use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::Response;
use pin_project_lite::pin_project;
use tower_keycloak_core::Refusal;
use tower_keycloak_core::internal::refuse;

pin_project! {
    /// The response future of [`Guard`](super::Guard).
    #[derive(Debug)]
    pub struct GuardFuture<F> {
        #[pin]
        outcome: Outcome<F>,
    }
}

pin_project! {
    #[project = OutcomeProjection]
    #[derive(Debug)]
    enum Outcome<F> {
        Passed { #[pin] response: F },
        Refused { refusal: Option<Refusal> },
    }
}

impl<F> GuardFuture<F> {
    pub(crate) fn new(passed: Result<F, Refusal>) -> Self {
        let outcome = match passed {
            Ok(response) => Outcome::Passed { response },
            Err(refusal) => Outcome::Refused {
                refusal: Some(refusal),
            },
        };
        Self { outcome }
    }
}

impl<F, B, E> Future for GuardFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<Body>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().outcome.project() {
            // `Body::new` boxes any other body, and passes axum's own through for free.
            OutcomeProjection::Passed { response } => {
                response.poll(cx).map_ok(|ok| ok.map(Body::new))
            }
            OutcomeProjection::Refused { refusal } => {
                let refusal = refusal
                    .take()
                    .expect("a future is not polled once it is ready");
                Poll::Ready(Ok(refuse(refusal).map(Body::from)))
            }
        }
    }
}
