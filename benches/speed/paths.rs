//! Other ways through the auth layer, each against a warm request that passes.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use axum::http::{HeaderValue, StatusCode};
use axum::routing::get;
use serde::{Deserialize, Deserializer};
use tower_keycloak::revocation::Revocation;
use tower_keycloak::{AuthLayer, Claims, Keycloak, RequireLayer};
use tower_keycloak_testkit::FakeRealm;

use crate::contestants::{bare, our_layer, ours, revocations};
use crate::race::{Contestant, turns};
use crate::table::{self, grouped};
use crate::tokens;

const ROUNDS: usize = 301;
const JUNK: &str = "401 for junk in the shape of a token";
const CHANGING: &str = "The revocation list has changed since the token's last request";

static PARSES: AtomicUsize = AtomicUsize::new(0);

#[derive(Deserialize)]
struct Profile {
    #[serde(deserialize_with = "counted")]
    given_name: String,
}

fn counted<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    PARSES.fetch_add(1, Ordering::Relaxed);
    String::deserialize(deserializer)
}

async fn greet(profile: Claims<Profile>) -> &'static str {
    assert!(!profile.given_name.is_empty());
    "ok"
}

async fn assembled(realm: &FakeRealm) -> Keycloak {
    let config = realm.config().revocations(revocations(realm));
    let keycloak = Keycloak::builder(config).build().unwrap();
    keycloak.validator().ready().await;
    keycloak
}

/// Each contestant has a cache of its own, so that none warms the processor's cache for another.
pub async fn run(realm: &FakeRealm, warm: &[HeaderValue]) {
    let managers = || RequireLayer::any_role(["admin", "manager"]);
    let auditors = RequireLayer::any_role(["admin", "auditor"]);
    let changing = revocations(realm);
    let on_changing_list = ours(realm.config().revocations(changing.clone())).await;
    let (auth, keycloak) = (
        async || our_layer(realm).await,
        async || assembled(realm).await.layer(),
    );
    let mut field = [
        Contestant::new("`AuthLayer` alone", bare().layer(auth().await)),
        Contestant::new("`Keycloak::layer` alone", bare().layer(keycloak().await)),
        Contestant::new(
            "`Keycloak::layer` and a role guard, as one axum layer",
            bare().layer((keycloak().await, managers())),
        ),
        Contestant::new(
            "`Keycloak::layer` and a role guard, as two axum layers",
            bare().route_layer(managers()).route_layer(keycloak().await),
        ),
        Contestant::new(
            "A handler that takes `Claims<T>`",
            Router::new()
                .route("/orders", get(greet))
                .layer(auth().await),
        ),
        Contestant::new(CHANGING, bare().layer(AuthLayer::new(on_changing_list))),
        Contestant::new(
            "403 from a role guard",
            bare().layer((auth().await, auditors)),
        )
        .refusing(StatusCode::FORBIDDEN),
        Contestant::new(JUNK, bare().layer(auth().await)).refusing(StatusCode::UNAUTHORIZED),
    ];

    let junk: Vec<_> = warm.iter().map(tokens::scrambled).collect();
    for round in 0..ROUNDS {
        changing.revoke(Revocation::subject(&realm.issuer(), "someone else"));
        for turn in turns(round, field.len()) {
            let contestant = &mut field[turn];
            let tokens = if contestant.name == JUNK { &junk } else { warm };
            contestant.run(tokens).await;
        }
    }

    table::start(
        "Other paths",
        "Path | Time | × `AuthLayer` alone | Allocations over `AuthLayer` alone",
    );
    let costs = field.map(|mut it| (it.name, it.take_median()));
    let (_, baseline) = costs[0];
    for (name, cost) in costs {
        println!(
            "| {name} | {:.2} µs | {:.2} | {:.0} |",
            cost.microseconds(),
            cost.times(baseline),
            cost.allocations - baseline.allocations
        );
    }
    println!(
        "\n`Claims<T>` parsed {} times in {} requests with {} tokens.",
        grouped(PARSES.load(Ordering::Relaxed)),
        grouped(ROUNDS * warm.len()),
        grouped(warm.len())
    );
}
