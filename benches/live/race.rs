//! Times routers in turns and in process, so that whatever else the machine does slows all alike.

use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::{HeaderMap, HeaderValue, Request};
use http_body_util::BodyExt;
use tower::Service;

use crate::allocator::allocations;

const ROUNDS: usize = if cfg!(debug_assertions) { 5 } else { 201 };

pub struct Contestant {
    name: &'static str,
    router: Router,
    /// The headers of each caller's requests.
    callers: Vec<HeaderMap>,
    laps: Vec<Cost>,
}

/// The cost of one request.
#[derive(Clone, Copy)]
pub struct Cost {
    pub name: &'static str,
    pub microseconds: f64,
    pub allocations: f64,
}

impl Contestant {
    pub fn new(name: &'static str, router: Router, callers: Vec<HeaderMap>) -> Self {
        Self {
            name,
            // As `axum::serve` does, or the router would build its routes anew for each request.
            router: router.with_state(()),
            callers,
            laps: Vec::new(),
        }
    }

    /// Sends one request for each caller. Requests are made a few at a time, outside the timing, so
    /// that they are in the processor's cache like those that a server has just parsed.
    pub async fn lap(&mut self) -> Cost {
        let (mut time, mut allocated) = (Duration::ZERO, 0);
        for few in self.callers.chunks_mut(10) {
            let requests: Vec<_> = few.iter().map(request).collect();
            let (allocations_before, start) = (allocations(), Instant::now());
            for (request, caller) in requests.into_iter().zip(few) {
                let mut response = self.router.call(request).await.unwrap();
                assert_eq!(response.status(), 200, "{}", self.name);
                let frame = response.frame().await.unwrap().unwrap();
                assert_eq!(frame.data_ref().unwrap(), "ok");
                keep_cookies(response.headers(), caller);
            }
            time += start.elapsed();
            allocated += allocations() - allocations_before;
        }
        let requests = self.callers.len() as f64;
        Cost {
            name: self.name,
            microseconds: time.as_secs_f64() * 1e6 / requests,
            allocations: allocated as f64 / requests,
        }
    }
}

/// Returns each contestant's median lap, after one lap that fills the caches.
pub async fn race<const N: usize>(mut field: [Contestant; N]) -> [Cost; N] {
    for round in 0..=ROUNDS {
        for turn in 0..N {
            // The order varies, so that nobody always follows the same rival.
            let place = [turn, N - 1 - turn][round % 2];
            let contestant = &mut field[(place + round) % N];
            let lap = contestant.lap().await;
            contestant.laps.extend((round > 0).then_some(lap));
        }
    }
    field.map(|Contestant { mut laps, .. }| {
        laps.sort_by(|one, other| one.microseconds.total_cmp(&other.microseconds));
        laps[ROUNDS / 2]
    })
}

fn request(headers: &HeaderMap) -> Request<Body> {
    let mut request = Request::get("/orders/42");
    for (name, value) in headers {
        request = request.header(name, value.as_bytes());
    }
    request.body(Body::empty()).unwrap()
}

/// A session in cookies is sent anew once a minute, with all its parts.
fn keep_cookies(response: &HeaderMap, caller: &mut HeaderMap) {
    if response.contains_key(SET_COOKIE) {
        let lines = response.get_all(SET_COOKIE).iter();
        let pairs = lines.filter_map(|line| line.to_str().ok()?.split(';').next());
        let header = pairs.collect::<Vec<_>>().join("; ");
        caller.insert(COOKIE, HeaderValue::try_from(header).unwrap());
    }
}
