//! The `Keycloak` value: its parts work as one, it keeps its tasks alive, and its health is true.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use serde_json::{Value, json};
use tower_keycloak::accounts::{LegacyTokens, SqlUserStore, Status};
use tower_keycloak::dpop::Dpop;
use tower_keycloak::health::{HealthState, PartState};
use tower_keycloak::login::{BrowserLoginBuilder, Sessions, TokenRoutes};
use tower_keycloak::revocation::{EventPoller, RevocationList};
use tower_keycloak::{Config, Database, Keycloak as Setup, Redis, Store, Validation};
use tower_keycloak_testkit::{Outage, Token};
use tower_keycloak_tests::{
    Browser, Call, Keycloak, Logs, PATIENCE, Realm, RedisServer, TestDatabase, client, eventually,
    give_rights, on_every_keycloak, serve, settle,
};

use crate::keys::quick_realm;

on_every_keycloak!(
    the_layer_alone_keeps_revocation_running,
    readiness_waits_for_what_is_needed_and_names_the_cause,
);

const KEY: &str = "a key of at least thirty-two characters";

async fn realm_with_events(keycloak: &Keycloak, change: impl FnOnce(&mut Value)) -> Realm {
    let realm = keycloak.realm_with(|realm| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        give_rights(realm, "api", &["view-events"]);
        change(realm);
    });
    realm.await
}

fn protected(setup: &Setup) -> Router {
    Router::new()
        .route("/", get("ok"))
        .route_layer(setup.layer())
}

async fn status(app: &Router, token: &str) -> u16 {
    Call::get("/").bearer(token).to(app).await.status
}

async fn reaches(setup: &Setup, state: HealthState) {
    let what = format!("it is {state:?}");
    eventually(&what, async || setup.health().state() == state).await;
}

fn failure_of(setup: &Setup, name: &str) -> Option<String> {
    let health = setup.health();
    let part = health.parts().iter().find(|part| part.name() == name)?;
    (part.state() == PartState::Failing).then(|| part.cause().unwrap().into())
}

async fn the_layer_alone_keeps_revocation_running(keycloak: Keycloak) {
    let realm = realm_with_events(&keycloak, |_| {}).await;
    let (earlier, later) = (
        realm.login("spa", "alice").await,
        realm.login("spa", "alice").await,
    );
    realm.logout("spa", &earlier).await;
    let logs = Logs::capture();
    let app = protected(
        &Setup::builder(realm.config("api"))
            .revocation()
            .build()
            .unwrap(),
    );
    assert_eq!(
        status(&app, &earlier.access_token).await,
        401,
        "the first request waits for the catch-up"
    );
    assert_eq!(status(&app, &later.access_token).await, 200);
    realm.logout("spa", &later).await;
    eventually("the logout counts", async || {
        status(&app, &later.access_token).await == 401
    })
    .await;

    drop(app);
    if let Some(mock) = &keycloak.mock {
        settle().await;
        let calls = mock.requests_to("");
        tokio::time::sleep(Duration::from_millis(1500)).await;
        assert_eq!(mock.requests_to(""), calls, "the tasks end with the layer");
    }
    assert_eq!(logs.lines_with("its handle was dropped").len(), 0);
    let config = realm.config("api").revocations(RevocationList::new());
    drop(EventPoller::new(&config).unwrap().spawn());
    assert!(logs.lines_with("its handle was dropped")[0].contains("WARN"));
}

