//! The short form of the soak in `benches/live`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tower_keycloak_tests::soak::{self, Plan};

#[tokio::test]
#[ignore = "needs Redis and PostgreSQL: run scripts/test"]
async fn no_fault_causes_a_wrong_answer_and_every_mode_recovers() {
    let plan = Plan {
        real_keycloak: false,
        requests: 2000,
        connections: 1,
        fault: Duration::from_secs(2),
    };
    for service in soak::run(plan, |_| {}).await {
        let tally = &service.tally;
        let counts = [&tally.passed, &tally.refused, &tally.unavailable];
        assert!(
            counts.iter().all(|count| count.load(Relaxed) > 0),
            "{:?}: {tally:?}",
            service.mode
        );
    }
}
