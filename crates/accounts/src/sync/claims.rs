//! Keeps an account current from tokens, with no call to Keycloak.

use std::time::UNIX_EPOCH;

use tower_keycloak_core::{Origin, Principal};

use crate::account::Account;
use crate::fields::{Direction, FieldMap, Writer};
use crate::state::SyncState;

pub(crate) fn issue_second(principal: &Principal) -> u64 {
    let since_epoch = principal
        .issued_at()
        .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    since_epoch.unwrap_or_default().as_secs()
}

/// Returns the token's e-mail address, but only if the token is from our own realm.
fn email_of(principal: &Principal) -> Option<&str> {
    principal
        .email()
        .filter(|_| *principal.origin() == Origin::Own)
}

/// Returns the fields for which the token has a new value. A field that we changed ourselves is
/// left alone, and an absent claim changes nothing.
fn newer_claims<'p>(
    fields: &FieldMap,
    account: &Account,
    state: &SyncState,
    principal: &'p Principal,
) -> impl Iterator<Item = (&'static str, &'p str)> {
    let claims = [
        ("email", email_of(principal)),
        ("first_name", principal.given_name()),
        ("last_name", principal.family_name()),
    ];
    claims.into_iter().filter_map(|(name, claim)| {
        fields.get(name).filter(|field| {
            field.direction != Direction::ToKeycloak && field.writer == Writer::User
        })?;
        let (ours, keycloaks) = state.agreed(name);
        let is_news = claim? != keycloaks
            && account.field(name).unwrap_or_default() == ours
            && !state.notes.unconfirmed.has(name, claim?);
        is_news.then_some((name, claim?))
    })
}

/// Returns the token's `email_verified`, or `None` unless the token has the account's e-mail
/// address.
pub(crate) fn verified(account: &Account, principal: &Principal) -> Option<bool> {
    email_of(principal)?
        .eq_ignore_ascii_case(account.email.as_deref()?)
        .then(|| principal.email_verified())
}

pub(crate) fn has_newer_claims(
    fields: &FieldMap,
    account: &Account,
    state: &SyncState,
    principal: &Principal,
) -> bool {
    issue_second(principal) >= state.claims_from
        && (newer_claims(fields, account, state, principal)
            .next()
            .is_some()
            || verified(account, principal)
                .is_some_and(|verified| verified != account.email_verified)
            || principal
                .username()
                .is_some_and(|name| account.username.as_deref() != Some(name)))
}

pub(crate) fn apply_claims(
    fields: &FieldMap,
    account: &mut Account,
    state: &mut SyncState,
    principal: &Principal,
) {
    for (name, value) in newer_claims(fields, account, state, principal).collect::<Vec<_>>() {
        account.set_field(name, value);
        state.agree(name, account.field(name).unwrap_or_default(), value);
    }
    account.email_verified = verified(account, principal).unwrap_or(account.email_verified);
    account.username = principal
        .username()
        .map(Into::into)
        .or(account.username.take());
    state.claims_from = issue_second(principal);
}
