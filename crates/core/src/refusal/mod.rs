mod cause;
mod challenge;
mod hint;
mod response;

use std::error::Error;
use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::StatusCode;
use tower_keycloak_roles::Requirement;

pub use cause::Cause;
pub use challenge::challenge;
pub(crate) use hint::ROLE_MAPPING;
pub use response::{default_body, refuse};

use crate::principal::Explanation;
use crate::{Principal, StepUp};

/// The error for a request that is not allowed, or cannot be checked. Its [`Cause`] decides the
/// HTTP status.
///
/// The [message](Self::message) is sent to the caller, and the [detail](Self::detail) goes only to
/// the log. An axum handler can return a refusal, which is then logged and rendered as
/// `{"error": message}`. The response carries the refusal in its extensions, for outer middleware.
///
/// ```
/// use tower_keycloak::{Cause, Refusal};
///
/// let refusal = Refusal::new(Cause::Forbidden).with_message("Only the author may edit");
/// assert_eq!(refusal.status(), 403);
/// ```
#[doc(alias = "Error", alias = "AuthError", alias = "rejection")]
#[derive(Clone)]
#[must_use]
pub struct Refusal(Box<Reasons>);

/// An error that `main` returns is printed with `Debug`, so this is the same sentence as `Display`.
impl fmt::Debug for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone)]
struct Reasons {
    cause: Cause,
    message: Option<String>,
    detail: Option<String>,
    principal: Option<Principal>,
    needed: Option<Requirement>,
    /// Why `needed` is not met. It is worked out only if someone reads it.
    explanation: OnceLock<Box<Explanation>>,
    retry_after: Option<Duration>,
    step_up: Option<StepUp>,
    source: Option<Arc<dyn Error + Send + Sync>>,
}

impl Refusal {
    /// Creates a refusal with the status and the default message of this cause.
    pub fn new(cause: Cause) -> Self {
        Self(Box::new(Reasons {
            cause,
            message: None,
            detail: None,
            principal: None,
            needed: None,
            explanation: OnceLock::new(),
            retry_after: None,
            step_up: None,
            source: None,
        }))
    }

    /// Replaces the message that the caller receives.
    pub fn with_message(mut self, message: impl Into<String>) -> Self {
        self.0.message = Some(message.into());
        self
    }

    /// Sets the detail, which is logged and never sent to the caller.
    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    /// Records who was refused, so that the log has their subject and roles.
    pub fn with_principal(mut self, principal: &Principal) -> Self {
        self.0.principal = Some(principal.clone());
        self
    }

    /// Tells the caller how long to wait, in a `Retry-After` header.
    pub fn with_retry_after(mut self, wait: Duration) -> Self {
        self.0.retry_after = Some(wait);
        self
    }

    /// Keeps the error behind it, for [`Error::source`].
    #[doc(hidden)]
    pub fn with_source(mut self, source: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        self.0.source = Some(source.into().into());
        self
    }

    pub(crate) fn with_needed(mut self, needed: Requirement) -> Self {
        self.0.needed = Some(needed);
        self
    }

    pub(crate) fn with_step_up(mut self, wanted: StepUp) -> Self {
        self.0.step_up = Some(wanted);
        self
    }

    /// Returns the kind of login that is needed, if a [`StepUp`] requirement was not met.
    pub fn step_up(&self) -> Option<&StepUp> {
        self.0.step_up.as_ref()
    }

    /// Returns the reason for the refusal.
    pub fn cause(&self) -> Cause {
        self.0.cause
    }

    /// Returns the HTTP status: 401 if the credential is missing or invalid, 403 if it is not
    /// sufficient, and 5xx if it could not be checked.
    ///
    /// The ready-made routes also use other 4xx statuses. Each [`Cause`] documents its own.
    pub fn status(&self) -> StatusCode {
        self.cause().facts().status
    }

    /// Returns the message that the caller receives.
    pub fn message(&self) -> &str {
        let stock = self.cause().facts().message;
        self.0.message.as_deref().unwrap_or(stock)
    }

    /// Returns what was expected and what was found. It describes your configuration, so do not
    /// send it to callers.
    pub fn detail(&self) -> Option<&str> {
        (self.0.detail.as_deref()).or_else(|| self.explanation()?.detail.as_deref())
    }

    /// Returns who was refused, if their credential was valid.
    pub fn principal(&self) -> Option<&Principal> {
        self.0.principal.as_ref()
    }

    fn explanation(&self) -> Option<&Explanation> {
        let (principal, needed) = (self.principal()?, self.0.needed.as_ref()?);
        let explain = || Box::new(principal.explain(needed));
        Some(self.0.explanation.get_or_init(explain))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let explanation = self.detail().unwrap_or(self.message());
        write!(f, "{}: {explanation}", self.cause())
    }
}

impl Error for Refusal {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.0.source.as_deref()?)
    }
}

impl Cause {
    pub(crate) fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal::new(self).with_detail(detail)
    }
}

/// Displays untrusted text in a detail: quoted, escaped, and cut at 200 characters.
#[derive(Debug)]
pub struct Excerpt<'a>(pub &'a str);

impl fmt::Display for Excerpt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(200) {
            Some((end, _)) => write!(f, "{:?}...", &self.0[..end]),
            None => write!(f, "{:?}", self.0),
        }
    }
}
