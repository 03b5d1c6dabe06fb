//! The login page, and logout in the browser.

use axum::Form;
use axum::extract::{Query, RawQuery};
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::response::{Html, IntoResponse, Redirect, Response};
use serde::Deserialize;

use super::grants::log_in;
use super::inspect::Issued;
use crate::failure::{Failure, Outcome};
use crate::model::{Code, Realm, new_id};
use crate::server::Call;

const SESSION_COOKIE: &str = "KEYCLOAK_IDENTITY";

#[derive(Deserialize)]
pub(super) struct LoginRequest {
    client_id: String,
    redirect_uri: String,
    #[serde(default)]
    scope: String,
    state: Option<String>,
    nonce: Option<String>,
    code_challenge: Option<String>,
    max_age: Option<u64>,
    prompt: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct LoginForm {
    username: String,
    password: String,
}

impl LoginRequest {
    fn check(&self, realm: &Realm) -> Outcome<()> {
        let client = realm
            .client(&self.client_id)
            .filter(|client| client.standard_flow_enabled);
        if client.is_some_and(|client| allows(&client.redirect_uris, &self.redirect_uri)) {
            return Ok(());
        }
        Err(Failure::plain(400, "Invalid parameter: redirect_uri"))
    }

    /// The client, and not the user, is told of a scope that it may not ask for.
    fn refuse_scope(&self, realm: &Realm, issuer: &str) -> Option<Response> {
        let client = realm.client(&self.client_id)?;
        if self.scope.is_empty() || realm.allows_scope(client, &self.scope) {
            return None;
        }
        let description = format!("Invalid scopes: {}", self.scope);
        let mut parameters = vec![
            ("error", "invalid_scope"),
            ("error_description", &description),
            ("iss", issuer),
        ];
        parameters.extend(self.state.as_deref().map(|state| ("state", state)));
        Some(redirect(&self.redirect_uri, &parameters).into_response())
    }

    fn send_back(self, realm: &mut Realm, issuer: &str, session_id: &str) -> Response {
        realm.record_user_event("LOGIN", &self.client_id, session_id);
        let user = realm
            .sessions
            .get(session_id)
            .and_then(|session| realm.user(&session.user_id));
        if self.scope.split(' ').any(|word| word == "organization")
            && user.is_some_and(|user| realm.organizations_of(user).count() > 1)
        {
            realm
                .gaps
                .note("the page on which a member of several organizations chooses one");
        }
        let code = new_id();
        let mut parameters = vec![("iss", issuer), ("code", &code)];
        parameters.extend(self.state.as_deref().map(|state| ("state", state)));
        let redirect = redirect(&self.redirect_uri, &parameters);
        realm.codes.insert(
            code,
            Code {
                session_id: session_id.into(),
                client_id: self.client_id,
                redirect_uri: self.redirect_uri,
                challenge: self.code_challenge,
                nonce: self.nonce,
                scope: self.scope,
                is_spent: false,
            },
        );
        let cookie = format!(
            "{SESSION_COOKIE}={session_id}; Path=/realms/{}/; HttpOnly",
            realm.settings.realm
        );
        ([(SET_COOKIE, cookie)], redirect).into_response()
    }
}

/// A pattern may end in `*`, and one for `http://127.0.0.1` holds on any port.
pub(crate) fn allows(patterns: &[String], uri: &str) -> bool {
    let portless = uri.strip_prefix("http://127.0.0.1:").map(|rest| {
        format!(
            "http://127.0.0.1{}",
            rest.trim_start_matches(|c: char| c.is_ascii_digit())
        )
    });
    let fits = |pattern: &String, uri: &str| {
        pattern
            .strip_suffix('*')
            .map_or(uri == pattern, |start| uri.starts_with(start))
    };
    patterns.iter().any(|pattern| {
        fits(pattern, uri) || portless.as_ref().is_some_and(|uri| fits(pattern, uri))
    })
}

fn redirect(uri: &str, parameters: &[(&str, &str)]) -> Redirect {
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(parameters)
        .finish();
    Redirect::to(&match (query.is_empty(), uri.contains('?')) {
        (true, _) => uri.into(),
        (false, true) => format!("{uri}&{query}"),
        (false, false) => format!("{uri}?{query}"),
    })
}

fn session_of(call: &Call) -> Option<&str> {
    call.header(COOKIE)?
        .split("; ")
        .find_map(|pair| pair.strip_prefix(SESSION_COOKIE)?.strip_prefix('='))
}

pub(super) async fn show_login(
    call: Call,
    Query(request): Query<LoginRequest>,
) -> Outcome<Response> {
    call.in_realm(|realm, issuer| {
        request.check(realm)?;
        if let Some(refusal) = request.refuse_scope(realm, issuer) {
            return Ok(refusal);
        }
        let is_recent = |at: u64| {
            request
                .max_age
                .is_none_or(|most| realm.clock.seconds() - at <= most)
        };
        let signed_in = session_of(&call)
            .filter(|id| {
                realm
                    .sessions
                    .get(*id)
                    .is_some_and(|session| is_recent(session.authenticated_at))
            })
            .filter(|_| request.prompt.as_deref() != Some("login"));
        Ok(match signed_in {
            Some(id) => request.send_back(realm, issuer, id),
            None => page(""),
        })
    })
}

pub(super) async fn submit_login(
    call: Call,
    Query(request): Query<LoginRequest>,
    Form(form): Form<LoginForm>,
) -> Outcome<Response> {
    call.in_realm(|realm, issuer| {
        request.check(realm)?;
        let user = match log_in(realm, form.username.trim(), &form.password) {
            Ok(user) => user,
            Err(problem) => return Ok(page(problem)),
        };
        let own = session_of(&call).filter(|id| {
            realm
                .sessions
                .get(*id)
                .is_some_and(|session| session.user_id == user.id)
        });
        let id = own.map_or_else(|| realm.start_session(&user.id), Into::into);
        let now = realm.clock.seconds();
        realm
            .sessions
            .entry(id.clone())
            .and_modify(|session| session.authenticated_at = now);
        Ok(request.send_back(realm, issuer, &id))
    })
}

fn page(problem: &'static str) -> Response {
    Html(include_str!("login.html").replace("{problem}", problem)).into_response()
}

#[derive(Deserialize)]
pub(super) struct LogoutRequest {
    id_token_hint: Option<String>,
    client_id: Option<String>,
    post_logout_redirect_uri: Option<String>,
}

impl LogoutRequest {
    fn check_redirect(&self, realm: &Realm, client_id: &str) -> Outcome<()> {
        let client = realm.client(client_id);
        let is_allowed = |uri: &String| {
            client.is_some_and(|client| allows(&client.post_logout_redirect_uris(), uri))
        };
        if self
            .post_logout_redirect_uri
            .as_ref()
            .is_none_or(is_allowed)
        {
            return Ok(());
        }
        Err(Failure::plain(400, "Invalid redirect uri"))
    }

