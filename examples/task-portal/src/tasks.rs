//! The API. Nothing in it knows whether a cookie or a bearer token was sent.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{delete, get};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tower_keycloak::{Cause, Principal, Refusal, RequireLayer};

const OVERSEERS: [&str; 2] = ["admin", "manager"];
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

pub fn routes() -> Router {
    Router::new()
        .route("/", get(list).post(create))
        .route(
            "/{id}",
            delete(remove).route_layer(RequireLayer::any_role(OVERSEERS)),
        )
        .with_state(Arc::default())
}

async fn list(State(board): Shared, user: Principal) -> Json<Vec<Task>> {
    let sees_all = OVERSEERS.iter().any(|role| user.has_role(role));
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
    Json(new): Json<NewTask>,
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

async fn remove(State(board): Shared, Path(id): Path<u64>) -> Result<StatusCode, Refusal> {
    let tasks = &mut board.lock().await.tasks;
    let index = tasks
        .iter()
        .position(|task| task.id == id)
        .ok_or(Refusal::new(Cause::NotFound))?;
    tasks.remove(index);
    Ok(StatusCode::NO_CONTENT)
}
