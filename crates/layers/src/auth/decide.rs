//! Decides who a request is from.

use http::StatusCode;
use http::request::Parts;
use secrecy::{ExposeSecret, SecretString};
use tower_keycloak_core::dpop::Dpop;
use tower_keycloak_core::internal::{Unidentified, passed};
use tower_keycloak_core::{Cause, Credential, Origin, Principal, Refusal};

use super::Settings;
use crate::preflight::{looks_like_preflight, require_no_skipped_guard};
use crate::source::authorization;
use crate::{Amendments, Lookup};

pub(super) enum Caller {
    Known(Principal),
    Unknown(Unidentified),
}

impl Settings {
    /// Returns `None` if the source or the verifier has to wait.
    pub(super) fn decide_now(&self, request: &Parts) -> Option<Result<Caller, Refusal>> {
        if self.allow_preflight && looks_like_preflight(request) {
            return Some(Ok(Caller::Unknown(Unidentified::Preflight)));
        }
        #[cfg(feature = "dev-bypass")]
        if let Some(made_up) = self
            .bypass
            .as_ref()
            .and_then(|bypass| bypass.principal(request))
        {
            return Some(made_up.map(Caller::Known));
        }
        if self.dpop_token(request).is_some() {
            return None;
        }
        let verified = match self.find(request) {
            Lookup::Found(credential) => (self.verify_now(credential)?)
                .map(|principal| Some(self.with_found_token(principal, credential))),
            Lookup::Absent => Ok(None),
            Lookup::Refused(refusal) => Err(refusal),
            Lookup::Later => return None,
        };
        Some(verified.and_then(|principal| self.admit(principal, request)))
    }

    pub(super) async fn decide(
        &self,
        request: &mut Parts,
        amendments: &mut Amendments,
    ) -> Result<Caller, Refusal> {
        if let Some((rules, token)) = self.dpop_token(request) {
            return self.admit(
                Some(self.verify_bound(rules, token, request).await?),
                request,
            );
        }
        let principal = match self.find(request) {
            Lookup::Found(credential) => {
                Some(self.with_found_token(self.verify(credential).await?, credential))
            }
            Lookup::Absent => None,
            Lookup::Refused(refusal) => return Err(refusal),
            Lookup::Later => self.fetch_and_verify(request, amendments).await?,
        };
        self.admit(principal, request)
    }

    /// An application's own verifier may know nothing of DPoP, so the layer checks the key binding
    /// too.
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal> {
        credential.held_by(self.verifier.verify(credential).await?)
    }

    #[inline]
    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal, Refusal>> {
        let outcome = self.verifier.verify_now(credential)?;
        Some(outcome.and_then(|principal| credential.held_by(principal)))
    }

    #[inline]
    fn with_found_token(&self, principal: Principal, credential: Credential<'_>) -> Principal {
        match self.keeps_found_token {
            true => principal.with_token(credential.expose_token()),
            false => principal,
        }
    }

    fn find<'r>(&self, request: &'r Parts) -> Lookup<'r> {
        match self.source.find(request) {
            found @ Lookup::Found(_) => {
                self.allow_bearer().map_or_else(Lookup::Refused, |()| found)
            }
            other => other,
        }
    }

    fn allow_bearer(&self) -> Result<(), Refusal> {
        if self.dpop.as_ref().is_some_and(Dpop::is_required) {
            return Err(
                Refusal::new(Cause::BadProof).with_detail("a bearer token, where DPoP is required")
            );
        }
        Ok(())
    }

    fn dpop_token<'r>(&self, request: &'r Parts) -> Option<(&Dpop, &'r [u8])> {
        Some((self.dpop.as_ref()?, authorization(request, "DPoP").ok()??))
    }

    async fn verify_bound(
        &self,
        rules: &Dpop,
        token: &[u8],
        request: &Parts,
    ) -> Result<Principal, Refusal> {
        if let Lookup::Found(_) | Lookup::Refused(_) = self.source.find(request) {
            return Err(Refusal::new(Cause::SeveralCredentials)
                .with_detail("a DPoP token came with another token"));
        }
        let proof = rules.check(request, token)?;
        let principal = self
            .verify(Credential::bound(token, &proof.thumbprint))
            .await?;
        rules.spend(&proof).await?;
        Ok(principal)
    }

    async fn fetch_and_verify(
        &self,
        request: &mut Parts,
        amendments: &mut Amendments,
    ) -> Result<Option<Principal>, Refusal> {
        let verify = async |token: SecretString| {
            self.allow_bearer()?;
            let credential = Credential::bearer(token.expose_secret());
            let principal = match self.verify_now(credential) {
                Some(outcome) => outcome?,
                None => self.verify(credential).await?,
            };
            Ok::<_, Refusal>(principal.with_owned_token(token))
        };
        let Some(token) = self.source.fetch(request, amendments).await? else {
            return Ok(None);
        };
        match verify(token).await {
            Err(refusal) if refusal.status() == StatusCode::UNAUTHORIZED => match self
                .source
                .fetch_again(request, amendments, refusal)
                .await?
            {
                Some(token) => verify(token).await.map(Some),
                None => Ok(None),
            },
            outcome => outcome.map(Some),
        }
    }

    #[inline]
    fn admit(&self, principal: Option<Principal>, request: &Parts) -> Result<Caller, Refusal> {
        let principal = match principal {
            Some(principal) => principal,
            None if self.optional => return Ok(Caller::Unknown(Unidentified::Anonymous)),
            None => return Err(Refusal::new(Cause::MissingCredential)),
        };
        let admitted = || {
            self.admits_tenant
                .as_ref()
                .is_some_and(|admits| admits(&principal, request))
        };
        if !matches!(principal.origin(), Origin::Tenant(_)) || admitted() {
            return Ok(Caller::Known(principal));
        }
        Err(Refusal::new(Cause::WrongOrigin)
            .with_detail(format!(
                "this route does not admit {:?}",
                principal.origin()
            ))
            .with_principal(&principal))
    }
}

impl Caller {
    /// Overwrites whatever an outer layer decided.
    pub(super) fn record(self, request: &mut Parts) -> Result<(), Refusal> {
        match self {
            Self::Known(principal) => {
                require_no_skipped_guard(request, &principal)?;
                tracing::debug!(
                    subject = principal.subject(),
                    issuer = principal.issuer(),
                    "request authenticated"
                );
                passed();
                request.extensions.insert(principal);
            }
            Self::Unknown(why) => {
                tracing::debug!(?why, "request passed without a principal");
                request.extensions.remove::<Principal>();
                request.extensions.insert(why);
            }
        }
        Ok(())
    }
}
