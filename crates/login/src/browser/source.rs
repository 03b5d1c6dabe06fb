//! A session as one more place for the auth layer to find an access token.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use axum::extract::{FromRequestParts, OptionalFromRequestParts, OriginalUri};
use axum::http::header::{ACCEPT, LOCATION, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, Uri, response};
use secrecy::SecretString;
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_layers::internal::is_allowed_preflight;
use tower_keycloak_layers::{Amendments, CredentialSource, Lookup};

use super::{CameFrom, Site, step_up};
use crate::cookies::add_cookies;
use crate::session::Record;

pub(super) const HX_REDIRECT: HeaderName = HeaderName::from_static("hx-redirect");
/// In milliseconds. If a token is refused this soon after we got it, a refresh would not help.
const MIN_AGE_TO_REPLACE: u64 = 1000;

/// An axum extractor for the browser session that authenticated a request.
///
/// A request with a bearer token has no session, and this extractor refuses it with 401. Take
/// `Option<Session>` on a route that serves both kinds of request.
///
/// Requires the `login` feature.
///
/// ```
/// use axum::{Router, response::Html, routing::get};
/// use tower_keycloak::login::Session;
///
/// async fn logout_form(session: Session) -> Html<String> {
///     let token = session.csrf_token();
///     Html(format!(r#"<form method="post" action="/auth/logout">
///         <button name="csrf_token" value="{token}">Log out</button></form>"#))
/// }
///
/// let routes: Router = Router::new().route("/", get(logout_form));
/// ```
#[derive(Clone)]
pub struct Session(pub(super) Arc<Record>);

impl Session {
    /// Returns the session's CSRF token.
    ///
    /// A page must send it with each request that changes something, such as a `POST`, in the
    /// `X-CSRFToken` header or in the form field `csrf_token`. The field must be within the first
    /// MiB of the form, so put it before any file.
    #[doc(alias = "XSRF")]
    pub fn csrf_token(&self) -> &str {
        &self.0.csrf_token
    }

    /// Returns the current access token, for calling other APIs as the user. Never put it in a
    /// page.
    pub fn access_token(&self) -> &str {
        &self.0.access_token
    }

    /// A CORS preflight passes guards unchecked, so it gets no session, even if an outer layer
    /// found one.
    fn of(request: &Parts) -> Option<Self> {
        let session = request.extensions.get().cloned();
        session.filter(|_| !is_allowed_preflight(request))
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("subject", &self.0.subject)
            .finish_non_exhaustive()
    }
}

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let missing = || {
            Refusal::new(Cause::MissingCredential).with_detail("this route needs a browser session")
        };
        Self::of(request).ok_or_else(missing)
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Session {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Option<Self>, Refusal> {
        Ok(Self::of(request))
    }
}

/// What sent the request, which decides how it is told to log in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RequestKind {
    Navigation,
    Htmx,
    Api,
}

impl RequestKind {
    pub(super) fn of(request: &Parts) -> Self {
        let header = |name| request.headers.get(name).map(HeaderValue::as_bytes);
        let wants_html = || {
            request
                .headers
                .get(ACCEPT)
                .and_then(|accept| accept.to_str().ok())
                .is_some_and(|accept| accept.contains("text/html"))
        };
        match (header("hx-request"), header("sec-fetch-mode")) {
            (Some(b"true"), _) => Self::Htmx,
            (_, Some(b"navigate")) => Self::Navigation,
            (_, None) if wants_html() => Self::Navigation,
            _ => Self::Api,
        }
    }
}

pub(super) struct SessionSource {
    pub(super) site: Arc<Site>,
    /// The auth layer's own source. If it finds a credential, the cookie is ignored.
    pub(super) first: Arc<dyn CredentialSource>,
}

