//! Attempts count across replicas.

use axum::Router;
use tower_keycloak::login::{RateLimit, TokenRoutes};
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::{AuthLayer, Validator};
use tower_keycloak_tests::{Answer, Keycloak, Logs, Realm, eventually};

use super::{HOUR, Servers, on_every_store};

on_every_store!(attempts_count_across_replicas);

fn replica(realm: &Realm, servers: &Servers, name: &str) -> Router {
    let limit = RateLimit::new().per_account(3, HOUR);
    let limit = limit.shared(servers.connect(), name);
    let config = realm.config("api");
    let auth = AuthLayer::new(Validator::new(&config).unwrap());
    let routes = TokenRoutes::new(OAuthClient::new(&config).unwrap(), auth);
    routes.rate_limit(limit).router()
}

async fn guess(app: &Router, user: &str) -> Answer {
    crate::token_routes::login(user, "wrong").to(app).await
}

async fn attempts_count_across_replicas(servers: Servers) {
    let realm = Keycloak::mock().await.realm().await;
    let [one, two, other] = ["login", "login", "other"].map(|name| replica(&realm, &servers, name));
    for app in [&one, &two, &one] {
        guess(app, "alice").await.expect(401);
    }
    let refused = guess(&two, "Alice").await.expect(429);
    let wait: u64 = refused.header("retry-after").parse().unwrap();
    assert!((600..=1200).contains(&wait), "{wait}");
    guess(&two, "bob").await.expect(401);
    guess(&other, "alice").await.expect(401);
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn each_replica_counts_for_itself_while_the_store_is_unreachable() {
    let (realm, mut servers) = (Keycloak::mock().await.realm().await, Servers::redis().await);
    let (app, logs) = (replica(&realm, &servers, "login"), Logs::capture());
    let Servers::Redis(server) = &mut servers else {
        unreachable!()
    };
    guess(&app, "alice").await.expect(401);
    server.kill();
    for status in [401, 401, 429] {
        guess(&app, "alice").await.expect(status);
    }
    assert!(logs.lines_with("counts on this replica alone")[0].contains("WARN"));

    server.restart().await;
    server.ok("FLUSHALL");
    eventually("the store counts again", async || {
        guess(&app, "bob").await;
        server.command(&["DBSIZE"]) == "1"
    })
    .await;
}
