//! The heap of a migration from PostgreSQL, for 10,000 rows and for 100,000.

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::LOCATION;
use axum::routing::{get, post};
use serde_json::json;
use tower_keycloak::Config;
use tower_keycloak::accounts::{Accounts, SqlUserStore, Uuid};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{PATIENCE, TestDatabase, serve};

use crate::allocator::live_bytes;
use crate::table;

const ROWS: [u64; 2] = match cfg!(debug_assertions) {
    true => [500, 5_000],
    false => [10_000, 100_000],
};

/// Answers as Keycloak would, and keeps no user. The client's memory does not depend on the server,
/// and the real one would take minutes and a far larger heap.
async fn forgetful_keycloak() -> String {
    let account = Token::user("service").client_roles("realm-management", ["manage-users"]);
    let token = FakeRealm::start().await.sign(account);
    let token = json!({"access_token": token, "token_type": "Bearer", "expires_in": 3600});
    let names = ["username", "email", "firstName", "lastName"];
    let editable =
        |name| json!({"name": name, "permissions": {"edit": ["admin"], "view": ["admin"]}});
    let profile = json!({"attributes": names.map(editable)});
    let create = async || {
        (
            StatusCode::CREATED,
            [(LOCATION, format!("users/{}", Uuid::new_v4()))],
        )
    };
    let routes = Router::new()
        .route(
            "/realms/big/protocol/openid-connect/token",
            post(token.to_string()),
        )
        .route("/admin/realms/big/users/profile", get(profile.to_string()))
        .route("/admin/realms/big/users", get("[]").post(create));
    serve(routes).await
}

/// Returns the most bytes that the heap held, over its size at the start, after any row.
async fn peak_of(rows: u64, url: &str) -> f64 {
    let database = TestDatabase::postgres().await;
    let store = SqlUserStore::open(&database.connect()).await.unwrap();
    let fill = format!(
        r#"INSERT INTO tower_keycloak_users (id, email, legacy_password_hash, profile)
           SELECT gen_random_uuid(), 'user' || n || '@x.test', repeat('h', 60),
                  '{{"first_name": "Ada", "last_name": "King"}}'
           FROM generate_series(1, {rows}) n;
           ANALYZE tower_keycloak_users"#
    );
    database.execute(&fill).await.unwrap();
    let config = Config::new(format!("{url}/realms/big")).timeout(PATIENCE);
    let config = config.client_id("api").client_secret("secret");
    let migration = Accounts::builder(&config, store)
        .build()
        .unwrap()
        .migration();
    let (before, mut peak) = (live_bytes(), f64::MIN);
    let report = migration.run(|_, _| peak = peak.max(live_bytes())).await;
    assert_eq!(report.unwrap().done, rows);
    peak - before
}

pub async fn run() {
    let url = forgetful_keycloak().await;
    table("The memory of a migration", "Rows | Most heap in use");
    for rows in ROWS {
        // The allocator counts for each thread, so the migration and its connections get their own.
        let (url, mut runtime) = (url.clone(), tokio::runtime::Builder::new_current_thread());
        let measure = move || {
            runtime
                .enable_all()
                .build()
                .unwrap()
                .block_on(peak_of(rows, &url))
        };
        let peak = tokio::task::spawn_blocking(measure).await.unwrap();
        println!("| {rows} | {:.0} KiB |", peak / 1024.0);
    }
}
