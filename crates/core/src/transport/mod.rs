//! Every outside call goes through here, for its timeout, its size limit and its ban on redirects.

mod clients;
mod error;

use std::fmt;
use std::time::Duration;

use http::header::USER_AGENT;
use http::{HeaderMap, StatusCode};
use reqwest::{Method, RequestBuilder};
use url::Url;

pub(crate) use clients::Clients;
pub use error::TransportError;

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: usize = 1024 * 1024;

/// An HTTP client with our limits.
#[derive(Debug, Clone)]
pub struct Transport {
    clients: Clients,
    /// It only starts requests. Each is sent by the client for its URL.
    first_client: reqwest::Client,
    allow_http: bool,
    timeout: Duration,
    max_reply_bytes: usize,
}

/// A whole reply. Its `Debug` output hides the body, which may hold tokens.
pub struct Reply {
    /// The status.
    pub status: StatusCode,
    /// The headers.
    pub headers: HeaderMap,
    /// The body.
    pub body: Vec<u8>,
}

impl Transport {
    /// Clients of its own, with the default timeout.
    pub fn with_defaults() -> Result<Self, String> {
        // That client is the cheapest to make.
        let loopback = Url::parse("http://localhost").map_err(|error| error.to_string())?;
        Self::to(&loopback, Clients::own(None)?, false)
    }

    /// On this client.
    pub fn new(client: reqwest::Client, timeout: Duration) -> Self {
        Self {
            clients: Clients::given(client.clone()),
            first_client: client,
            allow_http: false,
            timeout,
            max_reply_bytes: MAX_REPLY_BYTES,
        }
    }

    /// It makes the client for this URL at once, so that a failure shows at the start.
    pub(crate) fn to(url: &Url, clients: Clients, allow_http: bool) -> Result<Self, String> {
        Ok(Self {
            first_client: clients.for_url(url, allow_http)?.clone(),
            clients,
            allow_http,
            timeout: DEFAULT_TIMEOUT,
            max_reply_bytes: MAX_REPLY_BYTES,
        })
    }

    /// The limit on each call.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The same, with another limit on each call.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The same, for larger replies.
    pub fn with_reply_limit(self, max_reply_bytes: usize) -> Self {
        Self {
            max_reply_bytes,
            ..self
        }
    }

    /// Starts a request, for [`send`](Self::send).
    pub fn request(&self, method: Method, url: Url) -> RequestBuilder {
        let request = self.first_client.request(method, url).timeout(self.timeout);
        // Some firewalls refuse a request that has none.
        match self.clients.send_a_user_agent() {
            true => request,
            false => request.header(USER_AGENT, clients::USER_AGENT),
        }
    }

    /// Sends the request and reads the whole reply.
    pub async fn send(&self, request: RequestBuilder) -> Result<Reply, TransportError> {
        let request =
            (request.build()).map_err(|error| TransportError::of("the request", error))?;
        let (url, started) = (request.url().clone(), std::time::Instant::now());
        let reply = self.exchange(request, &url).await;
        let was_answered = reply
            .as_ref()
            .is_ok_and(|reply| !reply.status.is_server_error());
        crate::observe::called(url.path(), was_answered, started.elapsed());
        reply
    }

    async fn exchange(
        &self,
        request: reqwest::Request,
        url: &Url,
    ) -> Result<Reply, TransportError> {
        // A query may hold personal data.
        let shown_url = &url[..url::Position::AfterPath];
        let failure = |problem| TransportError::bad_reply(shown_url, problem);
        let broken = |error| TransportError::of(shown_url, error);

        let client = (self.clients.for_url(url, self.allow_http))
            .map_err(|problem| TransportError::not_sent(shown_url, problem))?;
        let mut response = client.execute(request).await.map_err(broken)?;
        if response.status().is_redirection() || response.url() != url {
            return Err(failure(
                "answered with a redirect; configure the final URL".into(),
            ));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(broken)? {
            if body.len() + chunk.len() > self.max_reply_bytes {
                return Err(failure(format!(
                    "the reply is over {} bytes",
                    self.max_reply_bytes
                )));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Reply {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body,
        })
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply")
            .field("status", &self.status)
            .finish_non_exhaustive()
    }
}
