//! The service's own client: its credentials, its service account and its switches.

use std::ops::RangeInclusive;
use std::time::Duration;

use tower_keycloak::Cause;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::oauth::Tokens;
use tower_keycloak_core::internal::with_unverified_claims;

use super::Doctor;
use super::report::{Problem, problem, refused};
use crate::answer::{Refused, try_credentials};
use crate::model::Client;
use crate::switches::{LIGHTWEIGHT, Switch};

/// Words of Keycloak's descriptions that the library has no advice for, and ours.
const ADVICE: &[(&str, &str)] = &[
    (
        "Realm not enabled",
        "its realm is disabled; enable it under Realm settings",
    ),
    (
        "Client not allowed",
        "turn on the client's \"Client authentication\"",
    ),
    (
        "Bearer-only",
        "it is bearer-only; run `tower-keycloak setup --replace-credentials`",
    ),
    (
        "Wrong client protocol",
        "it is a SAML client; use an OpenID Connect one",
    ),
    ("Client disabled", "turn on the client's \"Enabled\""),
    (
        "Client not found",
        "there is none; correct KEYCLOAK_CLIENT_ID, or run `tower-keycloak setup`",
    ),
    (
        "Missing client_id",
        "its \"Client Authenticator\" is one that the service does not use, such as \"X509 Certificate\"; choose another",
    ),
    (
        "encryption KEK",
        "clear its \"ID token encryption key management algorithm\"",
    ),
];

impl Doctor {
    pub(super) fn client_id(&self) -> String {
        self.realm.client_id.clone().unwrap_or_default()
    }

    /// The setting that Keycloak's words are about.
    pub(super) fn setting_behind(&self, refused: &Refused) -> Option<String> {
        let own = ADVICE
            .iter()
            .find(|(words, _)| refused.description.contains(words));
        let advice = own.map(|(_, advice)| *advice).or(refused.advice())?;
        Some(format!("Clients > {}: {advice}", self.client_id()))
    }

    /// Afterwards `admin` is there only if the service account has a token.
    pub(super) async fn check_client(&mut self) {
        if self.admin.is_none() {
            for name in ["client credentials", "clock", "introspection"] {
                self.report
                    .skip(name, "needs KEYCLOAK_CLIENT_SECRET, or another credential");
            }
            return;
        }
        let id = self.client_id();
        let expected = format!("Keycloak takes the credentials of {id:?}");
        let fault = match try_credentials(&self.realm).await {
            Ok(None) => None,
            Ok(Some(refused)) => Some(self.explain_credentials(&expected, &refused)),
            Err(error) => Some(problem(expected, error, "as the line above says")),
        };
        if let Some(problem) = fault {
            self.admin = None;
            return self.report.fail("client credentials", problem);
        }
        self.report.ok("client credentials", &id);
        self.report
            .ok("introspection", "Keycloak answers our client");
        self.check_service_account().await;
    }

    fn explain_credentials(&self, expected: &str, refused: &Refused) -> Problem {
        let id = self.client_id();
        if let Some(fix) = self.setting_behind(refused) {
            return problem(expected, refused, fix);
        }
        let is_vague = refused.description.starts_with("Invalid client or");
        let credentials = format!("Clients > {id} > Credentials");
        let (cause, fix) = match &*refused.error {
            _ if !refused.is_about_the_client() => {
                return problem(
                    expected,
                    refused,
                    "see the log of Keycloak, or of the proxy before it",
                );
            }
            "invalid_client" if is_vague => (
                "no such client, a disabled one, or one with another authenticator",
                format!(
                    "correct KEYCLOAK_CLIENT_ID, or see Clients > {id} > Enabled, and {credentials} > Client Authenticator"
                ),
            ),
            _ if is_vague => (
                "a wrong secret, or an expired one",
                format!(
                    "copy it from {credentials}, where the Client Authenticator must match too"
                ),
            ),
            _ => (
                "credentials that the client does not take",
                self.realm.credentials_advice(),
            ),
        };
        problem(expected, format!("{cause} ({refused})"), fix)
    }

    pub(super) async fn own_tokens(&self, scope: Option<&str>) -> Result<Tokens, Refused> {
        let mut form = vec![("grant_type", "client_credentials")];
        form.extend(scope.map(|scope| ("scope", scope)));
        let unusable = |description| Refused {
            error: "nothing usable".into(),
            description,
            status: 503,
        };
        let reply = self.realm.post_form(&["token"], &form).await;
        let reply = reply.map_err(|error| unusable(error.to_string()))?;
        match Refused::of(&reply) {
            Some(refused) => Err(refused),
            None => serde_json::from_slice(&reply.body)
                .map_err(|_| unusable("the reply has no tokens".into())),
        }
    }

