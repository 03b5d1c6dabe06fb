//! `--browser-login`: starts a login as the service would, which needs no right and no user.

use std::collections::BTreeMap;

use serde::Deserialize;
use tower_keycloak::admin::Method;
use tower_keycloak_core::internal::{TokenKind, verified_claims};
use url::Url;

use super::Doctor;
use super::report::{Problem, problem};
use crate::answer::Refused;
use crate::switches;

/// The example of RFC 7636. With `prompt=none` and no cookie, there is never a code to redeem.
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";
const MAX_PAGE_BYTES: usize = 256 * 1024;

/// How Keycloak answers an authorization request.
struct Outcome {
    refused: Refused,
    /// Whether it sent the browser back with `iss`.
    names_issuer: bool,
}

#[derive(Deserialize)]
struct Pushed {
    request_uri: String,
}

impl Doctor {
    pub(super) async fn check_browser_login(&mut self) {
        let Some(redirect_uri) = self.parts.redirect_uri() else {
            return self
                .report
                .skip("browser login", "add --browser-login URL to check it");
        };
        let expected = format!("a login that returns to {redirect_uri}");
        match self.try_login(&redirect_uri, &expected).await {
            Ok(()) => self.report.ok("browser login", expected),
            Err(problem) => self.report.fail("browser login", problem),
        }
        if self.admin.is_some() {
            self.check_id_token().await;
        }
    }

    async fn try_login(&self, redirect_uri: &str, expected: &str) -> Result<(), Problem> {
        let Some(id) = &self.realm.client_id else {
            return Err(problem(
                expected,
                "the service has no client",
                "set KEYCLOAK_CLIENT_ID",
            ));
        };
        let request = [
            ("response_type", "code"),
            ("scope", "openid"),
            ("prompt", "none"),
            ("redirect_uri", redirect_uri),
            ("state", "doctor"),
            ("nonce", "doctor"),
            ("code_challenge", CHALLENGE),
            ("code_challenge_method", "S256"),
        ];
        let unreachable = |error| {
            problem(
                expected,
                error,
                "see whether a proxy keeps Keycloak's login pages from this machine",
            )
        };
        let mut outcome = self.authorize(&request).await.map_err(unreachable)?;
        if outcome
            .refused
            .description
            .contains("Pushed Authorization Request")
        {
            outcome = self.push(&request).await.map_err(unreachable)?;
        }
        let Outcome {
            refused,
            names_issuer,
        } = outcome;
        let fix = match &*refused.error {
            "login_required" if names_issuer => return self.try_code(expected).await,
            "login_required" => {
                return Err(problem(
                    expected,
                    "Keycloak's answer has no `iss`",
                    switches::NO_ISSUER.sentence(id),
                ));
            }
            // Keycloak's page has no more to say of it.
            _ if refused.description.eq_ignore_ascii_case("Invalid Request") => {
                format!("most likely, {}", switches::REQUEST_OBJECT.sentence(id))
            }
            _ => (self.setting_behind(&refused)).unwrap_or_else(|| {
                format!("see Clients > {id}, and Realm settings > Client policies")
            }),
        };
        Err(problem(expected, refused, fix))
    }

    /// A code that never was one shows whether Keycloak would let us redeem a real one.
    async fn try_code(&self, expected: &str) -> Result<(), Problem> {
        let form = [("grant_type", "authorization_code"), ("code", "doctor")];
        let reply = self.realm.post_form(&["token"], &form).await;
        let reply = reply.map_err(|error| problem(expected, error, "as the line above says"))?;
        match Refused::of(&reply).filter(|refused| refused.error != "invalid_grant") {
            None => Ok(()),
            Some(refused) => {
                let credentials = || {
                    format!(
                        "give the service the credentials under Clients > {} > Credentials",
                        self.client_id()
                    )
                };
                let fix = self.setting_behind(&refused).unwrap_or_else(credentials);
                Err(problem(expected, refused, fix))
            }
        }
    }

    async fn push(&self, request: &[(&str, &str)]) -> Result<Outcome, String> {
        let reply = self
            .realm
            .post_form(&["ext", "par", "request"], request)
            .await;
        let reply = reply.map_err(|error| error.to_string())?;
        if let Some(refused) = Refused::of(&reply) {
            return Ok(Outcome {
                refused,
                names_issuer: false,
            });
        }
        let pushed: Pushed = serde_json::from_slice(&reply.body)
            .map_err(|_| "the pushed request got no `request_uri`")?;
        self.authorize(&[("request_uri", &pushed.request_uri)])
            .await
    }

    /// The answer is a redirect, which the transport's own `send` would refuse. It is never followed.
    async fn authorize(&self, request: &[(&str, &str)]) -> Result<Outcome, String> {
        let url = format!("{}/protocol/openid-connect/auth", self.realm.backend);
        let mut url = Url::parse_with_params(&url, request).map_err(|error| error.to_string())?;
        url.query_pairs_mut()
            .append_pair("client_id", &self.client_id())
            .append_pair("ui_locales", "en");
        let call = self
            .realm
            .transport
            .request(Method::GET, url)
            .header("accept-language", "en");
        let mut response = call
            .send()
            .await
            .map_err(|error| error.without_url().to_string())?;
        let status = response.status().as_u16();
        let location = response
            .headers()
            .get("location")
            .and_then(|value| Url::parse(value.to_str().ok()?).ok());
        if let Some(location) = location {
            let mut query: BTreeMap<_, _> = location.query_pairs().into_owned().collect();
            let mut take = |name| query.remove(name).unwrap_or_default();
            let refused = Refused {
                status,
                error: take("error"),
                description: take("error_description"),
            };
            return Ok(Outcome {
                refused,
                names_issuer: !take("iss").is_empty(),
            });
        }
        let mut page = Vec::new();
        while page.len() < MAX_PAGE_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            page.extend(chunk);
        }
        let description = message_of(&String::from_utf8_lossy(&page))
            .unwrap_or_default()
            .into();
        let refused = Refused {
            status,
            error: format!("a page with the status {status}"),
            description,
        };
        Ok(Outcome {
            refused,
            names_issuer: false,
        })
    }

    /// The service account's ID token is made by the same settings as a user's.
    async fn check_id_token(&mut self) {
        let (id, expected) = (self.client_id(), "an ID token that browser login accepts");
        let fault = match self.own_tokens(Some("openid")).await {
            Err(refused) => self
                .setting_behind(&refused)
                .map(|fix| problem(expected, refused, fix)),
            Ok(tokens) => match tokens.id_token() {
                None => return,
                Some(token) if token.split('.').count() == 5 => Some(problem(
                    expected,
                    "an encrypted one",
                    switches::ENCRYPTED_ID_TOKEN.sentence(&id),
                )),
                Some(token) => {
                    let verified = verified_claims(
                        &self.validator,
                        token,
                        TokenKind::Id,
                        std::slice::from_ref(&id),
                    )
                    .await;
                    let fix = format!(
                        "Clients > {id} > Advanced > ID token signature algorithm must be in KEYCLOAK_ALGORITHMS, \
                         and no HS one; its audience mappers must have Add to ID token off"
                    );
                    verified
                        .err()
                        .map(|refusal| problem(expected, refusal, fix))
                }
            },
        };
        if let Some(problem) = fault {
            self.report.fail("ID token", problem);
        }
    }
}

/// The sentence on Keycloak's error page. A theme of one's own may have none that we can find.
fn message_of(page: &str) -> Option<&str> {
    let (_, rest) = page.split_once("class=\"instruction\">")?;
    Some(rest.split_once('<')?.0.trim())
}
