//! One project's page, which shows each visitor only what they may see and do.

use axum::response::Response;
use maud::html;
use tower_keycloak::Refusal;

use super::forms::Project;
use super::people::People;
use super::{Visit, members, outputs};
use crate::input::bad_request;
use crate::members::Assignment;
use crate::outputs::{NewOutput, NewReview};
use crate::{Result, projects};

/// What a visitor has sent in one of the page's forms.
#[derive(Clone, Copy)]
pub enum Attempt<'a> {
    Assignment(&'a Assignment),
    Output(&'a NewOutput),
    Review(&'a NewReview),
}

impl Attempt<'_> {
    pub fn section(self) -> &'static str {
        match self {
            Self::Assignment(_) => "#members",
            Self::Output(_) | Self::Review(_) => "#outputs",
        }
    }
}

pub type Failure<'a> = Option<(Attempt<'a>, &'a Refusal)>;

pub async fn show(visit: Visit, project: Project) -> Result<Response> {
    render(&visit, &project.map_err(bad_request)?, None).await
}

pub async fn render(visit: &Visit, project: &str, failure: Failure<'_>) -> Result<Response> {
    let app = &visit.app;
    let is_member = visit.may("view", project).await?;
    // This comes first, so that an outsider cannot tell which projects exist.
    if !is_member && let Err(refusal) = visit.user.require(&crate::admins()) {
        return Err(refusal.with_message("You are not a member of this project"));
    }
    projects::require_exists(app, project).await?;
    let people = People::load(app).await?;
    let outputs = match is_member {
        true => outputs::section(visit, project, &people, failure).await?,
        false => html! { p.hint { "Only the project's members see its outputs." } },
    };
    let members = members::section(visit, project, &people, failure).await?;
    let content = html! {
        nav { a href={ (app.root) "/" } { "← Projects" } }
        h1 { (project) }
        (outputs)
        (members)
    };
    Ok(visit.page(project, content))
}
