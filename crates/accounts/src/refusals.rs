//! The refusals that several parts give.

use std::fmt;

use email_address::{EmailAddress, Options};
use tower_keycloak_core::{Cause, Refusal};

use crate::Result;

const UNAVAILABLE: &str = "Accounts are unavailable";

pub(crate) fn misconfigured(problem: impl fmt::Display) -> Refusal {
    Refusal::new(Cause::Misconfigured)
        .with_message(UNAVAILABLE)
        .with_detail(problem.to_string())
}

pub(crate) fn overloaded(detail: &str) -> Refusal {
    Refusal::new(Cause::Overloaded)
        .with_message(UNAVAILABLE)
        .with_detail(detail)
}

pub(crate) fn contended() -> Refusal {
    overloaded("too many writes to one account at once")
}

/// Rewords a store's failure for work that authenticates nobody, since the stock message of a 503
/// speaks of authentication.
pub(crate) fn about_accounts(failure: Refusal) -> Refusal {
    let has_stock_words = failure.message() == Refusal::new(Cause::Unavailable).message();
    if has_stock_words {
        failure.with_message(UNAVAILABLE)
    } else {
        failure
    }
}

/// Returns whether the same call may work later without anyone correcting a setting.
pub(crate) fn is_outage(failure: &Refusal) -> bool {
    matches!(failure.cause(), Cause::Unavailable | Cause::Overloaded)
}

pub(crate) fn no_account() -> Refusal {
    Refusal::new(Cause::NoAccount)
}

pub(crate) fn superseded() -> Refusal {
    Refusal::new(Cause::Revoked)
        .with_detail("the token is from before the account's password was replaced")
}

pub(crate) fn email_taken() -> Refusal {
    Refusal::new(Cause::Conflict).with_message("An account with this e-mail address already exists")
}

pub(crate) fn check_email(email: &str) -> Result<()> {
    let options = Options::default()
        .without_display_text()
        .without_domain_literal()
        .with_required_tld();
    let parsed = EmailAddress::parse_with_options(email, options);
    parsed.map(drop).map_err(|_| {
        Refusal::new(Cause::BadRequest).with_message("Field `email` is not an e-mail address")
    })
}
