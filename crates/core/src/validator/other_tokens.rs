//! ID and logout tokens, which share only their signature, issuer and times with access tokens.

use std::sync::PoisonError;

use super::Validator;
use super::rules::shown;
use crate::jose::{Claims, Jws, is_encrypted};
use crate::realm::Realm;
use crate::{Cause, Refusal};

/// A token that is not an access token.
#[derive(Debug, Clone, Copy)]
pub enum TokenKind {
    /// From a browser login.
    Id,
    /// From a back-channel logout.
    Logout,
}

/// The validator's realm.
pub fn realm_of(validator: &Validator) -> &Realm {
    &validator.shared.realm
}

/// The claims' JSON, if the realm signed a current token of this kind for one of these clients.
pub async fn verified_claims(
    validator: &Validator,
    token: &str,
    kind: TokenKind,
    clients: &[String],
) -> Result<String, Refusal> {
    let shared = &*validator.shared;
    if is_encrypted(token.as_bytes()) {
        return Err(Cause::Malformed.because(
            "it is encrypted; clear \"ID token encryption key management algorithm\" on the \
             client's Advanced tab",
        ));
    }
    let jws = Jws::split(token.as_bytes())?;
    let payload = jws.payload()?;
    let claims = Claims::parse(&payload)?;
    shared.rules.check_issuer(&claims)?;
    let expected = match kind {
        TokenKind::Id => "ID",
        TokenKind::Logout => "Logout",
    };
    if !claims
        .text("typ")
        .is_some_and(|found| found.eq_ignore_ascii_case(expected))
    {
        let found = shown(&claims, "typ");
        return Err(
            Cause::WrongTokenType.because(format!("expected `typ` {expected:?}, found {found}"))
        );
    }
    shared.rules.context.check_times(&claims)?;
    claims
        .time("iat")?
        .ok_or_else(|| Cause::Malformed.because("the token has no `iat`"))?;
    if !claims.has_audience(|audience| clients.iter().any(|client| client == audience)) {
        let found = shown(&claims, "aud");
        return Err(Cause::WrongAudience.because(format!(
            "expected one of {clients:?} in `aud`, found {found}"
        )));
    }
    // OpenID Connect Core, section 3.1.3.7, step 3.
    let is_stranger = |audience: &str| {
        !clients.iter().any(|client| client == audience) && !shared.rules.is_listed(audience)
    };
    if matches!(kind, TokenKind::Id) && claims.has_audience(is_stranger) {
        return Err(Cause::WrongAudience.because(format!(
            "`aud` is {}, and not all of those are ours; turn off \"Add to ID token\" on the client's audience mappers",
            shown(&claims, "aud")
        )));
    }
    drop(claims);
    shared.keys.signer(&jws).await?;
    if matches!(kind, TokenKind::Id) {
        let latest = shared.id_token_algorithm.lock();
        *latest.unwrap_or_else(PoisonError::into_inner) = Some(jws.header()?.algorithm);
    }
    Ok(payload)
}

/// Whether the token has the algorithm of our client's latest ID token, if there has been one.
pub fn is_signed_like_id_tokens(validator: &Validator, token: &str) -> bool {
    let latest = validator.shared.id_token_algorithm.lock();
    let latest = *latest.unwrap_or_else(PoisonError::into_inner);
    let header = Jws::split(token.as_bytes()).and_then(|jws| jws.header());
    latest.is_none_or(|latest| header.is_ok_and(|header| header.algorithm == latest))
}
