//! The requests of a soak, and the rule for their answers.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

use tokio::sync::RwLockReadGuard;
use tower_keycloak::Validation;

use super::replica::{Replica, Settings};
use crate::client;

/// A request that takes longer than this hangs.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Valid,
    Expired,
    Foreign,
    Forged,
    Revoked,
}

#[derive(Default)]
pub(super) struct Traffic {
    tokens: RwLock<Vec<(Kind, Arc<str>)>>,
    pub(super) is_over: AtomicBool,
}

/// One mode's replica, behind a load balancer that holds requests back while it restarts.
pub struct Service {
    pub mode: Validation,
    pub tally: Tally,
    replica: tokio::sync::RwLock<Option<Replica>>,
}

impl Service {
    pub(super) async fn start(settings: &Settings, mode: Validation) -> Self {
        Self {
            mode,
            tally: Tally::default(),
            replica: Some(Replica::start(settings, mode).await).into(),
        }
    }

    pub(super) async fn replica(&self) -> RwLockReadGuard<'_, Replica> {
        RwLockReadGuard::map(self.replica.read().await, |slot| slot.as_ref().unwrap())
    }

    /// Stops all before it starts any. Each gets requests from the moment that it is ready.
    pub(super) async fn restart_all(services: &[Arc<Self>], settings: &Settings) {
        let mut stopped = Vec::new();
        for service in services {
            let mut slot = service.replica.write().await;
            *slot = None;
            stopped.push((service.mode, slot));
        }
        for (mode, mut slot) in stopped {
            *slot = Some(Replica::start(settings, mode).await);
        }
    }
}

/// The answers of one service.
#[derive(Debug, Default)]
pub struct Tally {
    pub passed: AtomicU64,
    pub refused: AtomicU64,
    pub unavailable: AtomicU64,
    pub slowest_milliseconds: AtomicU64,
}

impl Tally {
    pub fn requests(&self) -> u64 {
        [&self.passed, &self.refused, &self.unavailable]
            .iter()
            .map(|count| count.load(Relaxed))
            .sum()
    }
}

impl Traffic {
    pub(super) fn add(&self, kind: Kind, token: &str) {
        self.tokens.write().unwrap().push((kind, token.into()));
    }

    pub(super) fn revoked(&self) -> Vec<Arc<str>> {
        let tokens = self.tokens.read().unwrap();
        let revoked = tokens.iter().filter(|(kind, _)| *kind == Kind::Revoked);
        revoked.map(|(_, token)| token.clone()).collect()
    }

    /// Sends every token in turn until the soak is over, and panics at a wrong answer or at none.
    pub(super) async fn send(
        self: Arc<Self>,
        service: Arc<Service>,
        first: usize,
        pause: Duration,
    ) {
        let (http, tally) = (client(), &service.tally);
        for turn in (first..).take_while(|_| !self.is_over.load(Relaxed)) {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            let replica = service.replica().await;
            let (kind, token) = {
                let tokens = self.tokens.read().unwrap();
                tokens[turn % tokens.len()].clone()
            };
            let (start, request) = (
                Instant::now(),
                http.get(&replica.url).bearer_auth(token).timeout(PATIENCE),
            );
            let response = request
                .send()
                .await
                .unwrap_or_else(|error| panic!("no answer for a {kind:?} token: {error:?}"));
            let count = match (kind == Kind::Valid, response.status().as_u16()) {
                (true, 200) => &tally.passed,
                (false, 401) => &tally.refused,
                (_, 503) => &tally.unavailable,
                (_, status) => panic!("a {kind:?} token got {status}: {:?}", response.text().await),
            };
            response.bytes().await.unwrap();
            count.fetch_add(1, Relaxed);
            tally
                .slowest_milliseconds
                .fetch_max(start.elapsed().as_millis() as u64, Relaxed);
        }
    }
}
