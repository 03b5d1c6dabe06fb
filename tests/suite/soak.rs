//! The short form of the soak in `benches/live`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tower_keycloak::Validation;
use tower_keycloak_tests::soak::{self, Fault, Plan};

#[tokio::test]
#[ignore = "needs Redis and PostgreSQL: run scripts/test"]
async fn no_fault_causes_a_wrong_answer_and_every_mode_recovers() {
    let plan = Plan {
        real_keycloak: false,
        faults: Fault::ALL.into(),
        outage: Duration::from_millis(1500),
        timeout: Duration::from_secs(1),
        requests: 500,
        connections: 1,
        pause: Duration::from_millis(5),
    };
    for service in soak::run(plan, |step| println!("recovered from {:?}", step.fault)).await {
        let (mode, tally) = (service.mode, &service.tally);
        assert!(
            tally.passed.load(Relaxed) > 0 && tally.refused.load(Relaxed) > 0,
            "{mode:?}: {tally:?}"
        );
        // The other modes may outlast faults this short.
        assert!(
            mode != Validation::Introspect || tally.unavailable.load(Relaxed) > 0,
            "no fault was felt"
        );
    }
}
