//! The calls to Keycloak, and the slowest request, while an administrator edits a busy realm.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use metrics_util::debugging::{DebugValue, DebuggingRecorder, Snapshotter};
use serde_json::json;
use tower_keycloak::Validator;
use tower_keycloak::revocation::{EventPoller, RevocationList};
use tower_keycloak_tests::{Keycloak, Realm};

const TOKENS: usize = 10_000;
const REQUESTS_A_SECOND: u32 = 1_000;
const EDITS_A_SECOND: u32 = 10;
const SECONDS: u32 = 20;

#[derive(Debug, Clone, Copy)]
enum Work {
    /// Each may touch any token.
    Edits,
    /// Each must be confirmed, whatever the budget.
    Deletions,
}

pub async fn run(keycloak: &Keycloak) {
    let realm = keycloak.import(
        include_str!("../../examples/revocation/realm.json"),
        |realm| {
            realm["accessTokenLifespan"] = json!(3600);
        },
    );
    let realm = realm.await;
    let tokens = tokens(&realm).await;
    let recorder = DebuggingRecorder::new();
    let calls = recorder.snapshotter();
    recorder.install().unwrap();

    let config = realm.config("api").timeout(Duration::from_secs(5));
    let config = config.revocations(RevocationList::new());
    let validator = Validator::new(&config).unwrap();
    let poller = EventPoller::new(&config).unwrap().spawn();
    poller.started().await;
    for token in tokens.iter() {
        validator.validate(token).await.unwrap();
    }

    println!(
        "\n{TOKENS} tokens, {REQUESTS_A_SECOND} requests and {EDITS_A_SECOND} admin calls a second, for {SECONDS} s"
    );
    for work in [Work::Edits, Work::Deletions] {
        introspections(&calls);
        let start = Instant::now();
        let (_, (mut times, refused)) =
            tokio::join!(administer(&realm, work), load(&validator, &tokens));
        let rate = introspections(&calls) as f64 / start.elapsed().as_secs_f64();
        times.sort();
        let [median, p99, slowest] =
            [50, 99, 100].map(|percent| times[(times.len() - 1) * percent / 100]);
        println!(
            "  {work:?}: {rate:.0} introspections a second, {refused} refused; \
             median {median:.1?}, 99% {p99:.1?}, slowest {slowest:.1?}; {:?}",
            poller.status()
        );
    }
}

/// Those since the last call.
fn introspections(calls: &Snapshotter) -> usize {
    let all = calls.snapshot().into_vec().into_iter();
    all.filter(|(key, ..)| {
        key.key()
            .labels()
            .any(|label| label.value() == "introspect")
    })
    .map(|(.., value)| match value {
        DebugValue::Histogram(times) => times.len(),
        _ => 0,
    })
    .sum()
}

/// A hundred sessions, each refreshed a hundred times.
async fn tokens(realm: &Realm) -> Arc<Vec<String>> {
    let of_session = async |_| {
        let (first, mut tokens) = (realm.login("web", "alice").await, Vec::new());
        for _ in 0..100 {
            tokens.push(
                realm
                    .refresh("web", &first.refresh_token)
                    .await
                    .string("access_token"),
            );
        }
        tokens
    };
    Arc::new(
        stream::iter(0..TOKENS / 100)
            .map(of_session)
            .buffered(4)
            .concat()
            .await,
    )
}

async fn administer(realm: &Realm, work: Work) {
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / EDITS_A_SECOND);
    for step in 0..EDITS_A_SECOND * SECONDS {
        ticks.tick().await;
        let (method, path, body) = match (work, step % 2) {
            (Work::Edits, 0) => ("PUT", "", Some(json!({"displayName": step.to_string()}))),
            (Work::Edits, _) => (
                "PUT",
                "/roles/admin",
                Some(json!({"name": "admin", "description": step.to_string()})),
            ),
            (Work::Deletions, 0) => ("POST", "/roles", Some(json!({"name": "brief"}))),
            (Work::Deletions, _) => ("DELETE", "/roles/brief", None),
        };
        assert!(realm.admin(method, path, body).await.status < 300);
    }
}

/// Requests come at their own pace, whether or not the earlier ones have been answered.
async fn load(validator: &Validator, tokens: &Arc<Vec<String>>) -> (Vec<Duration>, u32) {
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / REQUESTS_A_SECOND);
    let (refused, mut requests) = (Arc::new(AtomicU32::new(0)), tokio::task::JoinSet::new());
    for number in 0..(REQUESTS_A_SECOND * SECONDS) as usize {
        ticks.tick().await;
        let (validator, tokens, refused) = (validator.clone(), tokens.clone(), refused.clone());
        requests.spawn(async move {
            let start = Instant::now();
            let outcome = validator.validate(&tokens[number % TOKENS]).await;
            refused.fetch_add(outcome.is_err().into(), Ordering::Relaxed);
            start.elapsed()
        });
    }
    (requests.join_all().await, refused.load(Ordering::Relaxed))
}
