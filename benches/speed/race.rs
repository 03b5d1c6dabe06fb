//! Times routers in turns, so that whatever else the machine does slows all of them alike.

use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderValue, Request, StatusCode, header};
use http_body_util::BodyExt;
use tower::Service;

use crate::allocator::allocations;

/// The cost of one request.
#[derive(Debug, Clone, Copy)]
pub struct Cost {
    pub nanoseconds: f64,
    pub allocations: f64,
}

impl Cost {
    pub fn microseconds(self) -> f64 {
        self.nanoseconds / 1000.0
    }

    /// Returns how many times as long as the baseline it takes.
    pub fn times(self, baseline: Self) -> f64 {
        self.nanoseconds / baseline.nanoseconds
    }
}

/// A router, and the laps that it has run.
pub struct Contestant {
    pub name: &'static str,
    pub router: Router,
    status: StatusCode,
    laps: Vec<Cost>,
}

impl Contestant {
    pub fn new(name: &'static str, router: Router) -> Self {
        Self {
            name,
            // As `axum::serve` does, or the router would build its routes anew for each request.
            router: router.with_state(()),
            status: StatusCode::OK,
            laps: Vec::new(),
        }
    }

    /// Expects every request to be refused with this status.
    pub fn refusing(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub async fn run(&mut self, tokens: &[HeaderValue]) {
        let lap = lap_with_status(&mut self.router, tokens, self.status).await;
        self.laps.push(lap);
    }

    /// Returns the median of its laps, and forgets them.
    pub fn take_median(&mut self) -> Cost {
        median(std::mem::take(&mut self.laps))
    }
}

/// Returns the order of one round. It varies, so that nobody always follows the same rival and
/// finds that rival's data in the processor's cache.
pub fn turns(round: usize, contestants: usize) -> Vec<usize> {
    let mut order: Vec<_> = (0..contestants).collect();
    order.sort_by_key(|index| (index + 1) * (round % 100 + 1) * 37 % 101);
    order
}

pub fn request(authorization: &HeaderValue) -> Request<Body> {
    Request::get("/orders")
        .header(header::AUTHORIZATION, authorization.as_bytes())
        .body(Body::empty())
        .unwrap()
}

/// Sends one request for each token, and checks that each one passes.
pub async fn lap(router: &mut Router, tokens: &[HeaderValue]) -> Cost {
    lap_with_status(router, tokens, StatusCode::OK).await
}

/// Requests are made a few at a time, outside the timing, so that they are in the processor's
/// cache like those that a server has just parsed.
async fn lap_with_status(router: &mut Router, tokens: &[HeaderValue], status: StatusCode) -> Cost {
    let (mut time, mut allocated, mut requests) = (Duration::ZERO, 0, Vec::new());
    for few in tokens.chunks(10) {
        requests.extend(few.iter().map(request));
        let (allocations_before, start) = (allocations(), Instant::now());
        for request in requests.drain(..) {
            let mut response = router.call(request).await.unwrap();
            assert_eq!(response.status(), status);
            let frame = response.frame().await.unwrap().unwrap();
            assert_eq!(frame.data_ref().unwrap() == "ok", status.is_success());
        }
        time += start.elapsed();
        allocated += allocations() - allocations_before;
    }
    Cost {
        nanoseconds: time.as_nanos() as f64 / tokens.len() as f64,
        allocations: allocated as f64 / tokens.len() as f64,
    }
}

pub fn median(mut laps: Vec<Cost>) -> Cost {
    laps.sort_by(|a, b| a.nanoseconds.total_cmp(&b.nanoseconds));
    laps[laps.len() / 2]
}
