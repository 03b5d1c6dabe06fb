//! What the claims of an access token must say. The signature is another stage.

use std::sync::Arc;

use tower_keycloak_claims::Claim;

use crate::jose::Claims;
use crate::principal::{Asked, IssuerContext, SealedToken};
use crate::realm::Realm;
use crate::refusal::Excerpt;
use crate::{Cause, Config, ConfigError, Principal, Provider, Refusal};

pub(super) struct Rules {
    pub(super) context: Arc<IssuerContext>,
    issuers: Vec<String>,
    audiences: Vec<String>,
    strict_audience: bool,
    provider: Provider,
}

impl Rules {
    pub(super) fn new(config: &Config, realm: &Realm) -> Result<Self, ConfigError> {
        let audiences = config.audiences()?;
        let own_client = realm
            .client_id
            .as_ref()
            .or(audiences.first())
            .cloned()
            .unwrap_or_default();
        Ok(Self {
            context: Arc::new(IssuerContext {
                own_client,
                ..IssuerContext::new(
                    realm.issuer.as_str(),
                    config.settings.origin.clone(),
                    config,
                )
            }),
            issuers: realm.issuers().map(Into::into).collect(),
            audiences,
            strict_audience: config.settings.strict_audience,
            provider: realm.provider,
        })
    }

    /// Runs the checks that need no signature, so that a token which fails them costs no signature
    /// check and no call.
    pub(super) fn screen(&self, claims: &Claims<'_>) -> Result<(), Refusal> {
        self.check_issuer(claims)?;
        check_kind(claims, self.provider)?;
        self.context.check_times(claims)
    }

    /// Finishes the checks of claims that were screened, and have since proved authentic.
    pub(super) fn admit(
        &self,
        claims: &Claims<'_>,
        asked: Option<Asked>,
        token: Option<SealedToken>,
    ) -> Result<Principal, Refusal> {
        let principal = self.context.principal(claims, asked, token)?;
        self.check_audience(claims)?;
        Ok(principal)
    }

    pub(super) fn check_issuer(&self, claims: &Claims<'_>) -> Result<(), Refusal> {
        let expected = &self.context.issuer;
        if claims
            .text("iss")
            .is_some_and(|issuer| self.issuers.iter().any(|own| *own == issuer))
        {
            return Ok(());
        }
        Err(Cause::WrongIssuer.because(format!(
            "expected {expected}, found {}",
            shown(claims, "iss")
        )))
    }

    pub(super) fn is_listed(&self, client: &str) -> bool {
        self.audiences.iter().any(|audience| audience == client)
    }

    fn check_audience(&self, claims: &Claims<'_>) -> Result<(), Refusal> {
        let listed = |client: &str| self.is_listed(client);
        let obtained_by_listed = || claims.text("azp").is_some_and(|azp| listed(&azp));
        if claims.has_audience(listed) || !self.strict_audience && obtained_by_listed() {
            return Ok(());
        }
        Err(Cause::WrongAudience.because(format!(
            "expected one of {:?} in {}, found `aud` {} and `azp` {}; \
             add an audience mapper to the client that obtains the token",
            self.audiences,
            if self.strict_audience {
                "`aud`"
            } else {
                "`aud` or `azp`"
            },
            shown(claims, "aud"),
            shown(claims, "azp"),
        )))
    }
}

/// ID and logout tokens have the same key and issuer as access tokens; only `typ` tells them apart.
fn check_kind(claims: &Claims<'_>, provider: Provider) -> Result<(), Refusal> {
    let kind = claims.text("typ").unwrap_or_default();
    let is_dpop = kind.eq_ignore_ascii_case("DPoP");
    let binding = claims.get("cnf");
    let by_certificate = || binding.is_some_and(|binding| binding.member("x5t#S256").is_some());
    if (binding.is_some() || is_dpop) && (claims.bound_key().is_none() || by_certificate()) {
        return Err(Cause::SenderBound
            .because("the token is bound (`cnf`) to something other than a DPoP key"));
    }
    let is_plain_access_token = || {
        provider == Provider::Oidc
            && ["typ", "nonce", "at_hash", "c_hash", "events"]
                .iter()
                .all(|name| claims.get(name).is_none())
    };
    if !kind.eq_ignore_ascii_case("Bearer") && !is_dpop && !is_plain_access_token() {
        let found = shown(claims, "typ");
        return Err(Cause::WrongTokenType.because(format!(
            "expected an access token (`typ` \"Bearer\"), found {found}"
        )));
    }
    Ok(())
}

/// A claim's strings, for a detail.
pub(super) fn shown(claims: &Claims<'_>, name: &str) -> String {
    let texts: Vec<_> = claims
        .get(name)
        .into_iter()
        .flat_map(Claim::texts)
        .collect();
    if texts.is_empty() {
        return "none".into();
    }
    Excerpt(&texts.join(", ")).to_string()
}
