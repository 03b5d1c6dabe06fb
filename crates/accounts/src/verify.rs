//! Sends each token to its verifier, and ends legacy tokens with their Keycloak user.

use std::sync::Arc;

use async_trait::async_trait;
use tower_keycloak_core::internal::is_hs256;
use tower_keycloak_core::{Cause, Credential, Principal, Refusal, Verifier};

use crate::Result;
use crate::accounts::Accounts;
use crate::cache::Cached;
use crate::legacy::Legacy;
use crate::ownership::basic_facts;
use crate::rules::ownership::{Basis, UserFacts};
use crate::sync::claims::issue_second;

#[async_trait]
impl Verifier for Accounts {
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal> {
        let Some(legacy) = self.legacy_verifier(credential) else {
            return self.keycloak()?.validator.verify(credential).await;
        };
        self.0.realm.started().await?;
        let principal = legacy.verify(credential.expose_token()).await?;
        if self.0.keycloak.is_some() {
            let checked = Box::pin(self.check_legacy_user(&principal)).await;
            checked.map_err(|refusal| refusal.with_principal(&principal))?;
        }
        Ok(principal)
    }

    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal>> {
        let keycloak = self
            .0
            .keycloak
            .as_ref()
            .filter(|_| self.legacy_verifier(credential).is_none())?;
        keycloak.validator.verify_now(credential)
    }

    async fn check_standing(&self, user: &Principal) -> Result<()> {
        self.check_account(user).await
    }
}

impl Accounts {
    /// Returns the legacy verifier for an HS256 token, or for any token while Keycloak is switched
    /// off. No token is tried on both verifiers.
    fn legacy_verifier(&self, credential: Credential<'_>) -> Option<&Legacy> {
        self.0
            .legacy
            .as_ref()
            .filter(|_| self.0.keycloak.is_none() || is_hs256(credential.expose_token()))
    }

    pub(crate) async fn verify_token(&self, token: &str) -> Result<Principal> {
        self.verify(Credential::bearer(token)).await
    }

    /// Checks that the token's user still has access. It asks Keycloak, because a revocation list
    /// may be absent, and forgets old entries.
    async fn check_legacy_user(&self, principal: &Principal) -> Result<()> {
        let issued_at = issue_second(principal);
        let row = match self.cached(principal).await {
            // That is for `resolve` to refuse, on the routes that need an account.
            Err(refusal) if refusal.cause() == Cause::NoAccount => return Ok(()),
            row => row?,
        };
        if self.admits_token(&row, issued_at).await? {
            return Ok(());
        }
        // Another replica may have moved the password since the row was cached.
        self.0.writes.note(&principal.identity());
        if self
            .admits_token(&*self.cached(principal).await?, issued_at)
            .await?
        {
            return Ok(());
        }
        Err(Refusal::new(Cause::Revoked).with_detail(
            "the Keycloak user of this legacy token is disabled, deleted or logged out, or may be another person's",
        ))
    }

    async fn admits_token(&self, row: &Cached, issued_at: u64) -> Result<bool> {
        let ownership = &row.state.notes.ownership;
        if ownership.is_superseded {
            return Ok(false);
        }
        let Some(subject) = self.subject_of(&row.account) else {
            return Ok(ownership.basis != Some(Basis::Unproven));
        };
        let awaits_password = row.state.awaits_password(&row.account);
        let admits = |user: &Option<Arc<UserFacts>>| {
            let user = user.as_ref();
            user.is_some_and(|user| ownership.admits_token(user, awaits_password, issued_at))
        };
        let load = || {
            let (this, subject, ownership) = (self.clone(), subject.to_owned(), ownership.clone());
            Box::pin(async move {
                let Some(user) = this.find_user(&subject).await? else {
                    return Ok(None);
                };
                let mut facts = basic_facts(&user);
                if ownership.depends_on_credentials(&facts.email) {
                    facts = this.facts_of(&user).await?;
                }
                Ok(Some(Arc::new(facts)))
            })
        };
        // A cached answer can accept a token, but only a fresh one can refuse it.
        let user = self
            .0
            .users
            .get_or_load(subject.into(), admits, load)
            .await?;
        Ok(admits(&user))
    }
}
