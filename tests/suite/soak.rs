//! The short form of the soak in `benches/live`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tower_keycloak::Validation;
use tower_keycloak_tests::soak::{self, Plan, Service};

#[tokio::test]
#[ignore = "needs Redis and PostgreSQL: run scripts/test"]
async fn no_fault_causes_a_wrong_answer_and_every_mode_recovers() {
    let plan = Plan {
        real_keycloak: false,
        requests: 2000,
        connections: 1,
        fault: Duration::from_secs(2),
    };
    for Service { mode, tally, .. } in soak::run(plan, |_| {}).await {
        assert!(
            tally.passed.load(Relaxed) > 0 && tally.refused.load(Relaxed) > 0,
            "{mode:?}: {tally:?}"
        );
        // The other modes may ride out faults this short.
        assert!(
            mode != Validation::Introspect || tally.unavailable.load(Relaxed) > 0,
            "no fault was felt"
        );
    }
}
