use tokio::sync::Semaphore;
use tower_keycloak_core::{Cause, Refusal};
use tracing::Instrument;

const MAX_UNDER_WAY: usize = 4096;

/// Runs `work` to its end even if the client disconnects, so that no step is left half done.
pub async fn uninterrupted<T: Send + 'static>(
    work: impl Future<Output = Result<T, Refusal>> + Send + 'static,
) -> Result<T, Refusal> {
    // The server's limit on connections does not cover work that outlives them.
    static UNDER_WAY: Semaphore = Semaphore::const_new(MAX_UNDER_WAY);
    let place = UNDER_WAY.try_acquire().map_err(|_| {
        Refusal::new(Cause::Overloaded).with_detail(format!(
            "{MAX_UNDER_WAY} logins and refreshes are already under way"
        ))
    })?;
    let ended = tokio::spawn(async move { (work.await, place).0 }.in_current_span()).await;
    ended.map_err(|error| Refusal::new(Cause::Unavailable).with_detail(error.to_string()))?
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn work_that_outlives_its_request_is_bounded() {
        let abandon = || uninterrupted(std::future::pending::<Result<(), _>>()).now_or_never();
        assert!((0..4096).all(|_| abandon().is_none()));
        assert_eq!(abandon().unwrap().unwrap_err().cause(), Cause::Overloaded);
    }
}
