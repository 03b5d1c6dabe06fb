//! A project's name is also its id, in URLs and in memberships.

use serde::Deserialize;
use tower_keycloak::permissions::Resource;
use tower_keycloak::{Cause, Refusal};

use crate::sql::refusal;
use crate::{App, Result, input};

#[derive(Default, Deserialize)]
pub struct NewProject {
    pub name: String,
}

pub fn resource(project: &str) -> Resource {
    Resource::new("project", project)
}

/// Returns the project's name as it was stored.
pub async fn create<'a>(app: &App, new: &'a NewProject) -> Result<&'a str> {
    let name = input::name(&new.name)?;
    if !create_if_missing(app, name).await? {
        return Err(Refusal::new(Cause::Conflict).with_message("A project already has that name"));
    }
    Ok(name)
}

/// Returns whether the project is new.
pub async fn create_if_missing(app: &App, name: &str) -> Result<bool> {
    let insert = sqlx::query("INSERT INTO projects VALUES ($1) ON CONFLICT DO NOTHING").bind(name);
    let done = insert.execute(&app.pool).await.map_err(refusal)?;
    Ok(done.rows_affected() == 1)
}

pub async fn all(app: &App) -> Result<Vec<String>> {
    let names = sqlx::query_scalar("SELECT name FROM projects ORDER BY lower(name)");
    names.fetch_all(&app.pool).await.map_err(refusal)
}

pub async fn require_exists(app: &App, name: &str) -> Result<()> {
    let row = sqlx::query("SELECT name FROM projects WHERE name = $1").bind(name);
    match row.fetch_optional(&app.pool).await.map_err(refusal)? {
        Some(_) => Ok(()),
        None => Err(Refusal::new(Cause::NotFound).with_message("There is no such project")),
    }
}
