//! Lets a browser use the development bypass, in which anybody can be anybody.
//!
//! The library's bypass reads request headers, which a browser cannot add to a page load. So a form
//! keeps the choice of user in a cookie, and middleware turns that cookie into those headers.

use axum::extract::rejection::FormRejection;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, COOKIE, LOCATION, SET_COOKIE};
use axum::http::{HeaderMap, HeaderValue};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Form, Router};
use maud::html;
use serde::Deserialize;
use tower_keycloak::{ConfigError, Variables};

use crate::input::bad_request;
use crate::{App, Result, pages};

const NAME_RULE: &str = "A name has 1 to 40 letters or digits, with no spaces";

pub fn is_on(variables: &Variables) -> Result<bool, ConfigError> {
    let short = variables.flag("DEV_AUTH_BYPASS")?;
    let long = variables.flag("ALLOW_DEV_AUTH_BYPASS")?;
    Ok(short == Some(true) || long == Some(true))
}

/// Adds the form, and puts the middleware outside the routes' auth layer.
pub fn around(protected: Router<App>, app: &App) -> Router<App> {
    protected
        .route_layer(middleware::from_fn_with_state(app.clone(), impersonate))
        .route("/dev/login", get(show).post(choose))
}

async fn impersonate(State(app): State<App>, mut request: Request, next: Next) -> Response {
    if !request.headers().contains_key(AUTHORIZATION)
        && let Some((subject, role)) = chosen_user(request.headers())
    {
        let headers = request.headers_mut();
        headers.insert(AUTHORIZATION, HeaderValue::from_static("Bearer dev"));
        headers.insert("x-admin-subject", subject);
        headers.insert("x-admin-role", role);
    }
    let response = next.run(request).await;
    let login = format!("{}/auth/login", app.root);
    match response.headers().get(LOCATION) {
        Some(target) if target.as_bytes().starts_with(login.as_bytes()) => {
            Redirect::to(&format!("{}/dev/login", app.root)).into_response()
        }
        _ => response,
    }
}

fn chosen_user(headers: &HeaderMap) -> Option<(HeaderValue, HeaderValue)> {
    // There is no session, and so no CSRF token. `SameSite` lets other ports of this host through.
    let site = headers.get("sec-fetch-site");
    if site.is_some_and(|site| site != "same-origin" && site != "none") {
        return None;
    }
    let mut cookies = headers.get(COOKIE)?.to_str().ok()?.split("; ");
    let choice = cookies.find_map(|cookie| cookie.strip_prefix("dev_user="))?;
    let (subject, role) = choice.split_once(':')?;
    Some((subject.parse().ok()?, role.parse().ok()?))
}

async fn show(State(app): State<App>) -> Response {
    let content = html! {
        h1 { "Development login" }
        p.problem { "Authentication is bypassed, so anybody can be anybody here." }
        section {
            form method="post" {
                label.wide { "Name, in letters and digits"
                    input name="name" pattern="[A-Za-z0-9]{1,40}" title=(NAME_RULE) required autofocus;
                }
                label.wide { input type="checkbox" name="is_admin" value="true"; " As an admin" }
                button id="continue" { "Continue" }
            }
        }
    };
    pages::page(&app, "Development login", html! {}, content)
}

#[derive(Deserialize)]
struct Choice {
    name: String,
    #[serde(default)]
    is_admin: bool,
}

async fn choose(
    State(app): State<App>,
    form: Result<Form<Choice>, FormRejection>,
) -> Result<impl IntoResponse> {
    let Form(Choice { name, is_admin }) = form.map_err(bad_request)?;
    if !(1..=40).contains(&name.len()) || !name.chars().all(|c| c.is_ascii_alphanumeric()) {
        return Err(bad_request(NAME_RULE));
    }
    let role = if is_admin { "tre_admin" } else { "user" };
    let cookie = format!("dev_user={name}:{role}; Path=/; HttpOnly; SameSite=Strict");
    Ok((
        [(SET_COOKIE, cookie)],
        Redirect::to(&format!("{}/", app.root)),
    ))
}
