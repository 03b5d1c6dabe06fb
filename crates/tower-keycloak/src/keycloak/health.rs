//! The report of how a set-up is doing.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Refusal, Validator};

/// From [`Keycloak::health`](crate::Keycloak::health). It displays as one line for each part.
///
/// The causes name hosts and rights, so show them to operators only.
#[derive(Debug, Clone)]
pub struct Health {
    parts: Vec<PartHealth>,
}

/// How a whole set-up is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum HealthState {
    /// A part that it needs has not worked yet, so a good token might be refused, or a revoked one
    /// pass.
    NotReady,
    /// All its parts work.
    Ready,
    /// It has been ready, or lacks only what it can do without, and a part is not working now. An
    /// outage hits all replicas alike, so this takes none out of service.
    Degraded,
}

/// How one part is doing.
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
    /// It has not finished its first attempt.
    Starting,
    /// It does its job.
    Working,
    /// It does its job, with a lag or a gap.
    Degraded,
    /// It does not do its job, and keeps trying.
    Failing,
}

impl Health {
    pub(super) fn of(parts: Vec<PartHealth>) -> Self {
        Self { parts }
    }

    /// The state of the whole.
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

    /// Whether this replica should get requests. Once it is true, it stays so.
    pub fn is_ready(&self) -> bool {
        self.state() != HealthState::NotReady
    }

    /// Each part that this set-up has.
    pub fn parts(&self) -> &[PartHealth] {
        &self.parts
    }
}

impl PartHealth {
    /// `keys`, `client credentials`, `store`, `stored revocations` or `event poller`.
    pub fn name(&self) -> &str {
        self.name
    }

    /// Its state at its latest check.
    pub fn state(&self) -> PartState {
        self.state
    }

    /// Why it is degraded or failing.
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
