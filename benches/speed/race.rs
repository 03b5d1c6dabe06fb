//! Times routers in turns, so that whatever else the machine does hits all of them alike.

use std::collections::BTreeMap;
use std::time::Instant;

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
        .header(header::AUTHORIZATION, authorization)
        .body(Body::empty())
        .unwrap()
}

/// One request for each token, with every response checked. Making the requests is not timed.
pub async fn lap(router: &mut Router, tokens: &[HeaderValue]) -> Cost {
    let requests: Vec<_> = tokens.iter().map(request).collect();
    let (allocations_before, start) = (allocations(), Instant::now());
    for request in requests {
        let mut response = router.call(request).await.unwrap();
        assert_eq!(response.status(), 200);
        assert_eq!(
            response.frame().await.unwrap().unwrap().data_ref().unwrap(),
            "ok"
        );
    }
    Cost {
        nanoseconds: start.elapsed().as_nanos() as f64 / tokens.len() as f64,
        allocations: (allocations() - allocations_before) as f64 / tokens.len() as f64,
    }
}

/// Gives every router each batch in turn, and takes each router's median lap.
pub async fn race<'t>(
    routers: &mut [(&'static str, Router)],
    batches: impl Iterator<Item = &'t [HeaderValue]>,
    before_lap: impl Fn(&str),
) -> BTreeMap<&'static str, Cost> {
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
