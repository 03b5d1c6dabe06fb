//! The routes with which administrators manage accounts.

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::routing::{get, put};
use axum::{Json, Router};
use serde::Deserialize;
use tower_keycloak::accounts::{Account, Accounts, Status, Uuid, Writer};
use tower_keycloak::{Cause, JsonBody, Refusal};

use crate::api::User;

const DEFAULT_PAGE_SIZE: u32 = 100;

type Reply<T> = Result<Json<T>, Refusal>;
type AccountPath = Result<Path<String>, PathRejection>;

pub fn routes() -> Router<Accounts> {
    Router::new()
        .route("/", get(list))
        .route("/{id}", get(show))
        .route("/{id}/status", put(set_status))
        .route("/{id}/role", put(set_role))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Filter {
    #[serde(default)]
    search: String,
    /// The id of the last account on the page before.
    after: Option<String>,
    limit: Option<u32>,
}

async fn list(
    accounts: State<Accounts>,
    filter: Result<Query<Filter>, QueryRejection>,
) -> Reply<Vec<User>> {
    let Query(filter) = filter.map_err(|error| bad_request(error.body_text()))?;
    let after = filter.after.as_deref().map(Uuid::parse_str).transpose();
    let after = after.map_err(|_| bad_request("`after` must be the id of an account".into()))?;
    let limit = filter.limit.unwrap_or(DEFAULT_PAGE_SIZE);
    let page = accounts.search(&filter.search, after, limit).await?;
    Ok(Json(page.into_iter().map(User::from).collect()))
}

async fn show(accounts: State<Accounts>, path: AccountPath) -> Reply<User> {
    Ok(Json(accounts.get(account_id(path)?).await?.into()))
}

#[derive(Deserialize)]
struct NewStatus {
    status: Status,
}

async fn set_status(
    accounts: State<Accounts>,
    path: AccountPath,
    admin: Account,
    body: JsonBody<NewStatus>,
) -> Reply<User> {
    let id = account_id(path)?;
    // The only administrator could not undo it.
    if id == admin.id && body.status != Status::Active {
        let message = "Another administrator must change your status";
        return Err(Refusal::new(Cause::Conflict).with_message(message));
    }
    let account = accounts.set_status(id, body.status).await?;
    Ok(Json(account.into()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewRole {
    /// `null` clears the role. The attribute makes a missing field an error, so that `{}` does not.
    #[serde(deserialize_with = "Option::deserialize")]
    role: Option<String>,
}

async fn set_role(
    accounts: State<Accounts>,
    path: AccountPath,
    body: JsonBody<NewRole>,
) -> Reply<User> {
    let change = [("role", body.role.as_deref().unwrap_or_default())];
    let account = accounts.update_profile(account_id(path)?, change, Writer::Admin);
    Ok(Json(account.await?.into()))
}

fn account_id(path: AccountPath) -> Result<Uuid, Refusal> {
    let id = path.ok().and_then(|Path(id)| Uuid::parse_str(&id).ok());
    id.ok_or_else(|| Refusal::new(Cause::NotFound))
}

fn bad_request(message: String) -> Refusal {
    Refusal::new(Cause::BadRequest).with_message(message)
}
