//! Who has which role on a project. The API and the pages name a member by their account's id.

use serde::Deserialize;
use tower_keycloak::{Cause, Principal, Refusal};

use crate::projects::{create_if_missing, resource};
use crate::{App, Result};

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Researcher,
    OutputChecker,
    SeniorChecker,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Researcher, Self::OutputChecker, Self::SeniorChecker];

    pub fn name(self) -> &'static str {
        match self {
            Self::Researcher => "researcher",
            Self::OutputChecker => "output_checker",
            Self::SeniorChecker => "senior_checker",
        }
    }
}

#[derive(Deserialize)]
pub struct Assignment {
    pub user_id: String,
    pub role: Role,
}

/// Gives the role, and creates the project if it is new. A forbidden mix of roles is 409.
pub async fn assign(app: &App, admin: &Principal, project: &str, new: &Assignment) -> Result<()> {
    let member = app.accounts.identity_of(&new.user_id).await?;
    let project = resource(project);
    // The database keeps the two sides apart at any one time. This also keeps a past researcher
    // from checking their own work.
    let history = app.memberships.history(&project).await?;
    let was_researcher = history
        .iter()
        .any(|past| past.member == member && past.role == Role::Researcher.name());
    if was_researcher && new.role != Role::Researcher {
        return Err(Refusal::new(Cause::Conflict)
            .with_message("A researcher on this project cannot be its checker"));
    }
    create_if_missing(app, project.id()).await?;
    let (role, by) = (new.role.name(), admin.identity());
    app.memberships.grant(&project, &member, role, &by).await
}

pub async fn remove(app: &App, admin: &Principal, project: &str, old: &Assignment) -> Result<()> {
    let member = app.accounts.identity_of(&old.user_id).await?;
    let (project, role, by) = (resource(project), old.role.name(), admin.identity());
    app.memberships.remove(&project, &member, role, &by).await
}
