//! The list of projects: all of them for an admin, and their own for everybody else.

use axum::response::Response;
use maud::html;

use super::Visit;
use super::layout::{problem, role_label};
use super::people::name_of;
use crate::Result;
use crate::input::MAX_NAME_CHARS;
use crate::projects::{self, NewProject};

pub async fn show(visit: Visit) -> Result<Response> {
    render(&visit, &NewProject::default(), None).await
}

pub async fn render(visit: &Visit, typed: &NewProject, error: Option<&str>) -> Result<Response> {
    let (app, account) = (&visit.app, &visit.account);
    let held = app.memberships.held_by(&visit.user.identity()).await?;
    let mut names = projects::all(app).await?;
    names.retain(|name| visit.is_admin() || held.iter().any(|own| own.resource.id() == name));
    let first_name = account.field("first_name");

    let content = html! {
        h1 { "Hello, " (first_name.map_or_else(|| name_of(account), Into::into)) }
        section id="projects" {
            h2 { @if visit.is_admin() { "All projects" } @else { "Your projects" } }
            @if !names.is_empty() {
                ul.rows {
                    @for name in &names {
                        li {
                            a.grow href=(visit.link_to(name, "")) { (name) }
                            @for own in held.iter().filter(|own| own.resource.id() == name) {
                                span.tag title={ (name) ": " (own.role) } { (role_label(&own.role)) }
                            }
                        }
                    }
                }
            } @else if visit.is_admin() {
                p.empty { "There are no projects yet. Create the first one below." }
            } @else {
                p.empty { "You are not on any project yet. An admin can now add you to one." }
            }
            @if visit.is_admin() {
                @if let Some(error) = error { (problem(error)) }
                (visit.form(&format!("{}/projects", app.root), html! {
                    label { "Name of a new project"
                        input name="name" value=(typed.name) maxlength=(MAX_NAME_CHARS) required;
                    }
                    button id="create" { "Create project" }
                }))
            }
        }
        p.hint { "Your user id in the API is " code { (account.id.to_string()) } "." }
    };
    Ok(visit.page("Projects", content))
}
