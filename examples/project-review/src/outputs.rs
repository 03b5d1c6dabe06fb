//! What researchers submit, and what checkers say about it.

use serde::{Deserialize, Serialize};
use tower_keycloak::accounts::Account;
use tower_keycloak::{Cause, Principal, Refusal};

use crate::projects::resource;
use crate::sql::refusal;
use crate::{App, Result, input};

#[derive(Deserialize)]
pub struct NewOutput {
    pub name: String,
    #[serde(default)]
    pub description: String,
}

#[derive(Serialize)]
pub struct Output {
    pub name: String,
    pub description: String,
    /// An account's id.
    pub author: String,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Approve,
    Reject,
    Release,
}

impl Verdict {
    fn name(self) -> &'static str {
        match self {
            Self::Approve => "approve",
            Self::Reject => "reject",
            Self::Release => "release",
        }
    }
}

#[derive(Deserialize)]
pub struct NewReview {
    /// An output's name. The API also takes the name of one that is kept outside this service.
    pub output: String,
    pub verdict: Verdict,
    #[serde(default)]
    pub comment: String,
}

#[derive(Serialize)]
pub struct Review {
    pub output: String,
    pub verdict: String,
    /// An account's id.
    pub reviewer: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub comment: String,
}

pub async fn submit(app: &App, author: &Account, project: &str, new: &NewOutput) -> Result<()> {
    // A name that has a review is taken too, or the new output would inherit its approval.
    let sql = "INSERT INTO outputs SELECT $1, $2, $3, $4 \
               WHERE NOT EXISTS (SELECT 1 FROM reviews WHERE project = $1 AND output = $2) \
               ON CONFLICT DO NOTHING";
    let insert = sqlx::query(sql)
        .bind(project)
        .bind(input::name(&new.name)?)
        .bind(input::note(&new.description)?)
        .bind(author.id.to_string());
    let done = insert.execute(&app.pool).await.map_err(refusal)?;
    if done.rows_affected() == 0 {
        return Err(Refusal::new(Cause::Conflict)
            .with_message("This project already has an output with that name"));
    }
    Ok(())
}

pub async fn review(
    app: &App,
    user: &Principal,
    reviewer: &Account,
    project: &str,
    new: &NewReview,
) -> Result<()> {
    // A guard cannot see the body, so this permission is checked here.
    if new.verdict == Verdict::Release {
        let project = resource(project);
        app.permissions.require(user, "release", &project).await?;
    }
    let sql = "INSERT INTO reviews SELECT $1, $2, $3, $4, $5, COALESCE(MAX(number), 0) + 1 \
               FROM reviews WHERE project = $1";
    let insert = sqlx::query(sql)
        .bind(project)
        .bind(&new.output)
        .bind(new.verdict.name())
        .bind(reviewer.id.to_string())
        .bind(input::note(&new.comment)?);
    insert.execute(&app.pool).await.map(drop).map_err(refusal)
}

pub async fn outputs_of(app: &App, project: &str) -> Result<Vec<Output>> {
    let sql = "SELECT name, description, author FROM outputs WHERE project = $1 ORDER BY name";
    let rows = sqlx::query_as(sql).bind(project).fetch_all(&app.pool);
    let output = |(name, description, author)| Output {
        name,
        description,
        author,
    };
    Ok(rows
        .await
        .map_err(refusal)?
        .into_iter()
        .map(output)
        .collect())
}

/// Returns each output's reviews together, from the oldest.
pub async fn reviews_of(app: &App, project: &str) -> Result<Vec<Review>> {
    let sql = "SELECT output, verdict, reviewer, comment FROM reviews \
               WHERE project = $1 ORDER BY output, number";
    let rows = sqlx::query_as(sql).bind(project).fetch_all(&app.pool);
    let review = |(output, verdict, reviewer, comment)| Review {
        output,
        verdict,
        reviewer,
        comment,
    };
    Ok(rows
        .await
        .map_err(refusal)?
        .into_iter()
        .map(review)
        .collect())
}
