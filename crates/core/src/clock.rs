use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// A source of the current time, against which tokens expire. Replace it in tests through
/// `Config::clock`. Any closure that returns a `SystemTime` implements it.
///
/// Timeouts and background intervals follow tokio's timer instead.
pub trait Clock: Send + Sync + 'static {
    /// Returns the current time.
    fn now(&self) -> SystemTime;
}

impl<F: Fn() -> SystemTime + Send + Sync + 'static> Clock for F {
    fn now(&self) -> SystemTime {
        self()
    }
}

#[derive(Clone)]
pub(crate) struct SharedClock(pub(crate) Arc<dyn Clock>);

impl SharedClock {
    /// Time since the Unix epoch, which is how claims count.
    pub(crate) fn now(&self) -> Duration {
        let since_epoch = self.0.now().duration_since(SystemTime::UNIX_EPOCH);
        since_epoch.unwrap_or_default()
    }
}

impl Default for SharedClock {
    fn default() -> Self {
        Self(Arc::new(SystemTime::now))
    }
}

impl fmt::Debug for SharedClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Clock")
    }
}
