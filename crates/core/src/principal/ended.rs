//! Waits for the end of a principal.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tower_keycloak_roles::Role;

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
    /// organization, and gives the refusal. For handlers that outlive their request: WebSockets,
    /// event streams.
    ///
    /// After a change in Keycloak that may concern the token, it asks Keycloak first, so an
    /// unrelated edit ends nothing. Without a revocation list, only expiry ends it.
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
        let has_role = |role: Role<'_>| {
            self.roles()
                .any(|own| own.name() == role.name() && own.source() == role.source())
        };
        earlier.roles().all(has_role)
            && (earlier.groups()).all(|group| self.groups().any(|own| own == group))
            && (earlier.organizations()).all(|alias| self.organizations().any(|own| own == alias))
    }
}
