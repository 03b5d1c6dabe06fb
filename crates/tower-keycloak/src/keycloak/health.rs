//! The report of how a set-up is doing.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Refusal, Validator};

/// The health report that [`Keycloak::health`](crate::Keycloak::health) returns. It displays as the
/// overall state, and then one line for each part.
///
/// The causes name hosts and missing roles, so show them to operators only.
#[doc(alias = "readiness", alias = "health check")]
#[derive(Debug, Clone)]
pub struct Health {
    parts: Vec<PartHealth>,
}

/// The overall state in a [`Health`] report.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum HealthState {
    /// A required part has not worked yet, so a valid token might be refused, or a revoked one
    /// accepted.
    NotReady,
    /// Every required part has worked, and no part is failing or degraded now.
    Ready,
    /// Every required part has worked before, but some part is failing or degraded now. The replica
    /// stays in service, since an outage affects all replicas alike.
    Degraded,
}

/// The health of one part, such as the JWKS or the store.
#[derive(Debug, Clone)]
pub struct PartHealth {
    name: &'static str,
    state: PartState,
    cause: Option<String>,
    pub(super) is_required: bool,
    has_worked: bool,
}

/// The state in a [`PartHealth`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PartState {
    /// The part has not finished its first attempt.
    Starting,
    /// The part works.
    Working,
    /// The part works, but it lags behind or misses some checks.
    Degraded,
    /// The part does not work, and keeps retrying.
    Failing,
}

impl Health {
    pub(super) fn of(parts: Vec<PartHealth>) -> Self {
        Self { parts }
    }

    /// Returns the overall state.
    pub fn state(&self) -> HealthState {
        let any = |is_so: fn(&PartHealth) -> bool| self.parts.iter().any(is_so);
        if any(|part| part.is_required && !part.has_worked) {
            HealthState::NotReady
        } else if any(|part| matches!(part.state, PartState::Degraded | PartState::Failing)) {
            HealthState::Degraded
        } else {
            HealthState::Ready
        }
    }

    /// Returns whether this replica should receive requests. Once it is true, it stays true.
    pub fn is_ready(&self) -> bool {
        self.state() != HealthState::NotReady
    }

    /// Returns the health of each part that is in use.
    pub fn parts(&self) -> &[PartHealth] {
        &self.parts
    }
}

impl PartHealth {
    /// Returns the part's name: `keys` (the realm's JWKS), `client credentials`, `store`,
    /// `stored revocations`, `event poller` or `tenant events`.
    ///
    /// Until there is a tokio runtime, one part named `background tasks` replaces all but `keys`.
    pub fn name(&self) -> &str {
        self.name
    }

    /// Returns the part's state at its latest check.
    pub fn state(&self) -> PartState {
        self.state
    }

    /// Returns the reason why the part is degraded or failing.
    pub fn cause(&self) -> Option<&str> {
        self.cause.as_deref()
    }

    pub(super) fn starting(name: &'static str, is_required: bool) -> Self {
        Self {
            name,
            state: PartState::Starting,
            cause: None,
            is_required,
            has_worked: false,
        }
    }

    pub(super) fn now(&self, state: PartState, cause: Option<String>, has_worked: bool) -> Self {
        Self {
            state,
            cause,
            has_worked,
            ..*self
        }
    }

    pub(super) fn after_check(&self, failure: Option<&Refusal>, has_worked: bool) -> Self {
        let state = match failure {
            Some(_) => PartState::Failing,
            None if has_worked => PartState::Working,
            None => PartState::Starting,
        };
        let cause = failure.map(|failure| failure.detail().unwrap_or(failure.message()).into());
        self.now(state, cause, has_worked)
    }

    pub(super) fn of_keys(validator: &Validator, has_had_keys: &AtomicBool) -> Self {
        let has_keys = validator.is_ready();
        let has_keys = has_had_keys.fetch_or(has_keys, Ordering::Relaxed) || has_keys;
        Self::starting("keys", true).after_check(validator.key_failure().as_ref(), has_keys)
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.state())?;
        for part in &self.parts {
            write!(f, "\n{}: {:?}", part.name, part.state)?;
            if let Some(cause) = &part.cause {
                write!(f, ": {cause}")?;
            }
        }
        Ok(())
    }
}
