//! The HTTP server, its state, and its faults.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

use axum::Router;
use axum::extract::{FromRequestParts, RawPathParams, Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use tokio::sync::watch;

use crate::failure::{Failure, Outcome};
use crate::model::{LogoutNotice, Realm};
use crate::{TestClock, admin, oidc};

/// A failure for the mock to simulate, with
/// [`FakeKeycloak::set_outage`](crate::FakeKeycloak::set_outage).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outage {
    /// Every request gets 503.
    Down,
    /// Every request waits until the outage ends.
    Hang,
    /// Every request gets 200 and a web page, as from a misconfigured proxy.
    Html,
}

pub(crate) type Realms = BTreeMap<String, Realm>;

#[derive(Default)]
pub(crate) struct Server {
    realms: Mutex<Realms>,
    pub(crate) clock: TestClock,
    pub(crate) outage: watch::Sender<Option<Outage>>,
    requests_by_path: Mutex<BTreeMap<String, usize>>,
}

impl Server {
    pub(crate) fn realms(&self) -> MutexGuard<'_, Realms> {
        self.realms.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn requests_by_path(&self) -> MutexGuard<'_, BTreeMap<String, usize>> {
        self.requests_by_path
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn router(self: &Arc<Self>) -> Router {
        Router::new()
            .nest("/realms/{realm}", oidc::routes())
            .nest("/admin/realms", admin::routes())
            .layer(middleware::from_fn_with_state(self.clone(), count_and_fail))
            .with_state(self.clone())
    }
}

async fn count_and_fail(
    State(server): State<Arc<Server>>,
    mut request: Request,
    next: Next,
) -> Response {
    *server
        .requests_by_path()
        .entry(request.uri().path().into())
        .or_default() += 1;
    let mut outages = server.outage.subscribe();
    let outage = outages
        .wait_for(|outage| *outage != Some(Outage::Hang))
        .await
        .ok()
        .and_then(|o| *o);
    match outage {
        None => {
            let (outbox, notices) = mpsc::channel::<LogoutNotice>();
            request.extensions_mut().insert(outbox);
            let asked = (request.method().clone(), request.uri().path().to_owned());
            let response = or_unimplemented(next.run(request).await, asked);
            while let Ok(notice) = notices.try_recv() {
                // One attempt, before the call returns, as Keycloak makes.
                let _ = deliver(notice).await;
            }
            response
        }
        Some(Outage::Html) => Html("<html><body>Welcome</body></html>").into_response(),
        Some(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

/// The router's own 404 or 405, which has no body, would pass for Keycloak's answer.
fn or_unimplemented(response: Response, (method, path): (Method, String)) -> Response {
    let is_unrouted = matches!(response.status().as_u16(), 404 | 405)
        && !response.headers().contains_key(header::CONTENT_TYPE);
    if is_unrouted && (path.starts_with("/realms/") || path.starts_with("/admin/")) {
        return Failure::unimplemented(&format!("{method} {path}")).into_response();
    }
    response
}

async fn deliver(notice: LogoutNotice) -> reqwest::Result<reqwest::Response> {
    let client = reqwest::Client::builder()
        .tls_certs_only([])
        .no_proxy()
        .timeout(Duration::from_secs(5))
        .build()?;
    client
        .post(notice.url)
        .form(&[("logout_token", notice.token)])
        .send()
        .await
}

/// What every handler needs of its request.
pub(crate) struct Call {
    pub(crate) server: Arc<Server>,
    /// The scheme and host that the caller used.
    pub(crate) asked_at: String,
    pub(crate) head: Parts,
    parameters: BTreeMap<String, String>,
}

impl Call {
    pub(crate) fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    pub(crate) fn header(&self, name: header::HeaderName) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub(crate) fn bearer(&self) -> Option<&str> {
        self.header(header::AUTHORIZATION)?.strip_prefix("Bearer ")
    }

    /// Works on the realm in the path, which is given with its issuer.
    pub(crate) fn in_realm<T>(
        &self,
        work: impl FnOnce(&mut Realm, &str) -> Outcome<T>,
    ) -> Outcome<T> {
        let mut realms = self.server.realms();
        let realm = self
            .parameter("realm")
            .and_then(|name| realms.get_mut(name));
        let realm = realm.ok_or_else(|| Failure::plain(404, "Realm does not exist"))?;
        let issuer = realm.issuer(&self.asked_at);
        let outcome = work(realm, &issuer);
        // Under the lock, so that the request which caused a notice is the one to deliver it.
        if let Some(outbox) = self.head.extensions.get::<mpsc::Sender<LogoutNotice>>() {
            realm
                .outbox
                .drain(..)
                .for_each(|notice| drop(outbox.send(notice)));
        }
        outcome
    }
}

impl FromRequestParts<Arc<Server>> for Call {
    type Rejection = StatusCode;

    async fn from_request_parts(
        head: &mut Parts,
        server: &Arc<Server>,
    ) -> Result<Self, StatusCode> {
        let parameters = RawPathParams::from_request_parts(head, server).await;
        let parameters = parameters.map_err(|_| StatusCode::BAD_REQUEST)?;
        let host = head
            .headers
            .get(header::HOST)
            .and_then(|host| host.to_str().ok());
        Ok(Self {
            server: server.clone(),
            asked_at: format!("http://{}", host.ok_or(StatusCode::BAD_REQUEST)?),
            head: head.clone(),
            parameters: parameters
                .iter()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        })
    }
}
