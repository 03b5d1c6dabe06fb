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

/// A "no", with its [`Cause`].
///
/// The [message](Self::message) is for the caller, the [detail](Self::detail) for the log. A
/// refusal's response carries it in its extensions, and an axum handler can return one.
///
/// ```
/// # use tower_keycloak_core::{Cause, Refusal};
/// let refusal = Refusal::new(Cause::Forbidden).with_message("Only the author may edit");
/// assert_eq!(refusal.status(), 403);
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Refusal(Box<Reasons>);

#[derive(Debug, Clone)]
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
    source: Option<Source>,
}

#[derive(Clone)]
struct Source(Arc<dyn Error + Send + Sync>);

/// Only its message: a database error's own `Debug` output can quote a whole row.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0.to_string(), f)
    }
}

impl Refusal {
    /// A refusal with the status and message of its cause.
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

    /// Replaces what the caller is told.
    pub fn with_message(mut self, message: impl Into<String>) -> Self {
        self.0.message = Some(message.into());
        self
    }

    /// Adds what only the log is told.
    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    /// Names who was refused, so that the log has their subject and roles.
    pub fn with_principal(mut self, principal: &Principal) -> Self {
        self.0.principal = Some(principal.clone());
        self
    }

    /// Tells the caller, in `Retry-After`, how long to wait.
    pub fn with_retry_after(mut self, wait: Duration) -> Self {
        self.0.retry_after = Some(wait);
        self
    }

    /// Keeps the error behind it, for [`Error::source`].
    #[doc(hidden)]
    pub fn with_source(mut self, source: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        self.0.source = Some(Source(source.into().into()));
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

    /// The login that would cure it.
    pub fn step_up(&self) -> Option<&StepUp> {
        self.0.step_up.as_ref()
    }

    /// Why.
    pub fn cause(&self) -> Cause {
        self.0.cause
    }

    /// 401 if the credential is bad, 403 if it is not enough, 5xx if no answer was possible. The
    /// ready-made routes also use other 4xx; each [`Cause`] names its own.
    pub fn status(&self) -> StatusCode {
        self.cause().facts().status
    }

    /// What the caller is told.
    pub fn message(&self) -> &str {
        let stock = self.cause().facts().message;
        self.0.message.as_deref().unwrap_or(stock)
    }

    /// What was expected and what was found. It describes your set-up: keep it from callers.
    pub fn detail(&self) -> Option<&str> {
        (self.0.detail.as_deref()).or_else(|| self.explanation()?.detail.as_deref())
    }

    /// Who was refused, if their credential was good.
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
        Some(&*self.0.source.as_ref()?.0)
    }
}

impl Cause {
    pub(crate) fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal::new(self).with_detail(detail)
    }
}

/// Outside text in a detail: quoted, escaped, and cut short.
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
