//! Sessions over time: refresh, lifetimes, outages and races.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::extend::async_trait;
use tower_keycloak::login::{BrowserLogin, MemorySessionStore, SessionStore, Sessions};
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{Cause, Config, Redis, Refusal, Validator};
use tower_keycloak_testkit::{FakeKeycloak, Outage, conformance};
use tower_keycloak_tests::{
    Browser, Call, Keycloak, RedisServer, altered, claims_of, eventually, on_every_keycloak,
    on_real_keycloak, settle,
};

use crate::browser_app::{App, routes};

const MINUTE: Duration = Duration::from_secs(60);
const KEY: &str = "an old key of at least thirty-two characters";

on_every_keycloak!(
    large_tokens_fit_in_cookies,
    keycloaks_logout_ends_the_session
);
on_real_keycloak!(a_session_ends_when_it_lacks_consent);

async fn on_the_mock(sessions: Sessions) -> (FakeKeycloak, App) {
    let keycloak = Keycloak::mock().await;
    let rotates = format!("{sessions:?}").contains("store");
    let app = App::start_in(
        &keycloak,
        |realm| realm["revokeRefreshToken"] = json!(rotates),
        |login| {
            login
                .sessions(sessions)
                .idle_lifetime(MINUTE * 20)
                .absolute_lifetime(MINUTE * 60)
        },
    );
    let app = app.await;
    (keycloak.mock.unwrap(), app)
}

fn both_kinds() -> [Sessions; 2] {
    [Sessions::default(), Sessions::in_cookies([KEY])]
}

