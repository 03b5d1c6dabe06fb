use tower_keycloak_core::{Cause, Refusal};
use tracing::Instrument;

/// Runs `work` to its end even if the client disconnects, so that no step is left half done.
pub async fn uninterrupted<T: Send + 'static>(
    work: impl Future<Output = Result<T, Refusal>> + Send + 'static,
) -> Result<T, Refusal> {
    let ended = tokio::spawn(work.in_current_span()).await;
    ended.map_err(|error| Refusal::new(Cause::Unavailable).with_detail(error.to_string()))?
}
