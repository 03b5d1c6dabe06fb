use std::hash::Hash;
use std::sync::Arc;

use moka::future::Cache;
use tracing::Instrument;

/// The cached value, or the outcome of one `load` that concurrent callers share.
///
/// Callers wait in tasks of their own. moka hands a cancelled load to the next waiter and panics
/// at the 200th, which clients that give up during an outage would reach.
pub async fn shared_load<K, V, E, F>(
    cache: &Cache<K, V>,
    key: K,
    load: impl FnOnce() -> F,
) -> Result<V, E>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Clone + Send + Sync + 'static,
    F: Future<Output = Result<V, E>> + Send + 'static,
{
    if let Some(value) = cache.get(&key).await {
        return Ok(value);
    }
    let (cache, load) = (cache.clone(), load());
    match tokio::spawn(async move { cache.try_get_with(key, load).await }.in_current_span()).await {
        Ok(outcome) => outcome.map_err(Arc::unwrap_or_clone),
        Err(ended) => match ended.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and takes the caller with it.
            Err(_) => std::future::pending().await,
        },
    }
}
