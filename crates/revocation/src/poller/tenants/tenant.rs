//! One tenant's state between its turns.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;
use tower_keycloak_core::Config;
use tower_keycloak_core::internal::IssuerRevocations;

use super::shared::Progress;
use crate::poller::polling::Polling;

/// The shortest time from one of a tenant's turns to its next.
const INTERVAL: Duration = Duration::from_secs(1);
/// Keycloak logs each refused call, so a failing realm is asked ever more seldom, down to this.
const LONGEST_INTERVAL: Duration = Duration::from_secs(16);
/// A problem may quote a reply, and it is kept in the store.
const MAX_PROBLEM_BYTES: usize = 500;

pub(super) struct Tenant {
    pub(super) config: Arc<Config>,
    pub(super) issuer: String,
    pub(super) list: IssuerRevocations,
    pub(super) added_at: Instant,
    /// When its latest turn began, on any replica, or else when it was added.
    pub(super) turn_at: Instant,
    /// Why its revocations are being missed.
    pub(super) problem: Option<String>,
    /// All its events before this time, in milliseconds since the epoch, have been read.
    pub(super) read_up_to: Option<u64>,
    interval: Duration,
    state: State,
}

enum State {
    Waiting(Box<Polling>),
    InTurn(AbortHandle),
    Unreadable,
}

/// What a turn hands back.
pub(super) struct Turn {
    pub(super) id: String,
    pub(super) config: Arc<Config>,
    pub(super) polling: Box<Polling>,
    outcome: Result<(), String>,
}

impl Tenant {
    pub(super) fn new(
        id: &str,
        config: Arc<Config>,
        list: IssuerRevocations,
        polling: Result<Polling, String>,
    ) -> Self {
        let mut tenant = Self {
            issuer: config.issuer(),
            config,
            list,
            added_at: Instant::now(),
            turn_at: Instant::now(),
            problem: None,
            read_up_to: None,
            interval: Duration::ZERO,
            state: State::Unreadable,
        };
        match polling {
            Ok(polling) => tenant.state = State::Waiting(Box::new(polling)),
            Err(problem) => tenant.note(id, Some(problem)),
        }
        tenant
    }

    pub(super) fn is_readable(&self) -> bool {
        !matches!(self.state, State::Unreadable)
    }

    /// The time from which it wants a turn, unless it is in one or can have none.
    pub(super) fn due_at(&self) -> Option<Instant> {
        matches!(self.state, State::Waiting(_)).then(|| self.turn_at + self.interval)
    }

    /// Polls in a task of its own, so that a realm that hangs holds up no other.
    pub(super) fn begin_turn(&mut self, id: &str, turns: &mut JoinSet<Turn>) {
        self.state = match std::mem::replace(&mut self.state, State::Unreadable) {
            State::Waiting(mut polling) => {
                let (id, config) = (id.to_owned(), self.config.clone());
                self.turn_at = Instant::now();
                State::InTurn(turns.spawn(async move {
                    Turn {
                        outcome: polling.poll().await,
                        id,
                        config,
                        polling,
                    }
                }))
            }
            other => other,
        };
    }

    pub(super) fn end_turn(&mut self, turn: Turn) {
        self.interval = match turn.outcome {
            Ok(()) => INTERVAL,
            Err(_) => (self.interval * 2).clamp(INTERVAL, LONGEST_INTERVAL),
        };
        let since_epoch = (turn.polling.read_up_to()).map(|time| time.duration_since(UNIX_EPOCH));
        self.read_up_to = since_epoch.and_then(|time| time.ok()?.as_millis().try_into().ok());
        self.note(&turn.id, turn.outcome.err());
        self.state = State::Waiting(turn.polling);
    }

    pub(super) fn progress(&self) -> Progress {
        Progress {
            waited_ms: (self.turn_at.elapsed().as_millis().try_into()).unwrap_or(u64::MAX),
            read_up_to: self.read_up_to,
            problem: self.problem.clone(),
        }
    }

    /// Takes the place in the queue that it has on another replica, or had before a restart.
    pub(super) fn keep_place(&mut self, progress: &Progress) {
        let turn_at = Instant::now().checked_sub(Duration::from_millis(progress.waited_ms));
        self.turn_at = turn_at.unwrap_or(self.turn_at);
    }

    /// Takes over what the polling replica knows, so that this one could go on from there.
    pub(super) fn follow(&mut self, progress: &Progress) {
        let since_epoch = progress.read_up_to.map(Duration::from_millis);
        let time = since_epoch.and_then(|time| UNIX_EPOCH.checked_add(time));
        match (&mut self.state, time) {
            (State::InTurn(_) | State::Unreadable, _) => return,
            (State::Waiting(polling), Some(time)) => polling.skip_to(time),
            (State::Waiting(_), None) => {}
        }
        self.keep_place(progress);
        (self.read_up_to, self.problem) = (progress.read_up_to, progress.problem.clone());
    }

    fn note(&mut self, id: &str, mut problem: Option<String>) {
        if let Some(problem) = &mut problem {
            problem.truncate(problem.floor_char_boundary(MAX_PROBLEM_BYTES));
        }
        match &problem {
            _ if problem == self.problem => {}
            Some(problem) => tracing::error!(
                tenant = id,
                problem,
                "a tenant's revocations are being missed"
            ),
            None => tracing::info!(tenant = id, "a tenant's events are being read again"),
        }
        self.problem = problem;
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        if let State::InTurn(turn) = &self.state {
            turn.abort();
        }
    }
}
