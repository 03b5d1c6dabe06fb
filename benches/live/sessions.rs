//! Browser sessions from logins on the real Keycloak, against bearer requests with the same tokens.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::Router;
use axum::http::header::{AUTHORIZATION, COOKIE};
use axum::http::{HeaderMap, HeaderName};
use axum::routing::get;
use serde_json::json;
use tokio::net::TcpListener;
use tower_keycloak::extend::async_trait;
use tower_keycloak::login::{BrowserLogin, Session, SessionStore, Sessions};
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{AuthLayer, Config, Database, Redis, Refusal, Store, Validator};
use tower_keycloak_testkit::TestClock;
use tower_keycloak_tests::round_trips::RoundTrips;
use tower_keycloak_tests::{
    Browser, Call, Keycloak, PATIENCE, RedisServer, TestDatabase, redis_url, settle,
};

use crate::race::{Contestant, race};
use crate::table;

const SESSIONS: usize = if cfg!(debug_assertions) { 20 } else { 500 };
const STORED_SESSIONS: usize = 10;
const SECONDS_OF_USE: usize = 300;
const COOKIE_NAME: &str = "bench";

struct Site {
    router: Router,
    cookies: Vec<HeaderMap>,
    tokens: Vec<HeaderMap>,
}

fn bare() -> Router {
    Router::new().route("/orders/42", get(async || "ok"))
}

fn headers(name: HeaderName, value: String) -> HeaderMap {
    HeaderMap::from_iter([(name, value.try_into().unwrap())])
}

async fn site(config: &Config, sessions: Sessions, count: usize) -> Site {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let login = BrowserLogin::builder(&Validator::new(config).unwrap(), &url);
    let login = login
        .cookie_name(COOKIE_NAME)
        .sessions(sessions)
        .build()
        .unwrap();
    let token = get(async |session: Session| session.access_token().to_owned());
    let routes = Router::new().route("/token", token).layer(login.layer());
    tokio::spawn(axum::serve(listener, routes.nest("/auth", login.router())).into_future());

    let (mut cookies, mut tokens) = (Vec::new(), Vec::new());
    // It stays logged in at Keycloak, which spares all logins but the first their form.
    let mut browser = Browser::default();
    for _ in 0..count {
        let login = format!("{url}/auth/login");
        browser.log_in_to(&login, "alice").await.expect(303);
        let token = browser.send(Call::get(format!("{url}/token"))).await;
        tokens.push(headers(
            AUTHORIZATION,
            format!("Bearer {}", token.expect(200).text),
        ));
        let ours = (browser.cookies).extract_if(.., |name, _| name.starts_with(COOKIE_NAME));
        let ours: Vec<_> = ours
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        cookies.push(headers(COOKIE, ours.join("; ")));
    }
    Site {
        router: bare().layer(login.layer()),
        cookies,
        tokens,
    }
}

pub async fn run(keycloak: &Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        realm["accessTokenLifespan"] = json!(3000);
        let client = &mut realm["clients"][0];
        (client["standardFlowEnabled"], client["redirectUris"]) = (json!(true), json!(["*"]));
    });
    let realm = realm.await;
    let config = realm.config("api").revocations(RevocationList::new());
    in_process(&config).await;

    table(
        &format!("Sessions in a store, each used once a second for {SECONDS_OF_USE} s"),
        "Store | Requests | Round trips | Round trips of a request that does not write | Writes",
    );
    let server = RedisServer::start().await;
    let trips = RoundTrips::to(server.port).await;
    let redis = Redis::new(&redis_url("redis", &[trips.port], "")).unwrap();
    in_store("Redis", &config, redis.into(), &trips).await;

    let server = TestDatabase::postgres().await;
    let trips = RoundTrips::to(server.port()).await;
    let database = Database::new(&server.url_at(trips.port)).unwrap();
    in_store(
        "PostgreSQL",
        &config,
        database.timeout(PATIENCE).into(),
        &trips,
    )
    .await;
}

async fn in_process(config: &Config) {
    let in_cookies = Sessions::in_cookies(["a key of at least thirty-two characters"]);
    let (memory, pages, cookies) = tokio::join!(
        site(config, Sessions::default(), SESSIONS),
        site(config, Sessions::default(), SESSIONS),
        site(config, in_cookies, SESSIONS)
    );
    let title = format!(
        "Sessions in the process: {SESSIONS} in turn, with tokens of {} bytes, or {} in cookies",
        memory.tokens[0][AUTHORIZATION].len() - "Bearer ".len(),
        cookies.cookies[0][COOKIE].len()
    );
    let navigating = |mut headers: HeaderMap| {
        headers.insert("sec-fetch-mode", "navigate".try_into().unwrap());
        headers
    };
    let navigations = pages.cookies.into_iter().map(navigating).collect();
    let bearer = bare().layer(AuthLayer::new(Validator::new(config).unwrap()));
    let costs = race([
        Contestant::new("A warm bearer request", bearer, memory.tokens),
        Contestant::new("A session in memory", memory.router, memory.cookies),
        Contestant::new("The same, for a page navigation", pages.router, navigations),
        Contestant::new("A session in cookies", cookies.router, cookies.cookies),
    ])
    .await;
    table(
        &title,
        "Request | Time | × the bearer request | Allocations",
    );
    for cost in costs {
        let times = cost.microseconds / costs[0].microseconds;
        println!(
            "| {} | {:.2} µs | {times:.2} | {:.0} |",
            cost.name, cost.microseconds, cost.allocations
        );
    }
}

/// The clock is moved on by a second after each lap.
async fn in_store(name: &'static str, config: &Config, store: Store, trips: &RoundTrips) {
    let (clock, writes) = (TestClock::default(), Arc::<AtomicUsize>::default());
    let sessions = Sessions::in_store(CountingWrites(store, writes.clone()));
    let site = site(
        &config.clone().clock(clock.clone()),
        sessions,
        STORED_SESSIONS,
    )
    .await;
    let mut contestant = Contestant::new(name, site.router, site.cookies);
    settle().await;
    trips.take();
    writes.store(0, Ordering::Relaxed);
    let (mut all_trips, mut all_writes, mut reads, mut trips_of_reads) = (0, 0, 0, 0);
    for _ in 0..SECONDS_OF_USE {
        contestant.lap().await;
        let (trips, writes) = (trips.take(), writes.swap(0, Ordering::Relaxed));
        (all_trips, all_writes) = (all_trips + trips, all_writes + writes);
        if writes == 0 {
            (reads, trips_of_reads) = (reads + STORED_SESSIONS, trips_of_reads + trips);
        }
        clock.advance(Duration::from_secs(1));
    }
    println!(
        "| {name} | {} | {all_trips} | {:.2} | {all_writes} |",
        STORED_SESSIONS * SECONDS_OF_USE,
        trips_of_reads as f64 / reads as f64
    );
}

struct CountingWrites(Store, Arc<AtomicUsize>);

#[async_trait]
impl SessionStore for CountingWrites {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal> {
        self.0.get(key).await
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Refusal> {
        self.1.fetch_add(1, Ordering::Relaxed);
        self.0.swap(key, expected, value, lifetime).await
    }

    async fn remove(&self, key: &str) -> Result<(), Refusal> {
        self.1.fetch_add(1, Ordering::Relaxed);
        self.0.remove(key).await
    }
}
