//! The JSON routes. They take a bearer token or the session cookie.

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use axum::{Json, Router};
use serde::Serialize;
use tower_keycloak::accounts::Account;
use tower_keycloak::{Identity, JsonBody, Principal, RequireLayer};

use crate::input::bad_request;
use crate::members::{self, Assignment, Role};
use crate::outputs::{self, NewOutput, NewReview, Output, Review};
use crate::projects::{self, NewProject};
use crate::{App, Result, admins};

pub fn routes(app: &App) -> Router<App> {
    let outputs = get(list_outputs).route_layer(app.needs("view"));
    let outputs = outputs.merge(post(submit).route_layer(app.needs("submit")));
    let reviews = get(list_reviews).route_layer(app.needs("view"));
    let reviews = reviews.merge(post(review).route_layer(app.needs("review")));
    Router::new()
        .route("/api/projects", get(list_projects).post(create_project))
        .route("/api/projects/{project}/members", get(history))
        .route(
            "/api/projects/{project}/members/{user_id}/{role}",
            put(assign).delete(remove),
        )
        .route_layer(RequireLayer::new(admins()))
        .route("/api/projects/{project}/outputs", outputs)
        .route("/api/projects/{project}/reviews", reviews)
        .route("/api/me", get(me))
}

#[derive(Serialize)]
struct Me {
    id: String,
    email: Option<String>,
    first_name: Option<String>,
    last_name: Option<String>,
}

async fn me(account: Account) -> Json<Me> {
    Json(Me {
        id: account.id.to_string(),
        first_name: account.field("first_name").map(Into::into),
        last_name: account.field("last_name").map(Into::into),
        email: account.email,
    })
}

async fn list_projects(State(app): State<App>) -> Result<Json<Vec<String>>> {
    projects::all(&app).await.map(Json)
}

async fn create_project(State(app): State<App>, new: JsonBody<NewProject>) -> Result<StatusCode> {
    projects::create(&app, &new).await?;
    Ok(StatusCode::CREATED)
}

type MemberPath = Result<Path<(String, String, Role)>, PathRejection>;

async fn assign(State(app): State<App>, admin: Principal, path: MemberPath) -> Result<StatusCode> {
    let Path((project, user_id, role)) = path.map_err(bad_request)?;
    members::assign(&app, &admin, &project, &Assignment { user_id, role }).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn remove(State(app): State<App>, admin: Principal, path: MemberPath) -> Result<StatusCode> {
    let Path((project, user_id, role)) = path.map_err(bad_request)?;
    members::remove(&app, &admin, &project, &Assignment { user_id, role }).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A role that somebody holds or held. The member and the admins are named by their accounts' ids.
#[derive(Serialize)]
struct Entry {
    user_id: Option<String>,
    role: String,
    granted_by: Option<String>,
    removed_by: Option<String>,
    /// For finding the member in Keycloak's console. No route here takes it.
    subject: String,
}

async fn history(
    State(app): State<App>,
    project: Result<Path<String>, PathRejection>,
) -> Result<Json<Vec<Entry>>> {
    let project = projects::resource(&project.map_err(bad_request)?);
    let mut entries = Vec::new();
    for past in app.memberships.history(&project).await? {
        entries.push(Entry {
            user_id: user_id(&app, &past.member).await?,
            granted_by: user_id(&app, &past.granted.by).await?,
            removed_by: match &past.removed {
                Some(removal) => user_id(&app, &removal.by).await?,
                None => None,
            },
            role: past.role,
            subject: past.member.subject,
        });
    }
    Ok(Json(entries))
}

async fn user_id(app: &App, identity: &Identity) -> Result<Option<String>> {
    Ok(app.accounts.id_of(identity).await?.map(String::from))
}

async fn list_outputs(State(app): State<App>, project: Path<String>) -> Result<Json<Vec<Output>>> {
    outputs::outputs_of(&app, &project).await.map(Json)
}

async fn submit(
    State(app): State<App>,
    project: Path<String>,
    author: Account,
    new: JsonBody<NewOutput>,
) -> Result<StatusCode> {
    outputs::submit(&app, &author, &project, &new).await?;
    Ok(StatusCode::CREATED)
}

async fn list_reviews(State(app): State<App>, project: Path<String>) -> Result<Json<Vec<Review>>> {
    outputs::reviews_of(&app, &project).await.map(Json)
}

async fn review(
    State(app): State<App>,
    project: Path<String>,
    user: Principal,
    reviewer: Account,
    new: JsonBody<NewReview>,
) -> Result<StatusCode> {
    outputs::review(&app, &user, &reviewer, &project, &new).await?;
    Ok(StatusCode::CREATED)
}
