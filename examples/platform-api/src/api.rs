//! The routes of the product's users.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Serialize;
use tower_keycloak::accounts::{Account, Accounts, FieldMap, Status};
use tower_keycloak::{JsonBody, Principal, Refusal, RequireLayer};

pub fn routes() -> Router<Accounts> {
    let create_with = |role| post(create).route_layer(RequireLayer::any_role([role]));
    Router::new()
        .route("/api/me", get(me).patch(update_me))
        .route("/api/functions", create_with("functions:write"))
        .route("/api/webhooks", create_with("webhook:write"))
}

/// What callers see of an account. It leaves out the password hash and the library's own notes.
#[derive(Serialize)]
pub struct User {
    id: String,
    status: Status,
    email_verified: bool,
    #[serde(flatten)]
    fields: BTreeMap<String, Option<String>>,
}

impl From<Account> for User {
    fn from(account: Account) -> Self {
        let fields = FieldMap::default()
            .names()
            .map(|name| (name.into(), account.field(name).map(Into::into)))
            .collect();
        Self {
            id: account.id.to_string(),
            status: account.status,
            email_verified: account.email_verified,
            fields,
        }
    }
}

async fn me(account: Account) -> Json<User> {
    Json(account.into())
}

async fn update_me(
    State(accounts): State<Accounts>,
    user: Principal,
    JsonBody(changes): JsonBody<BTreeMap<String, Option<String>>>,
) -> Result<Json<User>, Refusal> {
    // An empty value clears a field.
    let changes = changes
        .into_iter()
        .map(|(name, value)| (name, value.unwrap_or_default()));
    let account = accounts.update_own_profile(&user, changes).await?;
    Ok(Json(account.into()))
}

#[derive(Serialize)]
struct Created {
    owner: String,
}

/// Your product's work goes here. Its tables refer to a user by the account's id.
async fn create(account: Account) -> (StatusCode, Json<Created>) {
    let owner = account.id.to_string();
    (StatusCode::CREATED, Json(Created { owner }))
}
