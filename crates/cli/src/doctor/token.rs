//! The checks of one token, by the library's own validator.

use serde::Deserialize;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::roles::Requirement;
use tower_keycloak::{Cause, Principal, Refusal, Validation};
use tower_keycloak_core::internal::with_unverified_claims;

use super::report::refused;
use super::{Doctor, Required};

/// In the order in which the validator checks, with the causes that each can give.
const STAGES: &[(&str, &str, &[Cause])] = &[
    (
        "token format",
        "a JWT",
        &[Cause::Malformed, Cause::TokenTooLarge],
    ),
    ("token issuer", "our issuer", &[Cause::WrongIssuer]),
    (
        "token type",
        "an access token",
        &[Cause::WrongTokenType, Cause::SenderBound],
    ),
    (
        "token expiry",
        "a current token",
        &[Cause::Expired, Cause::NotYetValid],
    ),
    (
        "token signature",
        "a signature by the realm's key",
        &[
            Cause::WrongAlgorithm,
            Cause::UnknownKey,
            Cause::BadSignature,
        ],
    ),
    ("token subject", "a `sub`", &[Cause::MissingSubject]),
    (
        "token audience",
        "a token for this service",
        &[Cause::WrongAudience],
    ),
];

/// The token in whatever was pasted: a header, a quoted or wrapped token, or a whole token reply.
pub(super) fn unwrap_pasted(input: &str) -> Option<String> {
    #[derive(Deserialize)]
    struct Reply {
        access_token: String,
    }
    if let Ok(reply) = serde_json::from_str::<Reply>(input) {
        return Some(reply.access_token);
    }
    let bare: String = input
        .chars()
        .filter(|c| !c.is_whitespace() && !"\"'`“”‘’\\\u{feff}".contains(*c))
        .collect();
    let without = |text: &'_ str, word: &str| match text.split_at_checked(word.len()) {
        Some((start, rest)) if start.eq_ignore_ascii_case(word) => rest.to_owned(),
        _ => text.to_owned(),
    };
    Some(
        ["authorization:", "bearer", "dpop"]
            .into_iter()
            .fold(bare, |text, word| without(&text, word)),
    )
    .filter(|token| !token.is_empty())
}

impl Doctor {
    pub(super) async fn check_token(&mut self, token: &str, required: &Required) {
        let key = with_unverified_claims(token.as_bytes(), |claims| {
            Some(claims.get("cnf")?.object()?.text("jkt")?.into_owned())
        });
        if key.is_some() {
            let fix =
                "send it with the DPoP scheme and a proof, to an auth layer that has `dpop` set";
            self.report.fail_if(
                false,
                "token binding",
                super::problem(
                    "a bearer token",
                    "a DPoP-bound one; what follows assumes a good proof",
                    fix,
                ),
            );
        }
        let credential = key.as_ref().map_or(Credential::bearer(token), |key| {
            Credential::bound(token.as_bytes(), key)
        });
        let result = self.validator.verify(credential).await;
        let by_signature = match self.validator_in(Validation::Local) {
            Some(local) => local.verify(credential).await,
            None => result.clone(),
        };
        let needs_answer = by_signature
            .as_ref()
            .is_err_and(|refusal| refusal.cause() == Cause::MissingSubject);
        let is_explained = self.list_stages(
            &by_signature,
            result.is_ok() || needs_answer && self.introspects(),
        );

        let may_be_active = by_signature.as_ref().err().is_none_or(|refusal| {
            [Cause::MissingSubject, Cause::WrongAudience].contains(&refusal.cause())
        });
        let mut may_be_revoked = false;
        match self
            .validator_in(Validation::Introspect)
            .filter(|_| may_be_active)
        {
            None => self.report.skip(
                "token introspection",
                "needs a client secret, and a token that could be active",
            ),
            Some(introspecting) => {
                let answer = introspecting.verify(credential).await;
                match &answer {
                    Ok(_) => self.report.ok("token introspection", "active"),
                    Err(refusal) => {
                        may_be_revoked = refusal.cause() == Cause::Inactive
                            && by_signature
                                .as_ref()
                                .is_ok_and(|own| self.hears_of_logouts(own));
                        self.report.fail_if(
                            self.introspects() || may_be_revoked,
                            "token introspection",
                            refused("an active token", refusal),
                        );
                    }
                }
                if let Ok(own) = &by_signature {
                    self.check_rechecks(own, &answer).await;
                }
            }
        }
        if let Ok(principal) = result.as_ref().or(by_signature.as_ref()) {
            self.check_roles(principal, &required.roles).await;
            self.check_groups(principal, &required.groups).await;
            self.check_organizations(principal, &required.organizations);
            let lifespan = (principal.issued_at())
                .and_then(|issued| principal.expires_at().duration_since(issued).ok());
            self.check_lifespan(
                lifespan.unwrap_or_default(),
                principal.client_id().unwrap_or_default(),
            );
        }
        let origin = with_unverified_claims(token.as_bytes(), |claims| {
            Some((
                claims.text("azp")?.into_owned(),
                claims.get("sid").is_some(),
            ))
        });
        if let Some((client, has_session)) = origin {
            self.check_callers_client(&client, !required.roles.is_empty(), has_session)
                .await;
        }
        match result {
            // Our validator has no revocation list, although the service's has.
            Ok(_) if may_be_revoked => self.report.skip(
                "verdict",
                "the service answers 401 once it has learnt that this token has ended",
            ),
            Ok(principal) => self.report.ok(
                "verdict",
                format!(
                    "the service accepts this token, for {}",
                    principal.subject()
                ),
            ),
            Err(refusal) if is_explained || !self.report.is_healthy() => {
                self.report.skip(
                    "verdict",
                    format!(
                        "the service answers {} ({})",
                        refusal.status(),
                        refusal.cause()
                    ),
                );
            }
            Err(refusal) => self.report.fail(
                "verdict",
                refused("that the service accepts the token", &refusal),
            ),
        }
    }

