//! Long runs under faults, with real servers of their own.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tower_keycloak_tests::soak::{self, Fault, Plan, Server};

/// No revoked token may pass for longer.
const LONGEST_DELAY: Duration = Duration::from_secs(10);

/// Every fault, twice.
pub async fn run() {
    // Unoptimised, a million requests in each mode would take most of an hour.
    let (requests, pause) = match cfg!(debug_assertions) {
        true => (50_000, Duration::from_millis(20)),
        false => (1_000_000, Duration::ZERO),
    };
    let plan = Plan {
        real_keycloak: true,
        faults: Fault::ALL.repeat(2),
        outage: Duration::from_secs(8),
        timeout: Duration::from_secs(4),
        requests,
        connections: 8,
        pause,
    };
    report("soak", plan).await;
}

/// Keycloak is killed right after a key rotation, 30 times. Light traffic lets it start sooner.
pub async fn run_rotations() {
    let plan = Plan {
        real_keycloak: true,
        faults: vec![Fault::Killed(Server::Keycloak); 30],
        outage: Duration::ZERO,
        timeout: Duration::from_secs(4),
        requests: 0,
        connections: 1,
        pause: Duration::from_millis(50),
    };
    report("rotation", plan).await;
}

async fn report(name: &str, plan: Plan) {
    // A panic in a background task would go unnoticed otherwise.
    let (panics, report) = (std::sync::mpsc::channel(), std::panic::take_hook());
    std::panic::set_hook(Box::new(move |panic| {
        let _ = panics.0.send(());
        report(panic);
    }));
    let (start, mut longest_delay) = (Instant::now(), Duration::ZERO);
    println!("\n{name}: the milliseconds of each step, and the process's memory after it");
    println!(
        "  {:26} {:>14} {:>10} {:>6}",
        "", "since rotation", "revocation", "logout"
    );
    let services = soak::run(plan, |step| {
        longest_delay = (step.revocation_delay.max(step.logout_delay)).max(longest_delay);
        println!(
            "  {:4} s {:19} {:14} {:10} {:6}  {}",
            start.elapsed().as_secs(),
            format!("{:?}", step.fault),
            step.since_rotation.as_millis(),
            step.revocation_delay.as_millis(),
            step.logout_delay.as_millis(),
            resident_memory()
        )
    })
    .await;
    for service in services {
        let (mode, tally) = (service.mode, &service.tally);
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
    assert!(
        longest_delay <= LONGEST_DELAY,
        "a revoked token passed for {longest_delay:?}"
    );
}

fn resident_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    line.unwrap_or("unknown").trim().into()
}
