//! A warm request on one thread and on two.

use std::sync::Barrier;

use axum::Router;
use axum::http::HeaderValue;
use tower_keycloak_testkit::FakeRealm;

use crate::contestants::{bare, our_layer};
use crate::race::{lap, median};
use crate::table;

/// All threads share one router, as a server's do, and each has all the tokens.
pub async fn run(realm: &FakeRealm, warm: &[HeaderValue]) {
    let run = |router: &Router, threads: usize| {
        let start = Barrier::new(threads);
        let work = |number: usize| {
            let mut own = warm.to_vec();
            own.rotate_left(number * warm.len() / 2);
            let (mut router, runtime) = (
                router.clone().with_state(()),
                tokio::runtime::Builder::new_current_thread()
                    .build()
                    .unwrap(),
            );
            start.wait();
            median(
                (0..51)
                    .map(|_| runtime.block_on(lap(&mut router, &own)))
                    .collect(),
            )
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads)
                .map(|number| scope.spawn(move || work(number)))
                .collect();
            workers
                .into_iter()
                .map(|worker| worker.join().unwrap())
                .collect::<Vec<_>>()
        })
    };
    table::start(
        "Threads",
        "Router | One thread | Each of two threads | × one thread",
    );
    for (name, router) in [
        ("Bare router", bare()),
        ("tower-keycloak", bare().layer(our_layer(realm).await)),
    ] {
        let (one, two): (Vec<_>, Vec<_>) =
            (0..31).map(|_| (run(&router, 1), run(&router, 2))).unzip();
        let (one, two) = (
            median(one.concat()).microseconds(),
            median(two.concat()).microseconds(),
        );
        println!("| {name} | {one:.2} µs | {two:.2} µs | {:.2} |", two / one);
    }
}