    /// Whether one of them failed.
    fn list_stages(
        &mut self,
        by_signature: &Result<Principal, Refusal>,
        is_up_to_keycloak: bool,
    ) -> bool {
        let refusal = by_signature.as_ref().err();
        let failed = refusal.map(|refusal| {
            STAGES
                .iter()
                .position(|(_, _, causes)| causes.contains(&refusal.cause()))
        });
        for (index, (name, expected, _)) in STAGES.iter().enumerate() {
            match (refusal, failed) {
                (Some(_), Some(Some(failed))) if index == failed && is_up_to_keycloak => {
                    self.report.skip(name, "settled by introspection")
                }
                (Some(refusal), Some(Some(failed))) if index == failed => {
                    self.report.fail(name, refused(expected, refusal))
                }
                (_, None) => self.report.ok(name, expected),
                (_, Some(Some(failed))) if index < failed => self.report.ok(name, expected),
                _ => {}
            }
        }
        matches!(failed, Some(Some(_))) && !is_up_to_keycloak
    }

    async fn check_roles(&mut self, principal: &Principal, required: &[String]) {
        let held: Vec<_> = principal
            .roles()
            .map(|role| format!("{role} ({})", role.source()))
            .collect();
        self.report.ok(
            "roles",
            if held.is_empty() {
                "none that the role policy reads".into()
            } else {
                held.join(", ")
            },
        );
        let newer = self.trace_roles(principal).await;
        for role in required {
            match principal.require(&Requirement::any_role([role])) {
                Ok(()) => self.report.ok("required role", role),
                Err(refusal) if refusal.detail().is_none() && newer.contains(role) => {
                    let found = "the user has it now, and the token does not";
                    self.report.fail(
                        "required role",
                        super::problem(role, found, super::access::NEW_TOKEN_OR_WIDER_SCOPE),
                    );
                }
                Err(refusal) => self.report.fail("required role", refused(role, &refusal)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_token_is_found_however_it_was_pasted() {
        for pasted in [
            "a.b.c\n",
            "Bearer a.b.c",
            "DPoP a.b.c",
            "\"bearer a.\r\n  b.c\"",
            "'Authorization: Bearer a.b\\\n.c'",
            r#"{"expires_in": 300, "access_token": "a.b.c"}"#,
        ] {
            assert_eq!(
                super::unwrap_pasted(pasted).as_deref(),
                Some("a.b.c"),
                "{pasted}"
            );
        }
        assert_eq!(super::unwrap_pasted(" \n"), None);
    }
}
