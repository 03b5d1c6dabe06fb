use std::error::Error;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::{Cause, Refusal};

/// What rustls says, and what to do about it. The first match counts.
const TLS_ADVICE: [(&str, &str); 7] = [
    (
        "CaUsedAsEndEntity",
        "the server's certificate is marked as an authority's (CA:TRUE), as `openssl req -x509` \
         does by default; make it again with `-addext basicConstraints=critical,CA:FALSE -addext \
         subjectAltName=DNS:HOST`, and name it in KEYCLOAK_CA_FILE",
    ),
    (
        "UnknownIssuer",
        "no authority that we trust issued the server's certificate; name the authority's PEM file \
         in KEYCLOAK_CA_FILE, and have the server send its intermediate certificates",
    ),
    (
        "not valid for name",
        "the server's certificate must have this host in its subjectAltName; the common name does \
         not count",
    ),
    (
        "certificate expired",
        "renew the server's certificate, or set this machine's clock right",
    ),
    (
        "invalid peer certificate",
        "check the server's certificate, and its authority's in KEYCLOAK_CA_FILE",
    ),
    (
        "CertificateRequired",
        "the server wants a client certificate; give `Config::http_client` a client that has one",
    ),
    (
        "InvalidContentType",
        "that port does not speak TLS; check the URL's scheme and port",
    ),
];

/// A call that got no usable reply.
#[derive(Debug, Clone)]
pub struct TransportError {
    url: String,
    problem: String,
    /// Whether the server surely never saw the request.
    pub unsent: bool,
    source: Option<Arc<reqwest::Error>>,
}

impl TransportError {
    pub(super) fn of(url: &str, error: reqwest::Error) -> Self {
        let error = error.without_url();
        Self {
            url: url.into(),
            problem: explain(&error),
            unsent: error.is_connect() || error.is_builder(),
            source: Some(Arc::new(error)),
        }
    }

    pub(super) fn bad_reply(url: &str, problem: String) -> Self {
        Self {
            unsent: false,
            ..Self::not_sent(url, problem)
        }
    }

    pub(crate) fn not_sent(url: &str, problem: String) -> Self {
        Self {
            url: url.into(),
            problem,
            unsent: true,
            source: None,
        }
    }

    /// What to do, if TLS failed. The message ends with this too.
    pub fn advice(&self) -> Option<&'static str> {
        let mut known = TLS_ADVICE.into_iter();
        known.find_map(|(words, advice)| self.problem.contains(words).then_some(advice))
    }
}

/// reqwest's own message leaves out the part that helps, such as "connection refused".
pub(super) fn explain(error: &reqwest::Error) -> String {
    let chain = std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
    chain
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}

impl fmt::Display for TransportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.url, self.problem)?;
        self.advice()
            .map_or(Ok(()), |advice| write!(f, "; {advice}"))
    }
}

/// By hand, so that the source is reqwest's error and not the `Arc` around it.
impl Error for TransportError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}

// The source is only ever read, and the released `GrantError` has these traits.
impl UnwindSafe for TransportError {}
impl RefUnwindSafe for TransportError {}

impl From<TransportError> for Refusal {
    fn from(error: TransportError) -> Self {
        (Cause::Unavailable.because(error.to_string())).with_source(error)
    }
}
