//! A trusted research environment: researchers make outputs, and others check them.

mod members;
mod reviews;

use axum::extract::State;
use axum::response::Html;
use axum::routing::get;
use axum::{Json, Router};
use example_support::{Example, variable, with_store};
use html_escape::encode_text;
use serde_json::{Value, json};
use sqlx::AnyPool;
use tower_keycloak::accounts::{Account, Accounts, FieldMap, SqlUserStore, Uuid};
use tower_keycloak::login::{Session, Sessions};
use tower_keycloak::permissions::{Memberships, Permissions, ResourceRoles};
use tower_keycloak::{Database, Keycloak, Principal, Refusal};

type Result<T> = std::result::Result<T, Refusal>;

#[derive(Clone)]
struct App {
    pool: AnyPool,
    accounts: Accounts,
    memberships: Memberships,
}

fn project_roles() -> ResourceRoles {
    ResourceRoles::new("project")
        .role("researcher", ["view"])
        .role("output_checker", ["view", "review"])
        .role("senior_checker", ["view", "review", "release"])
        .exclusive("researcher", "output_checker")
        .exclusive("researcher", "senior_checker")
}

async fn home(
    State(app): State<App>,
    user: Principal,
    account: Account,
    session: Option<Session>,
) -> Result<Html<String>> {
    let held = app.memberships.held_by(&user.identity()).await?;
    let rows: String = held
        .iter()
        .map(|held| {
            format!(
                "<li>{}: {}</li>",
                encode_text(held.resource.id()),
                held.role
            )
        })
        .collect();
    Ok(Html(format!(
        "<!doctype html><meta charset=utf-8><title>Project review</title><h1>Hello, {}</h1>\
         <p>Your user id is {}. Your projects:</p><ul>{rows}</ul>\
         <form method=post action=/auth/logout><input type=hidden name=csrf_token value='{}'><button>Log out</button></form>",
        encode_text(account.field("first_name").unwrap_or("there")),
        account.id,
        session.as_ref().map_or("", Session::csrf_token),
    )))
}

async fn me(account: Account) -> Json<Value> {
    Json(
        json!({"id": account.id.to_string(), "email": account.email, "first_name": account.field("first_name"), "last_name": account.field("last_name")}),
    )
}

/// From `SESSION_KEYS`, or else a new one, which ends all sessions at a restart.
fn session_keys() -> Vec<String> {
    let keys = variable("SESSION_KEYS").unwrap_or_else(|| {
        eprintln!("SESSION_KEYS is not set, so sessions end with this process");
        format!("{}{}", Uuid::new_v4(), Uuid::new_v4())
    });
    keys.split(',').map(Into::into).collect()
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let url = example.database_url();
    let database = Database::new(&url)?;
    let keycloak = with_store(Keycloak::builder(example.config.clone()))?
        .browser_login_with(&example.public_url(), |login| {
            // realm.json registers the URL that the logout page leads back to.
            login
                .sessions(Sessions::in_cookies(session_keys()))
                .post_logout_redirect()
        })
        .accounts(SqlUserStore::open(&database).await?, |accounts, _| {
            Ok(accounts.fields(FieldMap::basic()))
        })
        .build()?;

    let app = App {
        pool: example_support::sql::open(&url, reviews::TABLE).await?,
        accounts: keycloak.accounts()?.clone(),
        memberships: Memberships::open(&database, [project_roles()]).await?,
    };
    let router = Router::new()
        .route("/", get(home))
        .route("/api/me", get(me))
        .merge(members::routes())
        .merge(reviews::routes(&Permissions::new(app.memberships.clone())))
        .route_layer(app.accounts.layer())
        .route_layer(keycloak.layer())
        .merge(keycloak.router())
        .with_state(app);

    example.announce(&[
        "ALICE=$({login alice})",
        "BOB=$({login bob})",
        r#"ID=$(curl -s {url}/api/me -H "Authorization: Bearer $BOB" | sed 's/.*"id":"//; s/".*//')"#,
        r#"curl -i -X PUT {url}/api/projects/census/members/$ID/researcher -H "Authorization: Bearer $BOB" # 403"#,
        r#"curl -i -X PUT {url}/api/projects/census/members/$ID/researcher -H "Authorization: Bearer $ALICE" # 204"#,
        r#"curl -i -X PUT {url}/api/projects/census/members/$ID/output_checker -H "Authorization: Bearer $ALICE" # 409"#,
        "echo 'Now open {url} in a browser'",
    ]);
    Ok(axum::serve(listener, router).await?)
}