async fn readiness_waits_for_what_is_needed_and_names_the_cause(keycloak: Keycloak) {
    use HealthState::{Degraded, NotReady};
    let realm = realm_with_events(&keycloak, |realm| realm["eventsEnabled"] = json!(false)).await;
    let (right, wrong) = (
        realm.config("api"),
        realm.config("api").client_secret("wrong"),
    );
    let hybrid = |config: &Config| Setup::builder(config.clone().validation(Validation::Hybrid));
    let nowhere = Redis::new("redis://127.0.0.1:1").unwrap();
    let public = Setup::builder(realm.config("spa")).browser_login("https://portal.example");
    reaches(&public.build().unwrap(), HealthState::Ready).await;
    let other_name = right.clone().internal_url(keycloak.other_url());
    for (builder, part, words, expected) in [
        (
            hybrid(&wrong),
            "client credentials",
            "KEYCLOAK_CLIENT_SECRET",
            NotReady,
        ),
        (
            hybrid(&other_name),
            "client credentials",
            "--hostname",
            NotReady,
        ),
        (
            Setup::builder(wrong.clone()),
            "client credentials",
            "KEYCLOAK_CLIENT_SECRET",
            Degraded,
        ),
        (
            Setup::builder(right.clone().client_secret("")).browser_login("https://portal.example"),
            "client credentials",
            "KEYCLOAK_CLIENT_SECRET",
            NotReady,
        ),
        (
            Setup::builder(right.clone()).revocation(),
            "event poller",
            "no user events",
            NotReady,
        ),
        (
            hybrid(&right).revocation(),
            "event poller",
            "no user events",
            Degraded,
        ),
        (
            Setup::builder(right.clone()).store(nowhere),
            "store",
            "Redis",
            NotReady,
        ),
        (
            Setup::builder(right.clone().internal_url("http://127.0.0.1:1")),
            "keys",
            "127.0.0.1:1",
            NotReady,
        ),
    ] {
        let setup = builder.build().unwrap();
        eventually(words, async || {
            failure_of(&setup, part).is_some_and(|cause| cause.contains(words))
        })
        .await;
        let is_settled = async || {
            setup
                .health()
                .parts()
                .iter()
                .all(|part| part.state() != PartState::Starting)
        };
        eventually("each part has tried", is_settled).await;
        assert_eq!(setup.health().state(), expected, "{}", setup.health());
        let reply = Call::get("/ready").to(&setup.router()).await;
        let public = if expected == NotReady {
            (503, "not_ready")
        } else {
            (200, "degraded")
        };
        assert_eq!(
            (reply.status, reply.json()),
            (public.0, json!({"status": public.1}))
        );
    }
}

#[tokio::test]
async fn it_starts_in_an_outage_and_a_later_one_takes_nothing_out_of_service() {
    let realm = quick_realm().await;
    realm.keycloak().set_outage(Some(Outage::Down));
    let setup = Setup::builder(realm.config().timeout(PATIENCE))
        .revocation()
        .build()
        .unwrap();
    eventually("it has tried", async || {
        failure_of(&setup, "event poller").is_some()
    })
    .await;
    assert!(!setup.health().is_ready());
    realm.keycloak().set_outage(None);
    reaches(&setup, HealthState::Ready).await;
    realm.keycloak().set_outage(Some(Outage::Down));
    reaches(&setup, HealthState::Degraded).await;
    Call::get("/ready").to(&setup.router()).await.expect(200);
    assert_eq!(
        status(&protected(&setup), &realm.sign(Token::user("alice"))).await,
        200
    );
}

#[test]
fn outside_a_runtime_the_tasks_start_at_first_use() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let realm = runtime.block_on(quick_realm());
    let setup = Setup::builder(realm.config().timeout(PATIENCE))
        .revocation()
        .build()
        .unwrap();
    assert!(!setup.health().is_ready());
    runtime
        .block_on(setup.validator().validate(realm.sign(Token::user("alice"))))
        .unwrap();
    assert!(realm.keycloak().requests_to("/admin-events") > 0);
}

async fn users() -> SqlUserStore {
    SqlUserStore::open(&Database::new("sqlite::memory:").unwrap())
        .await
        .unwrap()
}