#[tokio::test]
async fn the_memory_store_conforms() {
    conformance::session_store(&MemorySessionStore::default()).await;
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn the_redis_store_conforms() {
    let server = RedisServer::start().await;
    conformance::session_store(&Redis::new(&server.url()).unwrap()).await;
}

#[tokio::test]
async fn roles_follow_each_refresh_and_lifetimes_end_the_session() {
    for sessions in both_kinds() {
        let (_, app) = on_the_mock(sessions).await;
        let ((mut busy, _), (mut idle, _)) =
            (app.logged_in("alice").await, app.logged_in("alice").await);
        let subject = app.get(&mut busy, "/auth/session").await.string("subject");
        let role = json!([app.realm.admin("GET", "/roles/admin", None).await.json()]);
        app.realm
            .admin(
                "DELETE",
                &format!("/users/{subject}/role-mappings/realm"),
                Some(role),
            )
            .await
            .expect(204);
        app.get(&mut busy, "/admin").await.expect(200);

        for (minutes, status) in [(11, 403), (11, 403), (19, 403), (18, 403), (2, 401)] {
            app.clock.advance(MINUTE * minutes);
            app.get(&mut busy, "/admin").await.expect(status);
            if minutes == 19 {
                app.get(&mut idle, "/deep/me").await.expect(401);
            }
        }
    }
}

#[tokio::test]
async fn use_without_a_refresh_keeps_a_session_from_idling() {
    for sessions in both_kinds() {
        let app = App::start(&Keycloak::mock().await, |login| {
            login.sessions(sessions).idle_lifetime(MINUTE)
        })
        .await;
        let (mut browser, _) = app.logged_in("alice").await;
        for (seconds, status) in [(50, 200), (50, 200), (61, 401)] {
            app.clock.advance(Duration::from_secs(seconds));
            app.get(&mut browser, "/deep/me").await.expect(status);
        }
    }
}

#[tokio::test]
async fn an_outage_ends_no_session_but_invalid_grant_does() {
    for sessions in both_kinds() {
        let (keycloak, app) = on_the_mock(sessions).await;
        let (mut browser, _) = app.logged_in("alice").await;
        let subject = app
            .get(&mut browser, "/auth/session")
            .await
            .string("subject");
        keycloak.set_outage(Some(Outage::Down));
        for (seconds, status) in [(280, 200), (30, 503)] {
            app.clock.advance(Duration::from_secs(seconds));
            browser.navigate(&app.at("/deep/me")).await.expect(status);
        }
        keycloak.set_outage(None);
        eventually("it recovers", async || {
            app.get(&mut browser, "/deep/me").await.status == 200
        })
        .await;

        for enabled in [false, true] {
            app.realm
                .admin(
                    "PUT",
                    &format!("/users/{subject}"),
                    Some(json!({"enabled": enabled})),
                )
                .await
                .expect(204);
            app.clock.advance(MINUTE * 5);
            app.get(&mut browser, "/deep/me").await.expect(401);
        }
    }
}

async fn a_session_ends_when_it_lacks_consent(keycloak: Keycloak) {
    for sessions in both_kinds() {
        let app = App::start(&keycloak, |login| login.sessions(sessions)).await;
        let (mut browser, _) = app.logged_in("alice").await;
        app.realm
            .change_client("api", |client| client["consentRequired"] = json!(true))
            .await;
        app.clock.advance(MINUTE * 5);
        let page = browser.navigate(&app.at("/deep/me")).await.expect(303);
        assert!(page.header("location").starts_with("/auth/login"));
        app.get(&mut browser, "/deep/me").await.expect(401);
    }
}

/// Starts a refresh that Keycloak holds up, from a client that then disconnects.
async fn abandon_a_refresh(keycloak: &FakeKeycloak, app: &App, browser: &Browser) {
    let asked = keycloak.requests_to("/token");
    app.clock.advance(MINUTE * 5);
    keycloak.set_outage(Some(Outage::Hang));
    tokio::select! {
        answer = browser.with_cookies(Call::get(app.at("/deep/me"))).send() => panic!("{answer:?}"),
        () = eventually("Keycloak is asked", async || keycloak.requests_to("/token") > asked) => {}
    }
    settle().await;
}

#[derive(Clone, Default)]
struct Flaky {
    store: MemorySessionStore,
    is_down: Arc<AtomicBool>,
}

impl Flaky {
    fn up(&self) -> Result<&MemorySessionStore, Refusal> {
        (!self.is_down.load(Ordering::Relaxed))
            .then_some(&self.store)
            .ok_or(Refusal::new(Cause::Unavailable))
    }
}

#[async_trait]
impl SessionStore for Flaky {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal> {
        self.up()?.get(key).await
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Refusal> {
        self.up()?.swap(key, expected, value, lifetime).await
    }

    async fn remove(&self, key: &str) -> Result<(), Refusal> {
        self.up()?.remove(key).await
    }
}

#[tokio::test]
async fn one_refresh_is_saved_though_the_client_leaves_and_the_store_fails() {
    let store = Flaky::default();
    let (keycloak, app) = on_the_mock(Sessions::in_store(store.clone())).await;
    let (browser, _) = app.logged_in("alice").await;
    let asked = keycloak.requests_to("/token");
    abandon_a_refresh(&keycloak, &app, &browser).await;
    store.is_down.store(true, Ordering::Relaxed);
    keycloak.set_outage(None);
    settle().await;
    store.is_down.store(false, Ordering::Relaxed);

    let status = async |_| {
        browser
            .with_cookies(Call::get(app.at("/deep/me")))
            .send()
            .await
            .status
    };
    assert_eq!(join_all((0..20).map(status)).await, [200; 20]);
    assert_eq!(keycloak.requests_to("/token"), asked + 1);
}

#[tokio::test]
async fn neither_a_request_in_flight_nor_a_copied_cookie_undoes_a_logout() {
    for sessions in both_kinds() {
        let (keycloak, app) = on_the_mock(sessions).await;
        let (mut browser, csrf_token) = app.logged_in("alice").await;
        let mut copy = browser.clone();
        abandon_a_refresh(&keycloak, &app, &browser).await;
        let logout =
            browser.send(Call::post(app.at("/auth/logout")).header("x-csrftoken", csrf_token));
        let release = async {
            eventually("the logout arrives", async || {
                keycloak.requests_to("/logout") == 1
            })
            .await;
            keycloak.set_outage(None);
        };
        tokio::join!(logout, release).0.expect(200);
        assert!(!browser.cookies.contains_key("session"));
        app.get(&mut copy, "/deep/me").await.expect(401);
    }
}

#[tokio::test]
async fn a_logout_while_keycloak_is_down_holds_here_and_says_so() {
    for sessions in both_kinds() {
        let (keycloak, app) = on_the_mock(sessions).await;
        let (mut browser, csrf_token) = app.logged_in("alice").await;
        let mut copy = browser.clone();
        keycloak.set_outage(Some(Outage::Down));
        let answer = browser
            .send(Call::post(app.at("/auth/logout")).header("x-csrftoken", csrf_token))
            .await;
        assert!(
            answer.expect(503).text.contains("logged out here")
                && !browser.cookies.contains_key("session")
        );
        keycloak.set_outage(None);
        for _ in 0..2 {
            app.get(&mut copy, "/deep/me").await.expect(401);
            app.clock.advance(MINUTE * 10);
        }
        let restart = browser
            .log_in_to(&app.at("/auth/login"), "alice")
            .await
            .expect(303);
        let callback = browser.log_in(restart.header("location"), "alice").await;
        browser.navigate(&callback).await;
        app.get(&mut browser, "/deep/me").await.expect(200);

        let lapsed = Call::post(app.at("/auth/logout"))
            .header("sec-fetch-mode", "navigate")
            .send()
            .await;
        assert!(lapsed.header("location").starts_with(&format!(
            "{}/protocol/openid-connect/logout",
            app.realm.issuer
        )));
    }
}

async fn keycloaks_logout_ends_the_session(keycloak: Keycloak) {
    for sessions in both_kinds() {
        let app = App::start(&keycloak, |login| login.sessions(sessions)).await;
        let (mut browser, _) = app.logged_in("alice").await;
        let token = app.get(&mut browser, "/token").await.text;
        app.realm
            .admin(
                "DELETE",
                &format!("/sessions/{}", claims_of(&token)["sid"].as_str().unwrap()),
                None,
            )
            .await
            .expect(204);
        app.get(&mut browser, "/deep/me").await.expect(401);
        browser.navigate(&app.at("/deep/me")).await.expect(303);
    }
}

async fn large_tokens_fit_in_cookies(keycloak: Keycloak) {
    let roles: Vec<_> = (0..150)
        .map(|number| format!("a-role-with-a-long-name-{number}"))
        .collect();
    let many_roles = |realm: &mut serde_json::Value| {
        realm["roles"]["realm"]
            .as_array_mut()
            .unwrap()
            .extend(roles.iter().map(|name| json!({"name": name})));
        realm["users"][2]["realmRoles"] = json!(roles);
    };
    let app = App::start_in(&keycloak, many_roles, |login| {
        login.sessions(Sessions::in_cookies([KEY]))
    })
    .await;
    let (mut browser, _) = app.logged_in("carol").await;
    assert!(app.get(&mut browser, "/token").await.text.len() > 4096);
    browser
        .cookies
        .retain(|name, _| name.starts_with("session"));
    assert!(
        browser.cookies.len() >= 3
            && browser
                .cookies
                .iter()
                .all(|(name, value)| name.len() + value.len() < 4000)
    );

    let validator =
        Validator::new(&app.realm.config("api").revocations(RevocationList::new())).unwrap();
    let status = async |keys: &[&str], browser: &Browser| {
        let login = BrowserLogin::builder(&validator, &app.url)
            .sessions(Sessions::in_cookies(keys))
            .build()
            .unwrap();
        browser
            .with_cookies(Call::get("/deep/me"))
            .to(&routes(&login))
            .await
            .status
    };
    let new_key = "a new key of at least thirty-two characters";
    assert_eq!(
        (
            status(&[new_key, KEY], &browser).await,
            status(&[new_key], &browser).await
        ),
        (200, 401)
    );
    let part = browser.cookies.get_mut("session.1").unwrap();
    *part = altered(part, 0);
    assert_eq!(status(&[KEY], &browser).await, 401);
}

#[test]
fn cookie_sessions_need_real_keys_and_a_revocation_list() {
    let config = Config::new("http://127.0.0.1:1/realms/x").client_id("api");
    for (config, key, words) in [
        (config.clone(), KEY, "revocations"),
        (
            config.clone().revocations(RevocationList::new()),
            "short",
            "32",
        ),
        (
            config.revocations(RevocationList::new()),
            KEY,
            "client secret",
        ),
    ] {
        let login = BrowserLogin::builder(&Validator::new(&config).unwrap(), "https://app.example");
        assert!(
            login
                .sessions(Sessions::in_cookies([key]))
                .build()
                .unwrap_err()
                .to_string()
                .contains(words)
        );
    }
}
