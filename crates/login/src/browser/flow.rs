//! The second half of the authorization code flow: the browser is back from Keycloak.

use std::sync::Arc;

use axum::extract::State;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;
use tower_keycloak_core::internal::{OAuthError, TokenKind, verified_claims};
use tower_keycloak_core::oauth::Tokens;
use tower_keycloak_core::{Cause, Principal, Refusal, StepUp};
use tower_keycloak_layers::internal::verifier_of;
use tower_keycloak_routes::{bad_request, uninterrupted};

use super::Site;
use super::hints::Hints;
use super::pending::{self, Goal, Pending, is_restarted};
use super::start::Attempt;
use crate::cookies::{SetCookie, add_cookies};
use crate::gate::{admit, verify_fresh};
use crate::secret::same_secret;
use crate::session::Record;

/// How Keycloak refuses a client that has *Pushed authorization request required* on.
const MUST_PUSH: &str = "Pushed Authorization Request is only allowed.";

pub(super) fn parameter(request: &Parts, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.uri.query()?.as_bytes());
    pairs
        .find(|(own, _)| own == name)
        .map(|(_, value)| value.into())
}

pub(super) async fn callback(
    State(site): State<Arc<Site>>,
    request: Parts,
) -> Result<Response, Refusal> {
    uninterrupted(async move {
        let mut cookies = Vec::new();
        let outcome = site.handle_callback(&request, &mut cookies).await;
        Ok(site.respond(outcome, cookies))
    })
    .await
}

impl Site {
    pub(super) fn respond(
        &self,
        outcome: Result<Redirect, Refusal>,
        cookies: Vec<SetCookie>,
    ) -> Response {
        let mut response = outcome.map_or_else(
            |refusal| self.failure_page(refusal),
            IntoResponse::into_response,
        );
        add_cookies(response.headers_mut(), cookies);
        response
    }

    async fn handle_callback(
        &self,
        request: &Parts,
        cookies: &mut Vec<SetCookie>,
    ) -> Result<Redirect, Refusal> {
        let state = parameter(request, "state").unwrap_or_default();
        let login = Pending::find(self, &request.headers, &state);
        cookies.extend(login.as_ref().map(|login| login.forget(self)));

        let oauth_error = parameter(request, "error").map(|error| OAuthError {
            error,
            description: parameter(request, "error_description").unwrap_or_default(),
        });
        let says = |error: &str, words: &str| {
            (oauth_error.as_ref()).is_some_and(|own| own.error == error && own.description == words)
        };
        // This is how Keycloak reports a login page that was left open too long.
        let is_stale = says("temporarily_unavailable", "authentication_expired");
        let login = match (login, &oauth_error) {
            (Some(login), _) if says("invalid_request", MUST_PUSH) && !is_restarted(&state) => {
                let (request, attempt) = (&request.headers, Attempt::AgainPushed);
                return (self.send_to_keycloak(request, login.goal, attempt, cookies)).await;
            }
            (_, Some(oauth_error)) if !is_stale => return Err(refused_by_keycloak(oauth_error)),
            (login, _) => login,
        };
        let mut login = match login {
            Some(login) if !is_stale => login,
            _ if is_restarted(&state) || state.is_empty() => {
                return Err(bad_request(
                    "This login has expired, or your browser does not keep our cookies.",
                ));
            }
            stale => {
                let home = || Goal {
                    return_to: self.after_login.clone(),
                    step_up: StepUp::new(),
                    hints: Hints::default(),
                };
                let goal = stale.map_or_else(home, |login| login.goal);
                return (self.send_to_keycloak(&request.headers, goal, Attempt::Again, cookies))
                    .await;
            }
        };

        // Checking `iss` prevents mix-up attacks, where a code goes to the wrong server (RFC 9207).
        let issuer = parameter(request, "iss");
        if !(issuer.as_deref()).is_some_and(|issuer| self.context.realm.is_issuer(issuer)) {
            let detail = match issuer {
                Some(_) => "the callback's `iss` is not our issuer",
                None => {
                    "the callback has no `iss`; turn off \"Exclude Issuer From Authentication \
                     Response\" on the client's Advanced tab"
                }
            };
            return Err(
                bad_request("This login did not come from our Keycloak.").with_detail(detail)
            );
        }
        let code =
            parameter(request, "code").ok_or_else(|| bad_request("This login has no code."))?;
        let asked_at = self.context.now();
        let tokens = self.redeem_once(&login, &code).await?;
        let user = match self.identify(&login, &tokens).await {
            // We revoked this session, but it is still alive at Keycloak and would be reused by
            // every login. End it there, and start again.
            Err(refusal) if refusal.cause() == Cause::Revoked && !is_restarted(&state) => {
                self.end_at_keycloak(tokens.refresh_token()).await?;
                login.goal.hints.forget_actions();
                let (request, attempt) = (&request.headers, Attempt::Again);
                return (self.send_to_keycloak(request, login.goal, attempt, cookies)).await;
            }
            user => user?,
        };
        if let Err(refusal) = admit(&self.gates, &user).await {
            // An outage must not log the user out of other applications that share the session.
            if !refusal.status().is_server_error() {
                self.end_at_keycloak(tokens.refresh_token()).await?;
            }
            return Err(refusal);
        }

        // Redirecting to a page whose guard would refuse this login would cause a redirect loop.
        user.require_step_up(&login.goal.step_up).map_err(|weak| {
            Refusal::new(Cause::Forbidden)
                .with_message("This page needs a stronger login than you have.")
                .with_detail(weak.to_string())
        })?;

        // Keep the earlier session's CSRF token, which the user's other tabs have in their pages.
        let csrf_token = match self.sessions.find(&request.headers).await? {
            Some(earlier) if earlier.subject == user.subject() => earlier.csrf_token,
            _ => Pending::csrf_token(self, &request.headers, &user).await?,
        };
        self.sessions
            .start(
                &request.headers,
                &Record::new(&user, &tokens, csrf_token, asked_at),
                cookies,
            )
            .await?;
        tracing::info!(subject = user.subject(), "logged in");
        Ok(Redirect::to(login.goal.return_to.as_str()))
    }

