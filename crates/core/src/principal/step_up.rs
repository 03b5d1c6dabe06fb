use std::time::Duration;

use tower_keycloak_claims::{Claim, ClaimSet};
use tower_keycloak_roles::internal::owned;

use super::Principal;
use crate::{Cause, Refusal};

/// How strong and how recent a login must be, for step-up authentication (RFC 9470). Enforce it
/// with `RequireLayer::step_up` or [`Principal::require_step_up`].
///
/// ```
/// use std::time::Duration;
/// use tower_keycloak::StepUp;
///
/// let for_payments = StepUp::new().acr(["gold"]).max_age(Duration::from_secs(300));
/// ```
#[doc(alias = "MFA", alias = "2FA", alias = "level of assurance")]
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct StepUp {
    acr: Option<Vec<String>>,
    max_age: Option<Duration>,
}

impl StepUp {
    /// Creates a requirement that every login meets, until you add a condition.
    pub fn new() -> Self {
        Self::default()
    }

    /// Requires the `acr` claim to be one of these values. Levels are not ordered here, so list the
    /// higher ones too.
    pub fn acr(mut self, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.acr = Some(owned(values));
        self
    }

    /// Requires the login (`auth_time`) to be at most this old, in whole seconds. Only a token from
    /// a browser login has that claim, so other tokens fail.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = Some(Duration::from_secs(age.as_secs()));
        self
    }

    /// `acr_values` and `max_age`, as a challenge and a login request both carry them.
    #[doc(hidden)]
    pub fn parameters(&self) -> impl Iterator<Item = (&'static str, String)> {
        let acr = self
            .acr
            .as_ref()
            .map(|values| ("acr_values", values.join(" ")));
        acr.into_iter().chain(
            self.max_age
                .map(|age| ("max_age", age.as_secs().to_string())),
        )
    }
}

/// How and when the user logged in.
#[derive(Default)]
pub(super) struct Login {
    acr: Option<String>,
    logged_in_at: Option<Duration>,
}

impl Login {
    fn read(claims: &ClaimSet<'_>) -> Self {
        Self {
            acr: claims.text("acr").map(Into::into),
            logged_in_at: (claims.get("auth_time").and_then(Claim::number))
                .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()),
        }
    }
}

impl Principal {
    /// Checks that the login is strong and recent enough. Otherwise the error is a 401 whose
    /// challenge asks for a new login.
    pub fn require_step_up(&self, wanted: &StepUp) -> Result<(), Refusal> {
        let Login { acr, logged_in_at } = self.0.derive(|kept| &kept.login, Login::read);
        let age = logged_in_at.map(|at| self.now().saturating_sub(at).as_secs());

        let is_strong = wanted.acr.as_ref().is_none_or(|values| {
            acr.as_ref()
                .is_some_and(|acr| values.iter().any(|value| value == acr))
        });
        let is_recent = wanted
            .max_age
            .is_none_or(|most| age.is_some_and(|age| age <= most.as_secs()));
        if is_strong && is_recent {
            return Ok(());
        }
        let detail = format!("expected {wanted:?}, found `acr` {acr:?} and a login {age:?} s ago");
        Err(Cause::StepUpNeeded
            .because(detail)
            .with_principal(self)
            .with_step_up(wanted.clone()))
    }
}