#[async_trait]
impl CredentialSource for SessionSource {
    fn find<'r>(&self, request: &'r Parts) -> Lookup<'r> {
        let has_cookie = || {
            self.site
                .context
                .cookies
                .get(&request.headers, "")
                .is_some()
        };
        match self.first.find(request) {
            Lookup::Absent if has_cookie() || RequestKind::of(request) != RequestKind::Api => {
                Lookup::Later
            }
            found => found,
        }
    }

    fn finds_bearer_header_only(&self) -> bool {
        self.first.finds_bearer_header_only()
    }

    async fn fetch(
        &self,
        request: &mut Parts,
        response: &mut Amendments,
    ) -> Result<Option<SecretString>, Refusal> {
        if let Lookup::Later = self.first.find(request)
            && let Some(token) = self.first.fetch(request, response).await?
        {
            return Ok(Some(token));
        }
        let kind = RequestKind::of(request);
        if kind != RequestKind::Api {
            let (site, page) = (self.site.clone(), Page::of(request, kind));
            response
                .push(move |head| send_to_login(head, kind, || site.login_link(page.came_from())));
        }
        self.resume(request, response, None).await
    }

    /// Refreshes the refused token, which shows whether the session is over or only its roles
    /// changed.
    async fn fetch_again(
        &self,
        request: &mut Parts,
        response: &mut Amendments,
        refusal: Refusal,
    ) -> Result<Option<SecretString>, Refusal> {
        let is_replaceable = |Session(record): &Session| {
            self.site.context.now() >= record.obtained_at + MIN_AGE_TO_REPLACE
        };
        let Some(Session(refused)) = request.extensions.remove().filter(is_replaceable) else {
            return Err(refusal);
        };
        self.resume(request, response, Some(&refused.access_token))
            .await
    }
}

impl SessionSource {
    async fn resume(
        &self,
        request: &mut Parts,
        response: &mut Amendments,
        refused: Option<&str>,
    ) -> Result<Option<SecretString>, Refusal> {
        let mut cookies = Vec::new();
        let resumed = self
            .site
            .sessions
            .resume(&request.headers, refused, &mut cookies)
            .await;
        if !cookies.is_empty() {
            response.push(|head| add_cookies(&mut head.headers, cookies));
        }
        Ok(resumed?.map(|record| {
            let token = record.access_token.as_str().into();
            request.extensions.insert(Session(Arc::new(record)));
            token
        }))
    }
}

/// The page to come back to, as the request names it. Only a refusal turns it into a link.
enum Page {
    InHeader(Option<HeaderValue>),
    Requested(Uri),
}

impl Page {
    /// A form's target cannot be fetched again, but the form's page can.
    fn of(request: &Parts, kind: RequestKind) -> Self {
        let header = |name| Self::InHeader(request.headers.get(name).cloned());
        match kind {
            RequestKind::Htmx => header("hx-current-url"),
            _ if request.method == Method::GET => Self::Requested(received_uri(request).clone()),
            _ => header("referer"),
        }
    }

    fn came_from(&self) -> CameFrom<'_> {
        match self {
            Self::InHeader(value) => {
                let url = value.as_ref().and_then(|value| value.to_str().ok());
                CameFrom::Url(url.unwrap_or_default())
            }
            Self::Requested(uri) => {
                CameFrom::Received(uri.path_and_query().map_or("/", |path| path.as_str()))
            }
        }
    }
}

/// Returns the URI as it was before any nested router stripped its prefix.
pub(super) fn received_uri(request: &Parts) -> &Uri {
    let original = request.extensions.get();
    original.map_or(&request.uri, |OriginalUri(uri)| uri)
}

fn send_to_login(head: &mut response::Parts, kind: RequestKind, login: impl FnOnce() -> String) {
    use Cause::{Expired, Inactive, MissingCredential, Revoked, UnknownKey};
    // Redirect only for causes that a login fixes, or the browser would loop.
    let login = match head
        .extensions
        .get::<Refusal>()
        .map(|refusal| (refusal.cause(), refusal.step_up()))
    {
        Some((_, Some(wanted))) if step_up::fits_in_query(wanted) => {
            format!("{}&{}", login(), step_up::to_query(wanted))
        }
        Some((MissingCredential | Expired | Revoked | Inactive | UnknownKey, _)) => login(),
        _ => return,
    };
    let Ok(login) = login.try_into() else { return };
    if kind == RequestKind::Htmx {
        // htmx cannot follow a redirect to another origin, but this header makes it navigate.
        head.headers.insert(HX_REDIRECT, login);
    } else {
        head.status = StatusCode::SEE_OTHER;
        head.headers.remove(WWW_AUTHENTICATE);
        head.headers.insert(LOCATION, login);
    }
}
