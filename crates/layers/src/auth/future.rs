use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_keycloak_core::Refusal;
use tower_service::Service;

use super::decide::Caller;
use super::finish::Finish;
use crate::{Amendments, GuardFuture};

pub(super) struct Decision {
    pub(super) head: Parts,
    pub(super) outcome: Result<Caller, Refusal>,
    pub(super) amendments: Amendments,
}

type PendingDecision = Pin<Box<dyn Future<Output = Decision> + Send>>;

pin_project! {
    /// The response future of [`Auth`](super::Auth).
    pub struct AuthFuture<S, B> where S: Service<Request<B>> {
        #[pin]
        state: State<S, B, S::Future>,
        finish: Finish,
        amendments: Amendments,
    }
}

pin_project! {
    #[project = StateProjection]
    enum State<S, B, F> {
        Deciding { decision: PendingDecision, service_and_body: Option<(S, B)> },
        Responding { #[pin] response: GuardFuture<F> },
    }
}

impl<S: Service<Request<B>>, B> AuthFuture<S, B> {
    pub(super) fn decided(
        service: &mut S,
        head: Parts,
        body: B,
        outcome: Result<Caller, Refusal>,
        finish: Finish,
    ) -> Self {
        Self {
            state: respond(service, head, body, outcome),
            finish,
            amendments: Amendments::default(),
        }
    }

    pub(super) fn deciding(service: S, body: B, decision: PendingDecision, finish: Finish) -> Self {
        Self {
            state: State::Deciding {
                decision,
                service_and_body: Some((service, body)),
            },
            finish,
            amendments: Amendments::default(),
        }
    }
}

fn respond<S: Service<Request<B>>, B>(
    service: &mut S,
    mut head: Parts,
    body: B,
    outcome: Result<Caller, Refusal>,
) -> State<S, B, S::Future> {
    let response = GuardFuture::new(outcome.and_then(|caller| {
        caller.record(&mut head)?;
        Ok(service.call(Request::from_parts(head, body)))
    }));
    State::Responding { response }
}

impl<S, B, ResponseBody> Future for AuthFuture<S, B>
where
    S: Service<Request<B>, Response = Response<ResponseBody>>,
    ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<Body>, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let mut response = loop {
            match this.state.as_mut().project() {
                StateProjection::Responding { response } => break ready!(response.poll(cx))?,
                StateProjection::Deciding {
                    decision,
                    service_and_body,
                } => {
                    let Decision {
                        head,
                        outcome,
                        amendments,
                    } = ready!(decision.as_mut().poll(cx));
                    let (mut service, body) =
                        service_and_body.take().expect("a decision is made once");
                    *this.amendments = amendments;
                    this.state.set(respond(&mut service, head, body, outcome));
                }
            }
        };
        response = this.finish.apply(response);
        if !this.amendments.is_empty() {
            let (mut head, body) = response.into_parts();
            std::mem::take(this.amendments).apply(&mut head);
            response = Response::from_parts(head, body);
        }
        Poll::Ready(Ok(response))
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for AuthFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthFuture").finish_non_exhaustive()
    }
}