    fn finish(
        &self,
        realm: &mut Realm,
        issuer: &str,
        client_id: &str,
        session_id: Option<&str>,
    ) -> Response {
        if let Some(id) = session_id {
            realm.record_user_event("LOGOUT", client_id, id);
            realm.end_session(id, issuer);
        }
        match &self.post_logout_redirect_uri {
            Some(uri) => redirect(uri, &[]).into_response(),
            None => Html("<!doctype html><title>Logged out</title><p>You are logged out")
                .into_response(),
        }
    }
}

fn live_session_of<'c>(call: &'c Call, realm: &Realm) -> Option<&'c str> {
    session_of(call).filter(|id| realm.sessions.contains_key(*id))
}

/// Without an ID token, anyone could have written the link, so the user is asked first.
pub(super) async fn logout(
    call: Call,
    RawQuery(query): RawQuery,
    Query(request): Query<LogoutRequest>,
) -> Outcome<Response> {
    call.in_realm(|realm, issuer| {
        if let Some(hint) = &request.id_token_hint {
            let hint = Issued::read(realm, hint)
                .ok_or_else(|| Failure::plain(400, "Invalid parameter: id_token_hint"))?;
            request.check_redirect(realm, &hint.azp)?;
            return Ok(request.finish(realm, issuer, &hint.azp, hint.sid.as_deref()));
        }
        let client_id = request.client_id.as_deref().unwrap_or_default();
        request.check_redirect(realm, client_id)?;
        let session_id = live_session_of(&call, realm);
        if session_id.is_none() && request.post_logout_redirect_uri.is_some() {
            return Ok(request.finish(realm, issuer, client_id, None));
        }
        // Encoded afresh, it has nothing that could leave the attribute.
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(form_urlencoded::parse(query.unwrap_or_default().as_bytes()))
            .finish();
        let page = include_str!("logout.html")
            .replace("{session_code}", session_id.unwrap_or_default())
            .replace("{query}", &query.replace('&', "&amp;"));
        Ok(Html(page).into_response())
    })
}

#[derive(Deserialize)]
pub(super) struct LogoutForm {
    session_code: String,
}

pub(super) async fn confirm_logout(
    call: Call,
    Query(request): Query<LogoutRequest>,
    Form(form): Form<LogoutForm>,
) -> Outcome<Response> {
    call.in_realm(|realm, issuer| {
        let client_id = request.client_id.as_deref().unwrap_or_default();
        request.check_redirect(realm, client_id)?;
        let session_id = live_session_of(&call, realm);
        if session_id.is_some_and(|id| id != form.session_code) {
            return Err(Failure::plain(400, "Logout failed"));
        }
        Ok(request.finish(realm, issuer, client_id, session_id))
    })
}