    /// Exchanges the code at most once, since Keycloak answers a second use by revoking the tokens
    /// from the first.
    async fn redeem_once(&self, login: &Pending, code: &str) -> Result<Tokens, Refusal> {
        let key = login.used_key();
        if !self
            .logins
            .swap(&key, None, b"used", pending::LIFETIME)
            .await?
        {
            return Err(bad_request("This login has already been used."));
        }
        let redeemed = self
            .context
            .client
            .authorization_code(code, &self.redirect_uri(), &login.verifier())
            .await;
        if redeemed.is_err() {
            // Forget failed attempts, so that made-up codes cannot fill the store.
            self.logins.remove(&key).await?;
        }
        redeemed.map_err(|error| match Refusal::from(error) {
            refusal if refusal.status().is_server_error() => refusal,
            refusal => bad_request("This login has expired.").with_detail(refusal.to_string()),
        })
    }

    /// Validates the ID token (OpenID Connect Core, section 3.1.3.7), and then the access token.
    async fn identify(&self, login: &Pending, tokens: &Tokens) -> Result<Principal, Refusal> {
        #[derive(Deserialize)]
        struct IdClaims {
            sub: String,
            nonce: String,
            azp: String,
        }
        let invalid = |detail: &str| {
            bad_request("This login could not be confirmed.")
                .with_detail(format!("ID token: {detail}"))
        };
        let id_token = tokens.id_token().ok_or_else(|| invalid("there is none"))?;
        let claims = verified_claims(
            &self.validator,
            id_token,
            TokenKind::Id,
            std::slice::from_ref(&self.client_id),
        )
        .await;
        let claims = claims.map_err(|refusal| {
            if refusal.status().is_server_error() {
                refusal
            } else {
                invalid(&refusal.to_string())
            }
        })?;
        let claims: IdClaims = serde_json::from_str(&claims)
            .map_err(|_| invalid("`sub`, `nonce` or `azp` is missing"))?;
        if !same_secret(claims.nonce.as_bytes(), login.nonce().as_bytes()) {
            return Err(invalid("`nonce` is another login's"));
        }
        if claims.azp != self.client_id {
            return Err(invalid("`azp` is another client"));
        }
        let user = verify_fresh(verifier_of(&self.auth), tokens).await?;
        if user.subject() != claims.sub {
            return Err(invalid("`sub` is not the access token's"));
        }
        Ok(user)
    }
}

/// Anyone can put these parameters in a link, so the page shows our own text, not theirs.
fn refused_by_keycloak(oauth_error: &OAuthError) -> Refusal {
    let refusal = match oauth_error.error.as_str() {
        "access_denied" => Refusal::new(Cause::Forbidden)
            .with_message("The login was cancelled, or you may not use this application."),
        _ => bad_request("Keycloak could not complete the login."),
    };
    refusal.with_detail(format!("the callback has the error {oauth_error}"))
}
