//! Every outside call goes through here, for its timeout, its size limit and its ban on redirects.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use reqwest::{Method, RequestBuilder};
use url::Url;

use crate::{Cause, Refusal};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: usize = 1024 * 1024;

/// An HTTP client with our limits.
#[derive(Debug, Clone)]
pub struct Transport {
    client: reqwest::Client,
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

/// A call that got no usable reply.
#[derive(Debug, Clone)]
pub struct TransportError {
    address: String,
    problem: String,
    /// Whether the server surely never saw the request.
    pub unsent: bool,
    source: Option<Arc<reqwest::Error>>,
}

impl Transport {
    /// A client of its own, with the default timeout.
    pub fn with_defaults() -> Result<Self, String> {
        Ok(Self::new(default_client()?, DEFAULT_TIMEOUT))
    }

    /// On this client.
    pub fn new(client: reqwest::Client, timeout: Duration) -> Self {
        Self {
            client,
            timeout,
            max_reply_bytes: MAX_REPLY_BYTES,
        }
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
        self.client.request(method, url).timeout(self.timeout)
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
        let address = &url[..url::Position::AfterPath];
        let failure = |problem| TransportError {
            address: address.into(),
            problem,
            unsent: false,
            source: None,
        };
        let broken = |error| TransportError::of(address, error);

        let mut response = self.client.execute(request).await.map_err(broken)?;
        if response.status().is_redirection() || response.url() != url {
            return Err(failure(
                "answered with a redirect; configure the final address".into(),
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

pub(crate) fn default_client() -> Result<reqwest::Client, String> {
    reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .build()
        .map_err(|error| explain(&error))
}

/// reqwest's own message leaves out the part that helps, such as "connection refused".
fn explain(error: &reqwest::Error) -> String {
    let chain = std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
    chain
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}

impl TransportError {
    fn of(address: &str, error: reqwest::Error) -> Self {
        let error = error.without_url();
        Self {
            address: address.into(),
            problem: explain(&error),
            unsent: error.is_connect() || error.is_builder(),
            source: Some(Arc::new(error)),
        }
    }
}

impl fmt::Display for TransportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.address, self.problem)
    }
}

/// By hand, so that the source is reqwest's error and not the `Arc` around it.
impl Error for TransportError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}

impl From<TransportError> for Refusal {
    fn from(error: TransportError) -> Self {
        (Cause::Unavailable.because(error.to_string())).with_source(error)
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply")
            .field("status", &self.status)
            .finish_non_exhaustive()
    }
}
