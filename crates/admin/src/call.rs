//! One request to the admin API: its URL, its token and its retries.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use http::header::{ACCEPT, CONTENT_TYPE, LOCATION};
use http::{Method, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tower_keycloak_core::internal::{Excerpt, Reply};
use tower_keycloak_core::oauth::Tokens;
use url::{Url, form_urlencoded};

use crate::rights::needed_for;
use crate::visibility::Hidden;
use crate::{Actor, AdminClient, AdminError, Listing, Result};

/// Stricter than a URL needs: Keycloak also reads `;` in a path as syntax.
const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_times(3)
    .with_jitter();

/// An import does a great deal in one transaction.
const LEAST_TIME_TO_IMPORT: Duration = Duration::from_secs(120);

const JSON: &str = "application/json";

/// A call to any endpoint of the admin API, from [`AdminClient::raw`].
///
/// Finish it with [`send`](Self::send), [`fetch`](Self::fetch), [`list`](Self::list) or
/// [`create`](Self::create). A call that Keycloak cannot have acted on is retried up to three
/// times. Once Keycloak may have acted, only a safe method such as `GET` is retried.
#[derive(Clone)]
#[must_use]
pub struct RawCall {
    admin: AdminClient,
    method: Method,
    url: Result<Url>,
    /// With its media type.
    body: Option<(&'static str, Vec<u8>)>,
    needed_roles: Vec<&'static str>,
    hidden: Option<Hidden>,
    timeout: Duration,
    repeatable: bool,
}

/// A failed attempt, and what trying again would mean.
enum Failure {
    Final(AdminError),
    /// Keycloak has not acted.
    Unseen(AdminError),
    /// Keycloak may have acted.
    Uncertain(AdminError),
}

impl RawCall {
    pub(crate) fn new(admin: &AdminClient, method: Method, path: &[&str]) -> Self {
        let url = path
            .iter()
            .try_fold(admin.shared.base.clone(), |mut url, segment| {
                // No encoding keeps these from meaning another path.
                if matches!(*segment, "" | "." | "..") {
                    return Err(AdminError::NotFound(format!(
                        "{} is no id or name",
                        Excerpt(segment)
                    )));
                }
                url.set_path(&format!(
                    "{}/{}",
                    url.path(),
                    utf8_percent_encode(segment, SEGMENT)
                ));
                Ok(url)
            });
        Self {
            admin: admin.clone(),
            repeatable: method.is_safe(),
            needed_roles: needed_for(&method, path),
            method,
            url,
            body: None,
            hidden: None,
            timeout: admin.shared.transport.timeout(),
        }
    }

    /// Adds a query parameter. The name and the value are URL-encoded for you.
    pub fn query(mut self, name: &str, value: impl fmt::Display) -> Self {
        if let Ok(url) = &mut self.url {
            url.query_pairs_mut().append_pair(name, &value.to_string());
        }
        self
    }

    /// Sets the request's body to this value, as JSON.
    pub fn json(mut self, body: &(impl Serialize + ?Sized)) -> Self {
        match serde_json::to_vec(body) {
            Ok(body) => self.body = Some((JSON, body)),
            Err(error) => {
                self.url = Err(AdminError::BadRequest(format!(
                    "the body is not JSON: {error}"
                )))
            }
        }
        self
    }

    /// Makes the call, and ignores the response's body.
    pub async fn send(self) -> Result<()> {
        self.execute().await.map(drop)
    }

    /// Makes the call, and deserialises the response's JSON body.
    pub async fn fetch<T: DeserializeOwned>(self) -> Result<T> {
        parse(&self.execute().await?.body)
    }

    /// Returns a stream of all of a list's items, which pages with the `first` and `max` query
    /// parameters. Each item comes once.
    pub fn list<T: DeserializeOwned + Send + 'static>(self) -> Listing<T> {
        Listing::of(self)
    }

    /// For a list that has no pages.
    pub(crate) async fn fetch_all<T: DeserializeOwned>(self) -> Result<Vec<T>> {
        let items: Vec<T> = parse(&self.execute().await?.body)?;
        if items.is_empty() {
            self.confirm_empty().await?;
        }
        Ok(items)
    }

    pub(crate) async fn count(self) -> Result<u64> {
        let count = parse(&self.execute().await?.body)?;
        if count == 0 {
            self.confirm_empty().await?;
        }
        Ok(count)
    }

    pub(crate) async fn confirm_empty(&self) -> Result<()> {
        match self.hidden {
            Some(hidden) => self.admin.confirm_empty(hidden).await,
            None => Ok(()),
        }
    }

    /// Makes a call that adds what may be there already. Of two at the same moment, Keycloak
    /// refuses one as a duplicate; sent again, that one finds nothing left to add.
    pub(crate) async fn add(self) -> Result<()> {
        match self.execute().await {
            Err(AdminError::BadRequest(_) | AdminError::Conflict(_)) => self.send().await,
            outcome => outcome.map(drop),
        }
    }

    /// Makes the call, and returns the id of what it created, from the end of the `Location`
    /// header.
    pub async fn create(self) -> Result<String> {
        let reply = self.execute().await?;
        let location = reply
            .headers
            .get(LOCATION)
            .and_then(|value| value.to_str().ok());
        let (_, id) = location
            .and_then(|url| url.rsplit_once('/'))
            .ok_or_else(|| AdminError::Unavailable("Keycloak's reply has no Location".into()))?;
        Ok(percent_decode_str(id).decode_utf8_lossy().into())
    }

    pub(crate) fn form(mut self, fields: &[(&str, &str)]) -> Self {
        let mut form = form_urlencoded::Serializer::new(String::new());
        let body = form.extend_pairs(fields).finish();
        self.body = Some(("application/x-www-form-urlencoded", body.into()));
        self
    }

    /// Asks for the attributes too, which some lists leave out.
    pub(crate) fn in_full(self) -> Self {
        self.query("briefRepresentation", false)
    }

    /// Marks a search that answers a missing role with an empty list, and not with 403.
    pub(crate) fn hiding(mut self, hidden: Hidden) -> Self {
        self.hidden = Some(hidden);
        self
    }

    pub(crate) fn also_needing(mut self, roles: impl IntoIterator<Item = &'static str>) -> Self {
        self.needed_roles.extend(roles);
        self
    }

    pub(crate) fn importing(mut self) -> Self {
        self.timeout = self.timeout.max(LEAST_TIME_TO_IMPORT);
        self
    }

    pub(crate) fn repeatable(mut self) -> Self {
        self.repeatable = true;
        self
    }

    async fn execute(&self) -> Result<Reply> {
        let url = self.url.clone()?;
        let mut pauses = BACKOFF.build();
        let mut may_have_acted = false;
        loop {
            let error = match self.attempt(&url, may_have_acted).await {
                Ok(reply) => return Ok(reply),
                Err(Failure::Unseen(error)) => error,
                Err(Failure::Uncertain(error)) if self.repeatable => {
                    may_have_acted = true;
                    error
                }
                Err(Failure::Uncertain(error) | Failure::Final(error)) => return Err(error),
            };
            tracing::debug!(%error, "admin call failed");
            tokio::time::sleep(pauses.next().ok_or(error)?).await;
        }
    }

    async fn attempt(&self, url: &Url, may_have_acted: bool) -> Result<Reply, Failure> {
        let (mut reply, mut tokens) = self.send_once(url).await?;
        let actor = self.admin.shared.login.actor();
        // The token may have ended early, or predate a right that the account has now.
        if is_denial(&reply) && actor != Actor::Caller {
            (reply, tokens) = self.send_once(url).await?;
        }
        let error = || AdminError::from_reply(&reply, actor);
        let is_web_page = reply.body.trim_ascii_start().starts_with(b"<");
        match reply.status.as_u16() {
            200..300 if is_web_page => Err(Failure::Uncertain(AdminError::Unavailable(
                "the admin API's URL answered with a web page".into(),
            ))),
            200..300 => Ok(reply),
            403 => Err(Failure::Final(
                self.admin.denied(&tokens, &self.needed_roles),
            )),
            // Our own earlier attempt deleted it.
            404 if may_have_acted
                && self.method == Method::DELETE
                && matches!(error(), AdminError::NotFound(_)) =>
            {
                Ok(reply)
            }
            429 => Err(Failure::Unseen(error())),
            502..=504 => Err(Failure::Uncertain(error())),
            _ => Err(Failure::Final(error())),
        }
    }

    async fn send_once(&self, url: &Url) -> Result<(Reply, Arc<Tokens>), Failure> {
        let shared = &self.admin.shared;
        let tokens = shared.login.tokens().await.map_err(|error| match error {
            AdminError::Unavailable(_) => Failure::Unseen(error),
            _ => Failure::Final(error),
        })?;
        let request = shared.transport.request(self.method.clone(), url.clone());
        let mut request = request
            .bearer_auth(tokens.access_token())
            .header(ACCEPT, JSON)
            .timeout(self.timeout);
        if let Some((media_type, body)) = &self.body {
            request = request.header(CONTENT_TYPE, *media_type).body(body.clone());
        }
        let reply = shared.transport.send(request).await.map_err(|error| {
            let failure = if error.unsent {
                Failure::Unseen
            } else {
                Failure::Uncertain
            };
            failure(AdminError::Unavailable(error.to_string()))
        })?;
        if is_denial(&reply) {
            shared.login.discard(&tokens);
        }
        Ok((reply, tokens))
    }
}

pub(crate) fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    // The parser's own message may quote a secret.
    serde_json::from_slice(json).map_err(|error| {
        let (expected, column) = (std::any::type_name::<T>(), error.column());
        AdminError::Unavailable(format!(
            "Keycloak's reply is no {expected} (column {column})"
        ))
    })
}

fn is_denial(reply: &Reply) -> bool {
    matches!(
        reply.status,
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
    )
}

/// The body may hold a password.
impl fmt::Debug for RawCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawCall")
            .field("method", &self.method)
            .field("path", &self.url.as_ref().map(Url::path))
            .finish_non_exhaustive()
    }
}
