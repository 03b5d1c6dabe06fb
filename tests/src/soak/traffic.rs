//! The requests of a soak, and the rule for their answers.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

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
    pub(super) tokens: RwLock<Vec<(Kind, Arc<str>)>>,
    pub(super) is_over: AtomicBool,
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

    /// Sends every token in turn until the soak is over, and panics at a wrong answer or at none.
    pub(super) async fn send(self: Arc<Self>, url: String, tally: Arc<Tally>, first: usize) {
        let http = client();
        for turn in (first..).take_while(|_| !self.is_over.load(Relaxed)) {
            let (kind, token) = {
                let tokens = self.tokens.read().unwrap();
                tokens[turn % tokens.len()].clone()
            };
            let (start, request) = (
                Instant::now(),
                http.get(&url).bearer_auth(token).timeout(PATIENCE),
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
