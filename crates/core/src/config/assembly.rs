//! Lets everything that is built from one `Keycloak`'s settings share the same parts.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;

use super::settings::Settings;
use super::{Config, ConfigError};
use crate::Refusal;

/// The background tasks of a set-up. Whatever validates tokens for it holds this, so they run for as
/// long as anything depends on them.
#[async_trait]
pub trait Background: fmt::Debug + Send + Sync + 'static {
    /// Whether each revocation source has made its first attempt to catch up.
    fn has_started(&self) -> bool;

    /// Waits for that, within a limit.
    async fn started(&self) -> Result<(), Refusal>;
}

/// The one value of each kind that these settings have made.
pub(super) struct SharedParts {
    settings: Settings,
    made: Mutex<Vec<Box<dyn Any + Send + Sync>>>,
}

impl Config {
    /// From now on, and until a setting changes, all that is built from these settings has one
    /// validator and one service account.
    #[doc(hidden)]
    pub fn sharing_parts(mut self) -> Self {
        self.shared_parts = Some(Arc::new(SharedParts {
            settings: self.settings.clone(),
            made: Mutex::default(),
        }));
        self
    }

    #[doc(hidden)]
    pub fn with_background(mut self, background: Arc<dyn Background>) -> Self {
        self.background = Some(background);
        self
    }

    /// The shared value of this type, or else the one that `make` gives.
    pub(crate) fn shared<T: Clone + Send + Sync + 'static>(
        &self,
        make: impl FnOnce() -> Result<T, ConfigError>,
    ) -> Result<T, ConfigError> {
        let parts = self.shared_parts.as_ref();
        let Some(parts) = parts.filter(|parts| parts.settings == self.settings) else {
            return make();
        };
        let made = || parts.made.lock().unwrap_or_else(PoisonError::into_inner);
        let known = made().iter().find_map(|part| part.downcast_ref().cloned());
        // Not under the lock, since one part is made from another.
        known.map_or_else(
            || make().inspect(|part| made().push(Box::new(part.clone()))),
            Ok,
        )
    }
}
