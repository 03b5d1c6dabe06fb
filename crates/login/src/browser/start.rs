//! The first half of the authorization code flow: sends the browser to Keycloak.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::request::Parts;
use axum::response::{Redirect, Response};
use tower_keycloak_core::Refusal;

use super::flow::parameter;
use super::hints::Hints;
use super::pending::{Goal, Pending};
use super::return_to::prefix_of;
use super::source::received_uri;
use super::{AS_RECEIVED, Site, step_up};
use crate::cookies::SetCookie;

/// Why a browser is sent to Keycloak.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Attempt {
    First,
    /// The first attempt failed in a way that a second may not. There is no third attempt.
    Again,
    /// Keycloak has said that our client must use pushed authorization requests (PAR).
    AgainPushed,
}

pub(super) async fn login(State(site): State<Arc<Site>>, request: Parts) -> Response {
    let mut cookies = Vec::new();
    let outcome = async {
        let query = request.uri.query().unwrap_or_default().as_bytes();
        let mut wanted = parameter(&request, "return_to").unwrap_or_default();
        let is_prefix_stripped = received_uri(&request).path() != site.path("/login");
        if is_prefix_stripped && parameter(&request, AS_RECEIVED).is_some() {
            wanted.insert_str(0, prefix_of(&site.url));
        }
        let goal = Goal {
            return_to: site.return_to(&wanted),
            step_up: step_up::from_query(query),
            hints: Hints::from_query(query)?,
        };
        (site.send_to_keycloak(&request.headers, goal, Attempt::First, &mut cookies)).await
    };
    let outcome = outcome.await;
    site.respond(outcome, cookies)
}

impl Site {
    pub(super) async fn send_to_keycloak(
        &self,
        request: &HeaderMap,
        goal: Goal,
        attempt: Attempt,
        cookies: &mut Vec<SetCookie>,
    ) -> Result<Redirect, Refusal> {
        let login = Pending::new(self, goal)?;
        let parameters = self.parameters(&login, attempt);
        let parameters: Vec<_> = (parameters.iter())
            .map(|(name, value)| (*name, value.as_str()))
            .collect();

        let mut url = self.keycloak_page("auth");
        url.query_pairs_mut()
            .append_pair("client_id", &self.client_id);
        if attempt == Attempt::AgainPushed || self.must_push.load(Ordering::Relaxed) {
            let pushed = self.context.client.push_authorization(&parameters).await;
            // Anyone can forge the callback that asked for PAR, so remember it only if it works.
            self.must_push.store(pushed.is_ok(), Ordering::Relaxed);
            url.query_pairs_mut().append_pair("request_uri", &pushed?);
            // Keycloak 26.4 looks for this one in the URL alone.
            let registers = parameters.iter().find(|own| **own == ("prompt", "create"));
            url.query_pairs_mut().extend_pairs(registers);
        } else {
            url.query_pairs_mut().extend_pairs(parameters);
        }
        login.remember(self, request, cookies);
        Ok(Redirect::to(url.as_str()))
    }

    fn parameters(&self, login: &Pending, attempt: Attempt) -> Vec<(&'static str, String)> {
        let mut parameters = vec![
            ("response_type", "code".into()),
            ("redirect_uri", self.redirect_uri()),
            ("scope", self.scope.clone()),
            ("state", login.state(attempt != Attempt::First)),
            ("nonce", login.nonce()),
            ("code_challenge", login.challenge()),
            ("code_challenge_method", "S256".into()),
        ];
        let hints = login.goal.hints.parameters();
        parameters.extend(hints.map(|(name, value)| (name, value.into())));
        for (name, value) in login.goal.step_up.parameters() {
            parameters.push((name, value));
            // Keycloak would otherwise reuse a login that is about to become too old.
            if name == "max_age" {
                parameters.retain(|(name, _)| *name != "prompt");
                parameters.push(("prompt", "login".into()));
            }
        }
        parameters
    }
}
