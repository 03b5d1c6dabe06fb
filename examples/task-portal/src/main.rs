//! A web application with browser login, whose API also takes bearer tokens.

mod tasks;

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::Html;
use axum::routing::get;
use example_support::{Example, with_store};
use tower_keycloak::Keycloak;

fn router(keycloak: &Keycloak) -> Router {
    let policy = [(
        CONTENT_SECURITY_POLICY,
        "default-src 'self'; frame-ancestors 'none'",
    )];
    Router::new()
        .route(
            "/",
            get((policy, Html(include_str!("../assets/index.html")))),
        )
        .nest("/api/tasks", tasks::routes())
        .route_layer(keycloak.layer())
        .merge(keycloak.router())
        .route(
            "/app.js",
            get((
                [(CONTENT_TYPE, "text/javascript")],
                include_str!("../assets/app.js"),
            )),
        )
        .route(
            "/app.css",
            get((
                [(CONTENT_TYPE, "text/css")],
                include_str!("../assets/app.css"),
            )),
        )
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let keycloak = with_store(Keycloak::builder(example.config.clone()))?
        // realm.json registers the URL that the logout page leads back to.
        .browser_login_with(&example.public_url(), |login| login.post_logout_redirect())
        .build()?;

    let app = router(&keycloak);
    example.announce(&[
        "ALICE=$({login alice})",
        "curl -i {url}/api/tasks # 401",
        r#"curl -i {url}/api/tasks -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"title":"Water the plants"}' # 201"#,
        "echo 'Now open {url} in a browser'",
    ]);
    Ok(axum::serve(listener, app).await?)
}