#[tokio::test]
async fn all_parts_have_one_validator_and_one_service_account() {
    let realm = quick_realm().await;
    let builder = Setup::builder(realm.config().timeout(PATIENCE))
        .revocation()
        .tenants(|_, _| false);
    let builder = builder
        .browser_login("https://portal.example")
        .accounts(users().await, |accounts, _| Ok(accounts));
    let setup = builder.build().unwrap();
    reaches(&setup, HealthState::Ready).await;
    let again = tower_keycloak::Validator::new(setup.config()).unwrap();
    let user = again
        .validate(realm.sign(Token::user("alice")))
        .await
        .unwrap();
    setup.admin().unwrap().events().settings().await.unwrap();
    setup.service_account().unwrap().tokens().await.unwrap();
    settle().await;
    assert_eq!(
        ["/certs", "/token"].map(|path| realm.keycloak().requests_to(path)),
        [1, 1]
    );

    // Other settings get a validator of their own, on the same list.
    let strict = setup.config().clone().audience(["other"]);
    let strict = tower_keycloak::Validator::new(&strict).unwrap();
    assert!(
        strict
            .validate(realm.sign(Token::user("alice")))
            .await
            .is_err()
    );
    let revocation = tower_keycloak::revocation::Revocation::subject(user.issuer(), user.subject());
    setup.revocations().unwrap().revoke(revocation);
    assert_eq!(user.ended().await.status(), 401);
}

#[tokio::test]
async fn an_impossible_set_up_names_its_fix_and_a_forgetful_one_warns() {
    let logs = Logs::capture();
    let public = || Setup::builder(Config::new("http://127.0.0.1:1/realms/x").client_id("api"));
    let legacy = async || {
        public().accounts(users().await, |accounts, _| {
            Ok(accounts.legacy_tokens(LegacyTokens::new(KEY)))
        })
    };
    let offline_alone =
        public().accounts(
            users().await,
            |accounts, _| Ok(accounts.use_keycloak(false)),
        );
    for (builder, fix) in [
        (public().revocation(), "call `backchannel_logout`"),
        (
            public().browser_login("http://portal.example"),
            "must be https",
        ),
        (public().use_keycloak(false), "needs `accounts`"),
        (
            legacy()
                .await
                .use_keycloak(false)
                .browser_login("https://portal.example"),
            "leave out",
        ),
        (legacy().await.tenants(|_, _| true), "of their own"),
        (offline_alone, "KeycloakBuilder::use_keycloak"),
        (
            (public().browser_login("https://portal.example"))
                .dpop(Dpop::new("https://portal.example").unwrap().required()),
            "refuses every browser session",
        ),
        (
            (public().browser_login_with("https://portal.example", |login| login.cookie_name("")))
                .browser_login("https://portal.example"),
            "cookie_name",
        ),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.contains(fix), "{error}");
    }
    let bare = public().build().unwrap();
    assert!(
        bare.revocations()
            .unwrap_err()
            .to_string()
            .contains("KeycloakBuilder::revocation")
    );

    let on_disk = TestDatabase::sqlite();
    for (store, warnings) in [
        (None, 3),
        (Some("sqlite::memory:"), 6),
        (Some("sqlite://named?mode=memory"), 9),
        (Some(&*on_disk.url), 9),
    ] {
        let config = Config::new("http://127.0.0.1:1/realms/x")
            .client_id("api")
            .client_secret("s");
        let in_cookies = Setup::builder(config)
            .browser_login_with("https://portal.example", |login| {
                login.sessions(Sessions::in_cookies([KEY]))
            });
        for builder in [
            in_cookies,
            legacy().await.use_keycloak(false),
            public().backchannel_logout(["spa"]),
        ] {
            let with_store = store.iter().fold(builder, |builder, url| {
                builder.store(Database::new(url).unwrap())
            });
            with_store.build().unwrap();
        }
        assert_eq!(
            logs.lines_with("logouts are kept in memory alone").len(),
            warnings,
            "{store:?}"
        );
    }
}

