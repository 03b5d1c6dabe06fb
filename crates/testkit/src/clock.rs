use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use tower_keycloak_core::Clock;

/// A clock that tests can move forward, so that tokens and sessions expire without waiting.
///
/// It shows the system's time plus however far it has been advanced. Clones share the same offset.
#[derive(Debug, Clone, Default)]
pub struct TestClock {
    milliseconds_ahead: Arc<AtomicU64>,
}

impl TestClock {
    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        self.milliseconds_ahead
            .fetch_add(by.as_millis() as u64, Ordering::Relaxed);
    }

    fn since_epoch(&self) -> Duration {
        self.now()
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default()
    }

    pub(crate) fn milliseconds(&self) -> u64 {
        self.since_epoch().as_millis() as u64
    }

    pub(crate) fn seconds(&self) -> u64 {
        self.since_epoch().as_secs()
    }
}

impl Clock for TestClock {
    fn now(&self) -> SystemTime {
        SystemTime::now() + Duration::from_millis(self.milliseconds_ahead.load(Ordering::Relaxed))
    }
}
