//! The pages. They are plain forms with no script, and maud escapes whatever users have typed.

mod forms;
mod home;
mod layout;
mod members;
mod outputs;
mod people;
mod project;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::routing::{get, post};
use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tower_keycloak::accounts::Account;
use tower_keycloak::login::Session;
use tower_keycloak::{Principal, Refusal, RequireLayer};

#[cfg(feature = "dev-bypass")]
pub use layout::page;
pub use layout::show_refusals;

use crate::{App, Result, admins, projects};

pub fn routes(app: &App) -> Router<App> {
    Router::new()
        .route("/projects", post(forms::create_project))
        .route("/projects/{project}/members", post(forms::assign))
        .route("/projects/{project}/members/remove", post(forms::remove))
        .route_layer(RequireLayer::new(admins()))
        .route(
            "/projects/{project}/outputs",
            post(forms::submit).route_layer(app.needs("submit")),
        )
        .route(
            "/projects/{project}/reviews",
            post(forms::review).route_layer(app.needs("review")),
        )
        .route("/projects/{project}", get(project::show))
        .route("/", get(home::show))
}

pub fn stylesheet() -> Router<App> {
    let styles = include_str!("../../assets/app.css");
    Router::new().route("/app.css", get(([(CONTENT_TYPE, "text/css")], styles)))
}

/// What every page needs: the application, and who is looking at it.
struct Visit {
    app: App,
    user: Principal,
    account: Account,
    /// A request with a bearer token has none, and needs no CSRF token.
    session: Option<Session>,
}

impl FromRequestParts<App> for Visit {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, app: &App) -> Result<Self> {
        Ok(Self {
            app: app.clone(),
            user: Principal::from_request_parts(request, app).await?,
            account: Account::from_request_parts(request, app).await?,
            session: Option::from_request_parts(request, app).await?,
        })
    }
}

impl Visit {
    fn is_admin(&self) -> bool {
        self.user.meets(&admins())
    }

    /// Decides which forms to show. The routes' guards still decide each request.
    async fn may(&self, permission: &str, project: &str) -> Result<bool> {
        let (permissions, project) = (&self.app.permissions, projects::resource(project));
        permissions.allows(&self.user, permission, &project).await
    }

    fn link_to(&self, project: &str, rest: &str) -> String {
        let project = utf8_percent_encode(project, NON_ALPHANUMERIC);
        format!("{}/projects/{project}{rest}", self.app.root)
    }

    /// Every form is made here, so none can forget its CSRF token.
    fn form(&self, action: &str, fields: Markup) -> Markup {
        html! {
            form method="post" action=(action) {
                @if let Some(session) = &self.session {
                    input type="hidden" name="csrf_token" value=(session.csrf_token());
                }
                (fields)
            }
        }
    }
}
