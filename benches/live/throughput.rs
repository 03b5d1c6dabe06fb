//! Requests a second over loopback in each mode, and the calls that each makes to Keycloak.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use futures_util::future::join_all;
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{AuthLayer, Validation, Validator};
use tower_keycloak_tests::{Keycloak, Realm, client, serve};

const CONNECTIONS: usize = 16;
const TOKENS: usize = 200;
const ROUNDS: usize = 9;
const ROUND: Duration = Duration::from_secs(2);

struct Service {
    mode: Validation,
    url: String,
    calls: Arc<AtomicUsize>,
    requests: usize,
    rates: Vec<f64>,
}

async fn service(realm: &Realm, mode: Validation) -> Service {
    // reqwest shows each outcome to its retry rule, which lets us count the calls.
    let calls = Arc::<AtomicUsize>::default();
    let counter = calls.clone();
    let count = reqwest::retry::for_host("127.0.0.1").classify_fn(move |call| {
        counter.fetch_add(1, Ordering::Relaxed);
        call.success()
    });
    let http = reqwest::Client::builder()
        .no_proxy()
        .retry(count)
        .build()
        .unwrap();
    let config = realm
        .config("api")
        .validation(mode)
        .revocations(RevocationList::new())
        .http_client(http);
    let router = Router::new().route(
        "/",
        get("ok").layer(AuthLayer::new(Validator::new(&config).unwrap())),
    );
    Service {
        mode,
        url: serve(router).await,
        calls,
        requests: 0,
        rates: Vec::new(),
    }
}

async fn load(url: &str, tokens: &Arc<[String]>) -> usize {
    let deadline = Instant::now() + ROUND;
    let connection = |number: usize| {
        let (url, tokens, http) = (url.to_owned(), tokens.clone(), client());
        tokio::spawn(async move {
            let mut sent = 0;
            while Instant::now() < deadline {
                let token = &tokens[(number * TOKENS / CONNECTIONS + sent) % TOKENS];
                let response = http.get(&url).bearer_auth(token).send().await.unwrap();
                assert_eq!(response.text().await.unwrap(), "ok");
                sent += 1;
            }
            sent
        })
    };
    join_all((0..CONNECTIONS).map(connection))
        .await
        .into_iter()
        .map(Result::unwrap)
        .sum()
}

pub async fn run(keycloak: &Keycloak) {
    let realm = keycloak.realm().await;
    let mut tokens = Vec::new();
    for _ in 0..TOKENS {
        tokens.push(realm.login("spa", "alice").await.access_token);
    }
    let tokens = tokens.into();
    let modes = [
        Validation::Local,
        Validation::Hybrid,
        Validation::Introspect,
    ];
    let mut services = join_all(modes.map(|mode| service(&realm, mode))).await;
    for _ in 0..ROUNDS {
        for service in &mut services {
            let start = Instant::now();
            let requests = load(&service.url, &tokens).await;
            service.requests += requests;
            service
                .rates
                .push(requests as f64 / start.elapsed().as_secs_f64());
        }
    }

    println!("\n{TOKENS} tokens on {CONNECTIONS} connections; the median of {ROUNDS} rounds");
    services
        .iter_mut()
        .for_each(|service| service.rates.sort_by(f64::total_cmp));
    for Service {
        mode,
        calls,
        requests,
        rates,
        ..
    } in &services
    {
        let (rate, calls) = (rates[ROUNDS / 2], calls.load(Ordering::Relaxed));
        let of_local = rate / services[0].rates[ROUNDS / 2];
        println!(
            "  {:10} {rate:7.0} a second ({of_local:.2} of local); {calls} calls to Keycloak for {requests} requests",
            format!("{mode:?}")
        );
    }
}
