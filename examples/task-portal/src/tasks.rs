//! The API. Nothing in it knows whether a cookie or a bearer token was sent.

use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{delete, get};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tower_keycloak::roles::Requirement;
use tower_keycloak::{Cause, JsonBody, Principal, Refusal, RequireLayer};

const MAX_TITLE_CHARS: usize = 200;

#[derive(Clone, Serialize)]
struct Task {
    id: u64,
    title: String,
    #[serde(skip)]
    owner: String,
}

/// In memory, so each replica has its own; sessions are what this example shares.
#[derive(Default)]
struct Board {
    tasks: Vec<Task>,
    last_id: u64,
}

type Shared = State<Arc<Mutex<Board>>>;

/// Who may see and delete everybody's tasks.
fn overseers() -> Requirement {
    Requirement::any_role(["admin", "manager"])
}

pub fn routes() -> Router {
    Router::new()
        .route("/api/permissions", get(permissions))
        .route("/api/tasks", get(list).post(create))
        .route(
            "/api/tasks/{id}",
            delete(remove).route_layer(RequireLayer::new(overseers())),
        )
        .with_state(Arc::default())
}

#[derive(Serialize)]
struct Permissions {
    delete_tasks: bool,
}

/// Tells the page which buttons to show. The guard still decides each request.
async fn permissions(user: Principal) -> Json<Permissions> {
    Json(Permissions {
        delete_tasks: user.meets(&overseers()),
    })
}

async fn list(State(board): Shared, user: Principal) -> Json<Vec<Task>> {
    // Unlike `meets`, `require` logs a pass at debug level, with the roles held and needed.
    let sees_all = user.require(&overseers()).is_ok();
    let board = board.lock().await;
    Json(
        board
            .tasks
            .iter()
            .filter(|task| sees_all || task.owner == user.subject())
            .cloned()
            .collect(),
    )
}

#[derive(Deserialize)]
struct NewTask {
    title: String,
}

async fn create(
    State(board): Shared,
    user: Principal,
    JsonBody(new): JsonBody<NewTask>,
) -> Result<(StatusCode, Json<Task>), Refusal> {
    let title = new.title.trim();
    if !(1..=MAX_TITLE_CHARS).contains(&title.chars().count()) {
        return Err(Refusal::new(Cause::BadRequest)
            .with_message("Field `title` must have 1 to 200 characters"));
    }
    let mut board = board.lock().await;
    board.last_id += 1;
    let task = Task {
        id: board.last_id,
        title: title.into(),
        owner: user.subject().into(),
    };
    board.tasks.push(task.clone());
    Ok((StatusCode::CREATED, Json(task)))
}

async fn remove(
    State(board): Shared,
    id: Result<Path<u64>, PathRejection>,
) -> Result<StatusCode, Refusal> {
    let Path(id) = id.map_err(|_| {
        Refusal::new(Cause::BadRequest).with_message("A task's id is a whole number")
    })?;
    let tasks = &mut board.lock().await.tasks;
    let index = tasks
        .iter()
        .position(|task| task.id == id)
        .ok_or(Refusal::new(Cause::NotFound))?;
    tasks.remove(index);
    Ok(StatusCode::NO_CONTENT)
}
