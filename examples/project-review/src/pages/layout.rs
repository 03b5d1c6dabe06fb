//! What all pages share: the frame, the headers, and the way that they show a problem.

use axum::extract::{Request, State};
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY};
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};
use tower_keycloak::{Origin, Refusal};

use super::Visit;
use super::people::name_of;
use crate::App;

/// No script may run at all. There is no `form-action`, because browsers apply it to redirects too,
/// and a logout leads on to Keycloak and from there to any identity provider.
const POLICY: &str =
    "default-src 'none'; style-src 'self'; base-uri 'none'; frame-ancestors 'none'";

pub fn page(app: &App, title: &str, user: Markup, content: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Project review" }
                link rel="stylesheet" href={ (app.root) "/app.css" };
            }
            body {
                header { a.brand href={ (app.root) "/" } { "Project review" } (user) }
                main { (content) }
            }
        }
    };
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, Html(page.into_string())).into_response()
}

impl Visit {
    pub(super) fn page(&self, title: &str, content: Markup) -> Response {
        let root = &self.app.root;
        let user = html! {
            span id="user" { (name_of(&self.account)) }
            @if self.session.is_some() {
                (self.form(&format!("{root}/auth/logout"), html! { button.quiet id="logout" { "Log out" } }))
            } @else if *self.user.origin() == Origin::Development {
                a href={ (root) "/dev/login" } { "Switch user" }
            }
        };
        page(&self.app, title, user, content)
    }
}

/// It takes the focus, so that the browser scrolls to it and a screen reader reads it.
pub fn problem(message: &str) -> Markup {
    html! { p.problem role="alert" tabindex="-1" autofocus { (message) } }
}

/// Turns `output_checker` into `Output checker`.
pub fn role_label(role: &str) -> String {
    let mut label = role.replace('_', " ");
    if let Some(first) = label.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    label
}

/// Middleware that shows a browser any refusal as a page. The library leaves each refusal in its
/// response's extensions.
pub async fn show_refusals(State(app): State<App>, request: Request, next: Next) -> Response {
    let accept = request.headers().get(ACCEPT);
    let accept = accept.and_then(|value| value.to_str().ok()).unwrap_or("");
    let wants_page = accept.contains("text/html") && !request.uri().path().starts_with("/api/");
    let response = next.run(request).await;
    let status = response.status();
    // A refusal that a login would cure is a redirect by now.
    let refusal = response.extensions().get::<Refusal>();
    let Some(refusal) = refusal.filter(|_| wants_page && !status.is_redirection()) else {
        return response;
    };
    let title = status.canonical_reason().unwrap_or("Error");
    let content = html! {
        h1 { (title) }
        (problem(refusal.message()))
        p { a href={ (app.root) "/" } { "Back to your projects" } }
    };
    let (page_head, body) = page(&app, title, html! {}, content).into_parts();
    let (mut head, _) = response.into_parts();
    head.headers.remove(CONTENT_LENGTH);
    head.headers.extend(page_head.headers);
    Response::from_parts(head, body)
}
