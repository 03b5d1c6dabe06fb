//! Times routers in turns, so that whatever else the machine does hits all of them alike.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderValue, Request, header};
use http_body_util::BodyExt;
use tower::Service;

use crate::allocator::allocations;

/// For one request.
#[derive(Debug, Clone, Copy)]
pub struct Cost {
    pub nanoseconds: f64,
    pub allocations: f64,
}

pub fn request(authorization: &HeaderValue) -> Request<Body> {
    Request::get("/orders")
        .header(header::AUTHORIZATION, authorization.as_bytes())
        .body(Body::empty())
        .unwrap()
}

/// One request for each token, with every response checked.
///
/// Requests are made a few at a time, outside the timing, so that they are in the processor's
/// cache as those that a server has just parsed are.
pub async fn lap(router: &mut Router, tokens: &[HeaderValue]) -> Cost {
    let (mut time, mut allocated, mut requests) = (Duration::ZERO, 0, Vec::new());
    for few in tokens.chunks(10) {
        requests.extend(few.iter().map(request));
        let (allocations_before, start) = (allocations(), Instant::now());
        for request in requests.drain(..) {
            let mut response = router.call(request).await.unwrap();
            assert_eq!(response.status(), 200);
            assert_eq!(
                response.frame().await.unwrap().unwrap().data_ref().unwrap(),
                "ok"
            );
        }
        time += start.elapsed();
        allocated += allocations() - allocations_before;
    }
    Cost {
        nanoseconds: time.as_nanos() as f64 / tokens.len() as f64,
        allocations: allocated as f64 / tokens.len() as f64,
    }
}

/// Gives every router each batch in turn, and takes each router's median lap.
pub async fn race<'t>(
    routers: &mut [(&'static str, Router)],
    batches: impl Iterator<Item = &'t [HeaderValue]>,
    before_lap: impl Fn(&str),
) -> BTreeMap<&'static str, Cost> {
    for (_, router) in &mut *routers {
        // As `axum::serve` does, or the router would build its routes anew for each request.
        *router = router.clone().with_state(());
    }
    let mut laps = BTreeMap::<_, Vec<Cost>>::new();
    for batch in batches {
        for (name, router) in &mut *routers {
            before_lap(name);
            laps.entry(*name)
                .or_default()
                .push(lap(router, batch).await);
        }
        // Nobody always follows the same rival, whose leavings are in the processor's cache.
        let round = laps[routers[0].0].len();
        routers.swap(round % routers.len(), round * 7 / 3 % routers.len());
    }
    laps.into_iter()
        .map(|(name, laps)| (name, median(laps)))
        .collect()
}

pub fn median(mut laps: Vec<Cost>) -> Cost {
    laps.sort_by(|a, b| a.nanoseconds.total_cmp(&b.nanoseconds));
    laps[laps.len() / 2]
}
