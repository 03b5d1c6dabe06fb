//! Takes the forms. A change that succeeds redirects, so that a reload does not repeat it. One that
//! is refused shows the same page again, with the reason and with what was typed.

use axum::Form;
use axum::extract::Path;
use axum::extract::rejection::{FormRejection, PathRejection};
use axum::response::{IntoResponse, Redirect, Response};
use tower_keycloak::{Cause, Refusal};

use super::project::{Attempt, render};
use super::{Visit, home};
use crate::Result;
use crate::input::bad_request;
use crate::members::{self, Assignment};
use crate::outputs::{self, NewOutput, NewReview};
use crate::projects::{self, NewProject};

type Posted<T> = Result<Form<T>, FormRejection>;
pub type Project = Result<Path<String>, PathRejection>;

/// Whether the user can put it right in the form. Other refusals get a page of their own.
fn is_correctable(refusal: &Refusal) -> bool {
    matches!(refusal.cause(), Cause::BadRequest | Cause::Conflict)
}

/// Gives a page the refusal's status. Making the refusal's own response also logs it.
fn refused(refusal: Refusal, page: Response) -> Response {
    (refusal.into_response().status(), page).into_response()
}

async fn answer(
    visit: &Visit,
    project: &str,
    attempt: Attempt<'_>,
    outcome: Result<()>,
) -> Result<Response> {
    match outcome {
        Ok(()) => Ok(Redirect::to(&visit.link_to(project, attempt.section())).into_response()),
        Err(refusal) if is_correctable(&refusal) => {
            let page = render(visit, project, Some((attempt, &refusal))).await?;
            Ok(refused(refusal, page))
        }
        Err(refusal) => Err(refusal),
    }
}

pub async fn create_project(visit: Visit, form: Posted<NewProject>) -> Result<Response> {
    let Form(new) = form.map_err(bad_request)?;
    match projects::create(&visit.app, &new).await {
        Ok(name) => Ok(Redirect::to(&visit.link_to(name, "")).into_response()),
        Err(refusal) if is_correctable(&refusal) => {
            let page = home::render(&visit, &new, Some(refusal.message())).await?;
            Ok(refused(refusal, page))
        }
        Err(refusal) => Err(refusal),
    }
}

pub async fn assign(visit: Visit, project: Project, form: Posted<Assignment>) -> Result<Response> {
    let (project, new) = (project.map_err(bad_request)?, form.map_err(bad_request)?);
    let outcome = members::assign(&visit.app, &visit.user, &project, &new).await;
    answer(&visit, &project, Attempt::Assignment(&new), outcome).await
}

pub async fn remove(visit: Visit, project: Project, form: Posted<Assignment>) -> Result<Redirect> {
    let (project, old) = (project.map_err(bad_request)?, form.map_err(bad_request)?);
    members::remove(&visit.app, &visit.user, &project, &old).await?;
    Ok(Redirect::to(&visit.link_to(&project, "#members")))
}

pub async fn submit(visit: Visit, project: Project, form: Posted<NewOutput>) -> Result<Response> {
    let (project, new) = (project.map_err(bad_request)?, form.map_err(bad_request)?);
    let outcome = outputs::submit(&visit.app, &visit.account, &project, &new).await;
    answer(&visit, &project, Attempt::Output(&new), outcome).await
}

pub async fn review(visit: Visit, project: Project, form: Posted<NewReview>) -> Result<Response> {
    let (project, new) = (project.map_err(bad_request)?, form.map_err(bad_request)?);
    let outcome = outputs::review(&visit.app, &visit.user, &visit.account, &project, &new).await;
    answer(&visit, &project, Attempt::Review(&new), outcome).await
}
