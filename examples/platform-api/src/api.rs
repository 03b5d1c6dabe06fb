//! The product's own routes.

use std::collections::BTreeMap;

use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tower_keycloak::accounts::{Account, Accounts, FieldMap, Status, Uuid};
use tower_keycloak::{Cause, Principal, Refusal, RequireLayer, WriteGuardLayer};

pub fn routes() -> Router<Accounts> {
    Router::new()
        .route("/api/me", get(me).patch(update_me))
        .route(
            "/api/functions",
            post(deploy).route_layer(RequireLayer::any_role(["functions:write"])),
        )
        .route(
            "/api/admin/users/{id}/status",
            put(set_status).route_layer(WriteGuardLayer::new()),
        )
}

#[derive(Serialize)]
struct User {
    id: String,
    status: Status,
    email_verified: bool,
    #[serde(flatten)]
    fields: BTreeMap<String, Option<String>>,
}

async fn me(account: Account) -> Json<User> {
    let fields = FieldMap::default()
        .names()
        .map(|name| (name.into(), account.field(name).map(Into::into)))
        .collect();
    Json(User {
        id: account.id.to_string(),
        status: account.status,
        email_verified: account.email_verified,
        fields,
    })
}

fn read<T>(body: Result<Json<T>, JsonRejection>) -> Result<T, Refusal> {
    body.map(|Json(body)| body)
        .map_err(|error| Refusal::new(Cause::BadRequest).with_message(error.body_text()))
}

async fn update_me(
    State(accounts): State<Accounts>,
    user: Principal,
    body: Result<Json<BTreeMap<String, Option<String>>>, JsonRejection>,
) -> Result<Json<User>, Refusal> {
    let changes = read(body)?
        .into_iter()
        .map(|(name, value)| (name, value.unwrap_or_default()));
    Ok(me(accounts.update_own_profile(&user, changes).await?).await)
}

async fn deploy(account: Account) -> (StatusCode, Json<Value>) {
    (
        StatusCode::CREATED,
        Json(json!({"owner": account.id.to_string()})),
    )
}

#[derive(Deserialize)]
struct NewStatus {
    status: Status,
}

async fn set_status(
    State(accounts): State<Accounts>,
    Path(id): Path<String>,
    body: Result<Json<NewStatus>, JsonRejection>,
) -> Result<Json<User>, Refusal> {
    let id = Uuid::parse_str(&id).map_err(|_| Refusal::new(Cause::NotFound))?;
    Ok(me(accounts.set_status(id, read(body)?.status).await?).await)
}
