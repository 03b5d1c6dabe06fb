use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak_tests::{
    Browser, Call, Keycloak, Process, RedisServer, eventually, on_real_keycloak,
};

use crate::{BINARY, REALM};

on_real_keycloak!(two_processes_share_sessions_through_redis);

const TOKEN_LIFESPAN: u64 = 8;

async fn two_processes_share_sessions_through_redis(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |realm| {
        realm["accessTokenLifespan"] = json!(TOKEN_LIFESPAN);
        (realm["eventsEnabled"], realm["enabledEventTypes"]) =
            (json!(true), json!(["REFRESH_TOKEN", "REFRESH_TOKEN_ERROR"]));
    });
    let (realm, mut redis) = (realm.await, RedisServer::start().await);
    assert_eq!(
        realm.admin("GET", "", None).await.json()["revokeRefreshToken"],
        true
    );
    let variables = [realm.variables("portal"), vec![("REDIS_URL", redis.url())]].concat();
    let start = async || {
        [
            Process::start(BINARY, &variables).await,
            Process::start(BINARY, &variables).await,
        ]
    };
    let apps = start().await;
    let mut browser = Browser::default();
    browser.log_in_to(&apps[0].at("/auth/login"), "carol").await;
    let status = async |app: &Process| {
        browser
            .with_cookies(Call::get(app.at("/api/tasks")))
            .send()
            .await
            .status
    };

    for refreshes in [1, 2] {
        tokio::time::sleep(Duration::from_secs(TOKEN_LIFESPAN)).await;
        assert_eq!(
            join_all(apps.iter().cycle().take(50).map(&status)).await,
            [200; 50]
        );
        let events = realm.admin("GET", "/events", None).await.json();
        let kinds: Vec<_> = events
            .as_array()
            .unwrap()
            .iter()
            .map(|event| event["type"].as_str().unwrap())
            .collect();
        assert_eq!(kinds, vec!["REFRESH_TOKEN"; refreshes]);
    }

    let keys = redis.command(&["KEYS", "*"]);
    let stored: String = keys
        .lines()
        .map(|key| redis.command(&["GET", key]))
        .collect();
    assert!(
        keys.contains(":session:")
            && !keys.contains(&browser.cookies["session"])
            && !stored.contains("eyJhbGci"),
        "{keys}"
    );

    drop(apps);
    let apps = start().await;
    assert_eq!(
        status(&apps[1]).await,
        200,
        "the session survives a restart"
    );

    redis.kill();
    let bearer = realm.login("portal-cli", "alice").await.access_token;
    for app in &apps {
        assert_eq!(status(app).await, 503);
        Call::get(app.at("/api/tasks"))
            .bearer(&bearer)
            .send()
            .await
            .expect(200);
    }
    redis.restart().await;
    eventually("both reconnect", async || {
        join_all(apps.iter().map(&status)).await == [200; 2]
    })
    .await;

    realm
        .post_logouts_to("portal", &apps[0].at("/backchannel-logout"))
        .await;
    let subject = browser
        .with_cookies(Call::get(apps[0].at("/auth/session")))
        .send()
        .await
        .string("subject");
    realm
        .admin("POST", &format!("/users/{subject}/logout"), None)
        .await
        .expect(204);
    assert_eq!(status(&apps[0]).await, 401);
    eventually("the other replica refuses", async || {
        status(&apps[1]).await == 401
    })
    .await;
}
