//! Waits until a principal is no longer valid.

use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tower_keycloak_roles::internal::Holder;

use super::Principal;
use crate::revocations::{Check, Need};
use crate::{Cause, Refusal};

/// The clock may be set, or the machine suspended, while we sleep.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// The validator that made a principal.
pub(crate) trait Revalidate: Send + Sync {
    fn revalidate(
        self: Arc<Self>,
        token: Vec<u8>,
    ) -> BoxFuture<'static, Result<Principal, Refusal>>;
}

impl Principal {
    /// Waits until this principal has expired, been revoked, or lost a role, a group or an
    /// organization, and returns the reason. Use it in handlers that outlive their request, such as
    /// WebSockets and event streams.
    ///
    /// After a change in Keycloak that may concern the token, it introspects the token first, so an
    /// unrelated edit closes no connection. Without a revocation list, it does not notice logouts
    /// or changes in Keycloak.
    ///
    /// ```
    /// use tower_keycloak::Principal;
    ///
    /// async fn serve_socket() {}
    ///
    /// async fn serve(user: Principal) {
    ///     tokio::select! {
    ///         refusal = user.ended() => println!("closing: {}", refusal.cause()),
    ///         () = serve_socket() => {}
    ///     }
    /// }
    /// ```
    pub async fn ended(&self) -> Refusal {
        let context = &self.0.context;
        let mut changes = context.revocations.as_ref().map(|list| list.changes());
        let mut latest = self.clone();
        loop {
            let check = match latest.pending_check(context.now()) {
                Ok(check) => check,
                Err(refusal) => return refusal,
            };
            if let Some(check) = check {
                match self.checked_again(check).await {
                    Ok(Some(newer)) if newer.holds_all_of(self) => latest = newer,
                    Ok(Some(_)) => {
                        return Cause::Revoked
                            .because("the user has lost a role, a group or an organization");
                    }
                    Ok(None) => {}
                    Err(refusal) => return refusal,
                }
            }
            let time_left = (self.expiry() + context.leeway).saturating_sub(context.now());
            let nap = LONGEST_SLEEP.min(time_left);
            match &mut changes {
                Some(changes) => drop(tokio::time::timeout(nap, changes.changed()).await),
                None => tokio::time::sleep(nap).await,
            }
        }
    }

    /// `None` if the check is put off, or cannot be made and need not be.
    async fn checked_again(&self, check: Check) -> Result<Option<Self>, Refusal> {
        let context = &self.0.context;
        let validator = context.validator.get().and_then(|weak| weak.upgrade());
        let token = self.0.token.as_ref().and_then(|token| token.open(&self.1));
        let (Some(validator), Some(token), Some(list)) = (validator, token, &context.revocations)
        else {
            return check.unanswerable().map_or(Ok(None), Err);
        };
        // All sockets wake at once after a change to the realm, and must not crowd out requests.
        if !check.is_narrow && !list.has_budget() {
            return Ok(None);
        }
        match validator.revalidate(token).await {
            Ok(newer) => Ok(Some(newer)),
            Err(refusal)
                if refusal.cause() == Cause::Overloaded
                    || check.need == Need::Optional && refusal.status().is_server_error() =>
            {
                Ok(None)
            }
            Err(refusal) => Err(refusal),
        }
    }

    fn holds_all_of(&self, earlier: &Self) -> bool {
        includes(self.roles(), earlier.roles())
            && includes(self.groups(), earlier.groups())
            && (earlier.0.organizations().iter()).all(|it| self.holds_all_in(it))
    }

    /// Returns this principal as it is now, introspected again if a removal has affected it since
    /// it was verified. This is for a principal that may have outlived its request.
    #[doc(hidden)]
    pub async fn current(&self) -> Result<Self, Refusal> {
        let check = self.pending_check(self.now())?;
        let newer = match check.filter(|check| check.need != Need::Optional) {
            Some(check) => self.checked_again(check).await?,
            None => None,
        };
        Ok(newer.unwrap_or_else(|| self.clone()))
    }
}

pub(super) fn includes<T: Eq + Hash>(
    now: impl Iterator<Item = T>,
    mut earlier: impl Iterator<Item = T>,
) -> bool {
    let now: HashSet<_> = now.collect();
    earlier.all(|item| now.contains(&item))
}