#[tokio::test]
async fn one_layer_takes_sessions_and_tokens_and_sessions_outlive_the_set_up() {
    let (keycloak, database) = (Keycloak::mock().await, TestDatabase::sqlite());
    let realm = realm_with_events(&keycloak, |realm| {
        let api = &mut realm["clients"][0];
        (api["standardFlowEnabled"], api["redirectUris"]) =
            (json!(true), json!(["http://127.0.0.1/*"]));
    });
    let realm = realm.await;
    let start = async || {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let setup = Setup::builder(realm.config("api"))
            .browser_login(&url)
            .store(database.connect());
        let setup = setup.build().unwrap();
        let app = Router::new()
            .route("/", get("ok").post("ok"))
            .route_layer(setup.layer());
        tokio::spawn(axum::serve(listener, app.merge(setup.router())).into_future());
        url
    };
    let (first, second, mut browser) = (start().await, start().await, Browser::default());
    browser
        .log_in_to(&format!("{first}/auth/login"), "alice")
        .await
        .expect(303);
    browser.send(Call::get(&second)).await.expect(200);
    browser.send(Call::post(&second)).await.expect(403);
    let token = realm.login("spa", "bob").await.access_token;
    Call::post(&second).bearer(&token).send().await.expect(200);
    Call::post(format!("{second}/backchannel-logout"))
        .send()
        .await
        .expect(400);
}

#[tokio::test]
async fn a_blocked_account_has_no_session_whoever_gives_the_tokens() {
    let realm = quick_realm().await;
    let builder =
        Setup::builder(realm.config()).accounts(users().await, |accounts, _| Ok(accounts));
    let (setup, token) = (builder.build().unwrap(), realm.sign(Token::user("alice")));
    let routes = TokenRoutes::new(setup.oauth().unwrap(), setup.auth_layer()).router();
    Call::get("/me")
        .bearer(&token)
        .to(&routes)
        .await
        .expect(200);
    let (accounts, user) = (
        setup.accounts().unwrap(),
        setup.validator().validate(&token).await.unwrap(),
    );
    let id = accounts.resolve(&user).await.unwrap().id;
    accounts.set_status(id, Status::Blocked).await.unwrap();
    Call::get("/me")
        .bearer(&token)
        .to(&routes)
        .await
        .expect(403);
    assert_eq!(status(&protected(&setup), &token).await, 403);
    let other = realm.sign(Token::user("bob"));
    assert_eq!(status(&protected(&setup), &other).await, 200);
}

#[tokio::test]
async fn cookie_sessions_wait_for_the_stored_logouts_and_hybrid_mode_not_for_the_poller() {
    let realm = quick_realm().await;
    let token = realm.sign(Token::user("alice"));
    let in_cookies = |login: BrowserLoginBuilder| login.sessions(Sessions::in_cookies([KEY]));
    let setup = Setup::builder(realm.config())
        .store(Redis::new("redis://127.0.0.1:1").unwrap())
        .browser_login_with("https://portal.example", in_cookies);
    assert_eq!(
        status(&protected(&setup.build().unwrap()), &token).await,
        503
    );

    let config = realm.config().timeout(PATIENCE * 10);
    let proxy = stalling_admin_calls(realm.keycloak().url()).await;
    let config = config.internal_url(&proxy.0).validation(Validation::Hybrid);
    proxy.1.store(true, Ordering::Relaxed);
    let app = protected(&Setup::builder(config).revocation().build().unwrap());
    let answered = tokio::time::timeout(PATIENCE, status(&app, &token)).await;
    assert_eq!(answered, Ok(200));
}

/// A proxy's URL, and the switch that makes it leave admin calls unanswered.
async fn stalling_admin_calls(server: &str) -> (String, Arc<AtomicBool>) {
    let (server, stalls) = (server.to_owned(), Arc::<AtomicBool>::default());
    let switch = stalls.clone();
    let forward = async move |request: axum::extract::Request| {
        let (mut head, body) = request.into_parts();
        if stalls.load(Ordering::Relaxed) && head.uri.path().starts_with("/admin") {
            std::future::pending::<()>().await;
        }
        head.headers.remove("host");
        let call = client().request(head.method, format!("{server}{}", head.uri));
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let reply = call.headers(head.headers).body(body).send().await.unwrap();
        axum::http::Response::from(reply)
    };
    (serve(Router::new().fallback(forward)).await, switch)
}