    async fn check_service_account(&mut self) {
        let asked_at = self.realm.now();
        let refused = match self.own_tokens(None).await {
            Ok(tokens) => {
                self.check_clock(tokens.access_token(), asked_at);
                self.check_lifespan(tokens.expires_in(), &self.client_id());
                return self.check_own_token(tokens.access_token()).await;
            }
            Err(refused) => refused,
        };
        self.admin = None;
        let is_needed = self.feature_roles_client.is_some() || self.parts.revocation;
        let is_off = refused.description.contains("retrieve service account");
        let fix = self.setting_behind(&refused);
        if is_off && !is_needed {
            let why =
                "Service account roles is off, which only the event poller and admin calls need";
            self.report.skip("service account", why);
        } else {
            // What stops this grant for another reason stops a login's too.
            let matters = is_needed || self.parts.browser_login.is_some() && fix.is_some();
            let fix = fix.unwrap_or_else(|| {
                "see Realm settings > Client policies, and Keycloak's log".into()
            });
            self.report.fail_if(
                matters,
                "service account",
                problem("a token of its own", refused, fix),
            );
        }
        self.report.skip("clock", "needs a service account");
    }

    /// A login through our client gets a token of the same form.
    async fn check_own_token(&mut self, token: &str) {
        let id = self.client_id();
        let expected = format!("that the service accepts the tokens of {id:?}");
        // A service account's has a `sub` all the same, which a user's would lack.
        if self.parts.browser_login.is_some() && !self.introspects() && is_lightweight(token) {
            let problem = problem(expected, "lightweight ones", LIGHTWEIGHT.sentence(&id));
            return self.report.fail("own tokens", problem);
        }
        let Err(refusal) = self.validator.verify(Credential::bearer(token)).await else {
            return;
        };
        let problem = match refusal.cause() {
            Cause::WrongAlgorithm => problem(
                expected,
                &refusal,
                format!(
                    "Clients > {id} > Advanced > Access token signature algorithm, or else {}",
                    refusal.hint().unwrap_or_default()
                ),
            ),
            Cause::WrongTokenType | Cause::MissingSubject | Cause::TokenTooLarge => {
                refused(expected, &refusal)
            }
            _ => return,
        };
        self.report
            .fail_if(self.parts.browser_login.is_some(), "own tokens", problem);
    }

    pub(super) async fn check_switches(&mut self) {
        let id = self.client_id();
        let Some(client) = self.visible_client(&id).await else {
            return self.report.skip(
                "client settings",
                "needs a service account with view-clients",
            );
        };
        let switches = Switch::of(&client, self.realm.validation);
        if switches.is_empty() {
            self.report
                .ok("client settings", "none is in the service's way");
        }
        for switch in switches {
            let matters = switch.stops_logins && self.parts.browser_login.is_some();
            let fix = format!("Clients > {id} > {}", switch.place);
            let problem = problem(
                "settings that the service can work with",
                switch.sentence(&id),
                fix,
            );
            self.report.fail_if(matters, "client settings", problem);
        }
    }

    pub(super) async fn visible_client(&self, id: &str) -> Option<Client> {
        Client::find(self.admin.as_ref()?, id).await.ok()?
    }

    /// Keycloak sends no `Date`, but a token that it has just made has its time.
    fn check_clock(&mut self, fresh_token: &str, asked_at: Duration) {
        let issued_at = with_unverified_claims(fresh_token.as_bytes(), |claims| {
            Duration::try_from_secs_f64(claims.get("iat")?.number()?).ok()
        });
        let call = asked_at..=self.realm.now();
        let difference = issued_at.map_or(0, |time| seconds_outside(time, call));
        if difference <= 2 {
            return self.report.ok("clock", "agrees with Keycloak's");
        }
        let found = format!("they differ by {difference} s");
        let problem = problem(
            "the same time as Keycloak",
            found,
            "run NTP on both machines",
        );
        self.report
            .fail_if(difference >= self.realm.leeway.as_secs(), "clock", problem);
    }
}

/// Keycloak starts `jti` with two letters each for the kind of session, of token and of grant.
fn is_lightweight(token: &str) -> bool {
    let found = with_unverified_claims(token.as_bytes(), |claims| {
        Some(claims.text("jti")?.split_once(':')?.0.get(2..4)? == "lt")
    });
    found == Some(true)
}

/// A slow call is no difference between the clocks.
fn seconds_outside(time: Duration, call: RangeInclusive<Duration>) -> u64 {
    let (early, late) = (
        call.start().saturating_sub(time),
        time.saturating_sub(*call.end()),
    );
    early.max(late).as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_time_outside_the_call_counts_as_skew() {
        let at = Duration::from_secs;
        let skews =
            [93, 100, 104, 108, 111].map(|issued| seconds_outside(at(issued), at(100)..=at(108)));
        assert_eq!(skews, [7, 0, 0, 0, 3]);
    }
}
