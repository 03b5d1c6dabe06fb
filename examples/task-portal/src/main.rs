//! A web application with browser login, whose API also takes bearer tokens.

mod tasks;

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::Html;
use axum::routing::get;
use example_support::{Example, variable};
use tower_keycloak::login::{BrowserLogin, Sessions};
use tower_keycloak::revocation::{BackchannelLogout, RedisSharing, RevocationList};
use tower_keycloak::{Redis, Validator};

fn router(login: &BrowserLogin, backchannel: BackchannelLogout) -> Router {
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
        .route_layer(login.layer())
        .nest("/auth", login.router())
        .route("/backchannel-logout", backchannel.route())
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
    let revocations = RevocationList::new();
    let validator = Validator::new(&example.config.clone().revocations(revocations.clone()))?;

    let redis = variable("REDIS_URL")
        .map(|url| Redis::new(&url))
        .transpose()?;
    let sharing = redis
        .as_ref()
        .map(|redis| RedisSharing::new(redis, &revocations).spawn());
    if let Some(sharing) = &sharing {
        sharing.started().await;
    }
    let login = BrowserLogin::builder(&validator, &example.public_url())
        .sessions(redis.map(Sessions::in_store).unwrap_or_default())
        // realm.json registers the URL.
        .post_logout_redirect()
        .build()?;

    let app = router(&login, BackchannelLogout::new(&validator)?);
    example.announce(&[
        "ALICE=$({login alice})",
        "curl -i {url}/api/tasks # 401",
        r#"curl -i {url}/api/tasks -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"title":"Water the plants"}' # 201"#,
        "echo 'Now open {url} in a browser'",
    ]);
    Ok(axum::serve(listener, app).await?)
}