#[tokio::test]
async fn a_replica_whose_poll_hangs_hands_the_polling_over() {
    let (keycloak, database) = (Keycloak::mock().await, TestDatabase::sqlite());
    let (realm, store) = (
        realm_with_events(&keycloak, |_| {}).await,
        database.connect(),
    );
    let (proxy, stalls) = stalling_admin_calls(&keycloak.url).await;
    let start = async |config: Config| {
        let setup = Setup::builder(config).revocation().store(store.clone());
        let setup = setup.build().unwrap();
        reaches(&setup, HealthState::Ready).await;
        setup
    };
    // Its timeout outlasts this test.
    let _first = start(
        realm
            .config("api")
            .internal_url(proxy)
            .timeout(PATIENCE * 10),
    )
    .await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    let second = protected(&start(realm.config("api")).await);
    tokio::time::sleep(Duration::from_millis(1500)).await;

    stalls.store(true, Ordering::Relaxed);
    let tokens = realm.login("spa", "alice").await;
    realm.logout("spa", &tokens).await;
    eventually("the logout counts", async || {
        status(&second, &tokens.access_token).await == 401
    })
    .await;
}

async fn replicas_take_turns(store: impl Fn() -> Store, mut break_store: impl AsyncFnMut()) {
    let keycloak = Keycloak::mock().await;
    let (mock, realm) = (
        keycloak.mock.as_ref().unwrap(),
        realm_with_events(&keycloak, |_| {}).await,
    );
    let start = || {
        Setup::builder(realm.config("api"))
            .revocation()
            .store(store())
            .build()
            .unwrap()
    };
    // Counted against the ticks of a poller of the same interval, and not against the clock.
    let pacer = quick_realm().await;
    let _pacing = Setup::builder(pacer.config()).revocation().build().unwrap();
    let pollers = async |expected: usize| {
        eventually(&format!("{expected} replicas poll"), async || {
            let counts =
                || [mock, pacer.keycloak()].map(|server| server.requests_to("/admin-events"));
            let [polls, ticks] = counts();
            eventually("three ticks have passed", async || counts()[1] >= ticks + 3).await;
            (counts()[0] - polls + 1) / 3 == expected
        })
        .await
    };
    let logout_reaches = async |replicas: &[&Setup]| {
        let tokens = realm.login("spa", "alice").await;
        realm.logout("spa", &tokens).await;
        for app in replicas.iter().map(|replica| protected(replica)) {
            eventually("the logout counts", async || {
                status(&app, &tokens.access_token).await == 401
            })
            .await;
        }
    };

    let first = start();
    pollers(1).await;
    let (second, third) = (start(), start());
    reaches(&third, HealthState::Ready).await;
    pollers(1).await;
    logout_reaches(&[&first, &second, &third]).await;
    drop(first);
    logout_reaches(&[&second, &third]).await;

    break_store().await;
    pollers(2).await;
    logout_reaches(&[&second, &third]).await;
    reaches(&second, HealthState::Degraded).await;
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn one_replica_polls_through_redis_and_all_do_without_it() {
    let mut redis = RedisServer::start().await;
    let url = redis.url();
    let store = || Redis::new(&url).unwrap().timeout(PATIENCE).into();
    replicas_take_turns(store, async || redis.kill()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn one_replica_polls_through_postgresql_and_all_do_without_it() {
    let database = TestDatabase::postgres().await;
    let drop_tables = "DROP TABLE tower_keycloak_entries, tower_keycloak_revocations";
    let store = || database.connect().into();
    replicas_take_turns(store, async || database.execute(drop_tables).await.unwrap()).await;
}
