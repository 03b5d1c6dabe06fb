//! The part of a project's page that lists its members, and lets an admin change them.

use maud::{Markup, html};
use tower_keycloak::{Cause, Refusal};

use super::Visit;
use super::layout::{problem, role_label};
use super::people::{People, name_of};
use super::project::{Attempt, Failure};
use crate::members::{Assignment, Role};
use crate::{Result, projects};

pub async fn section(
    visit: &Visit,
    project: &str,
    people: &People,
    failure: Failure<'_>,
) -> Result<Markup> {
    let (app, resource) = (&visit.app, projects::resource(project));
    let mut members = Vec::new();
    for held in app.memberships.history(&resource).await? {
        if held.removed.is_none() {
            let id = app.accounts.id_of(&held.member).await?;
            members.push((id.map(String::from).unwrap_or_default(), held.role));
        }
    }
    let failure = match failure {
        Some((Attempt::Assignment(typed), refusal)) => Some((typed, refusal)),
        _ => None,
    };
    Ok(html! {
        section id="members" {
            h2 { "Members" }
            @if members.is_empty() {
                p.empty { "Nobody has a role on this project yet." }
            } @else {
                ul.rows { @for (id, role) in &members { (row(visit, project, people, id, role)) } }
            }
            @if visit.is_admin() {
                @if let Some((typed, refusal)) = failure { (problem(&explain(typed, refusal, people))) }
                (assignment_form(visit, project, people, failure.map(|(typed, _)| typed)))
                p.hint { "People appear in this list after their first login." }
            }
        }
    })
}

fn row(visit: &Visit, project: &str, people: &People, user_id: &str, role: &str) -> Markup {
    let (name, label) = (people.name(user_id), role_label(role));
    html! {
        li {
            span.grow { (name) }
            span.tag { (label) }
            @if visit.is_admin() {
                (visit.form(&visit.link_to(project, "/members/remove"), html! {
                    input type="hidden" name="user_id" value=(user_id);
                    input type="hidden" name="role" value=(role);
                    button.quiet aria-label={ "Remove " (name) " as " (label) } { "Remove" }
                }))
            }
        }
    }
}

fn assignment_form(
    visit: &Visit,
    project: &str,
    people: &People,
    typed: Option<&Assignment>,
) -> Markup {
    let fields = html! {
        label { "Person"
            select name="user_id" required {
                option value="" { "Choose a person" }
                @for account in people.active() {
                    @let id = account.id.to_string();
                    option value=(id) selected[typed.is_some_and(|typed| typed.user_id == id)] {
                        (name_of(account))
                        // Two people may have the same name.
                        @if let Some(username) = &account.username { " (" (username) ")" }
                    }
                }
            }
        }
        label { "Role"
            select name="role" {
                @for role in Role::ALL {
                    option value=(role.name()) selected[typed.is_some_and(|typed| typed.role == role)] {
                        (role_label(role.name()))
                    }
                }
            }
        }
        button id="assign" { "Assign role" }
    };
    visit.form(&visit.link_to(project, "/members"), fields)
}

/// Says why a mix of roles is forbidden, and what the admin can do instead.
fn explain(typed: &Assignment, refusal: &Refusal, people: &People) -> String {
    let name = people.name(&typed.user_id);
    match (refusal.cause(), typed.role) {
        (Cause::Conflict, Role::Researcher) => format!(
            "{name} is a checker on this project, and so cannot also be a researcher on it: \
             nobody may check their own work. Remove the checker role first."
        ),
        (Cause::Conflict, _) => format!(
            "{name} is or was a researcher on this project, and so cannot be a checker on it: \
             nobody may check their own work. Choose another person."
        ),
        _ => refusal.message().into(),
    }
}
