//! A million requests in each mode, under faults, with real servers of its own.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tower_keycloak_tests::soak::{self, Plan, Service};

fn resident_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    line.unwrap_or("unknown").trim().into()
}

pub async fn run() {
    // A panic in a background task would go unnoticed otherwise.
    let (panics, report) = (std::sync::mpsc::channel(), std::panic::take_hook());
    std::panic::set_hook(Box::new(move |panic| {
        let _ = panics.0.send(());
        report(panic);
    }));
    let plan = Plan {
        real_keycloak: true,
        requests: 1_000_000,
        connections: 8,
        fault: Duration::from_secs(8),
    };
    let start = Instant::now();
    println!("\nsoak: the process's memory after each step");
    let services = soak::run(plan, |step| {
        println!(
            "  {:4} s {step:16} {}",
            start.elapsed().as_secs(),
            resident_memory()
        )
    })
    .await;
    for Service { mode, tally, .. } in services {
        let [passed, refused, unavailable, slowest] = [
            &tally.passed,
            &tally.refused,
            &tally.unavailable,
            &tally.slowest_milliseconds,
        ]
        .map(|count| count.load(Relaxed));
        println!(
            "  {mode:?}: {passed} passed, {refused} refused, {unavailable} got 503; the slowest took {slowest} ms"
        );
    }
    assert_eq!(panics.1.try_iter().count(), 0, "panics");
}
