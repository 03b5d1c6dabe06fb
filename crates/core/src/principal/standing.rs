//! Whether a principal is still good.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Principal;
use crate::revocations::Standing;
use crate::{Cause, Refusal};

/// The clock may be set, or the machine suspended, while we sleep.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

impl Principal {
    /// Waits until this principal has expired or been revoked, and gives the refusal that a new
    /// request would get. For handlers that outlive their request: WebSockets, event streams.
    ///
    /// It also ends when a feed reports that the user's roles may have changed: reconnecting
    /// settles that. Without a revocation list, only expiry ends it.
    ///
    /// ```
    /// # use tower_keycloak_core::Principal;
    /// # async fn serve_socket() {}
    /// async fn serve(user: Principal) {
    ///     tokio::select! {
    ///         refusal = user.ended() => println!("closing: {}", refusal.cause()),
    ///         () = serve_socket() => {}
    ///     }
    /// }
    /// ```
    pub async fn ended(&self) -> Refusal {
        let voucher = &self.0.voucher;
        let mut changes = voucher.revocations.as_ref().map(|list| list.changes());
        loop {
            let now = voucher.clock.now();
            match self.doubted_since(now) {
                Err(refusal) => return refusal,
                Ok(Some(since)) if self.confirmed_at().is_none_or(|at| at < since) => {
                    return unsettled();
                }
                Ok(_) => {}
            }
            let nap = LONGEST_SLEEP.min((self.expiry() + voucher.leeway).saturating_sub(now));
            match &mut changes {
                Some(changes) => drop(tokio::time::timeout(nap, changes.changed()).await),
                None => tokio::time::sleep(nap).await,
            }
        }
    }

    /// Refuses a principal that has expired or been revoked. With a time, it passes only if
    /// Keycloak, asked then or later, confirms it.
    pub(crate) fn doubted_since(&self, now: Duration) -> Result<Option<Duration>, Refusal> {
        let voucher = &self.0.voucher;
        voucher.check_expiry(self.expiry(), now)?;
        if self.is_withdrawn() {
            return Err(
                Cause::Revoked.because("its tenant has been removed, or its settings changed")
            );
        }
        let Some(list) = &voucher.revocations else {
            return Ok(None);
        };
        match list.standing(self, &self.0.cleared_generation)? {
            Standing::Good => Ok(None),
            Standing::Doubtful { since } => Ok(Some(since)),
            Standing::Revoked { by } => {
                Err(Cause::Revoked.because(format!("a revocation covers {by}")))
            }
        }
    }

    pub(crate) fn is_withdrawn(&self) -> bool {
        self.0.voucher.is_withdrawn.load(Ordering::Acquire)
    }

    /// When Keycloak was asked, if its answer made this principal.
    pub(crate) fn confirmed_at(&self) -> Option<Duration> {
        self.0.confirmed_at
    }

    /// By the clock of whoever vouched for it.
    pub(crate) fn now(&self) -> Duration {
        self.0.voucher.now()
    }

    pub(crate) fn issue_time(&self) -> Option<Duration> {
        self.0.issued_at
    }
}

/// For a doubtful token that Keycloak cannot be asked about.
pub(crate) fn unsettled() -> Refusal {
    Cause::Revoked
        .because("access or roles changed in or after the second in which the token was issued")
}
