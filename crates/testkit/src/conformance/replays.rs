use std::time::Duration;

use futures_util::future::join_all;
use tower_keycloak_core::dpop::ReplayStore;

use crate::model::new_id;

/// Checks that a [`ReplayStore`] accepts each id exactly once, even under concurrent use, and
/// forgets it after its lifetime.
///
/// # Panics
///
/// Panics if the store breaks a rule.
pub async fn replay_store(store: &dyn ReplayStore) {
    let (long, short) = (Duration::from_secs(60), Duration::from_millis(100));
    let (kept, brief) = (new_id(), new_id());
    let first_use = async |id, lifetime| {
        store
            .first_use(id, lifetime)
            .await
            .expect("first_use works")
    };

    let racers = join_all((0..20).map(|_| first_use(&kept, long))).await;
    assert_eq!(
        racers.iter().filter(|was_new| **was_new).count(),
        1,
        "one of racing uses is the first"
    );
    assert!(first_use(&brief, short).await, "another id is new");
    tokio::time::sleep(short * 2).await;
    assert!(
        first_use(&brief, short).await,
        "an id is forgotten after its lifetime"
    );
    assert!(!first_use(&kept, long).await, "and not before");
}
