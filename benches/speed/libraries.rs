//! A warm and a cold request, against the baselines and against other libraries.

use std::time::Duration;

use axum::http::HeaderValue;
use tower::ServiceExt;
use tower_keycloak_testkit::FakeRealm;
use tower_keycloak_tests::eventually;

use crate::contestants::{bare, floor, our_layer, signature_only};
use crate::race::{Contestant, Cost, lap, request, turns};
use crate::{chart, peers, table, tokens};

const OURS: &str = "tower-keycloak";
const BARE: &str = "Bare router";
const FLOOR: &str = "A layer that only inserts an Arc";
const SIGNATURE: &str = "Signature check alone";

type Costs = Vec<(&'static str, Cost)>;

pub async fn run(realm: &FakeRealm, warm: &[HeaderValue]) {
    let mut field = vec![Contestant::new(OURS, bare().layer(our_layer(realm).await))];
    field.extend(peers::all(realm).await);
    for library in &field {
        check(library, realm, warm).await;
    }
    field.extend([
        Contestant::new(BARE, bare()),
        Contestant::new(FLOOR, floor()),
        Contestant::new(SIGNATURE, signature_only(realm).await),
    ]);

    // This comes first, while the caches hold nothing else.
    let one_token = race(&mut field, &vec![warm[0].clone(); 200]).await;
    let warm = race(&mut field, warm).await;
    let cold = race_cold(&mut field, realm).await;
    print(&warm, &cold);
    print_lead(&[
        ("Warm, 1,000 tokens in use", &warm),
        ("Warm, one token in use", &one_token),
        ("Cold", &cold),
    ]);
    draw(&warm, &cold);
}

/// Makes sure that a library is set up to do the work that it is timed for.
async fn check(library: &Contestant, realm: &FakeRealm, good: &[HeaderValue]) {
    let (name, router) = (library.name, &library.router);
    let status = async |token: &HeaderValue| {
        let response = router.clone().oneshot(request(token)).await;
        response.unwrap().status()
    };
    eventually(name, async || status(&good[0]).await == 200).await;

    let halves = |index: usize| good[index].to_str().unwrap().rsplit_once('.').unwrap();
    let forged = format!("{}.{}", halves(0).0, halves(1).1);
    let with = |token| tokens::header(realm, token);
    let other_issuer = format!("{}-other", realm.issuer());
    let bad = [
        ("a forged signature", forged.try_into().unwrap()),
        (
            "another audience",
            with(tokens::token(0).claim("aud", "wiki")),
        ),
        (
            "an expired token",
            with(tokens::token(0).age(Duration::from_secs(7200))),
        ),
    ];
    for (what, token) in bad {
        assert_eq!(status(&token).await, 401, "{name} must refuse {what}");
    }
    if status(&with(tokens::token(0).claim("iss", other_issuer))).await != 401 {
        println!("{name} does not compare the issuer.");
    }
}

async fn race(field: &mut [Contestant], tokens: &[HeaderValue]) -> Costs {
    for round in 0..61 {
        for turn in turns(round, field.len()) {
            field[turn].run(tokens).await;
        }
    }
    medians(field)
}

/// Ours runs with a full cache, so that each new token evicts another.
async fn race_cold(field: &mut [Contestant], realm: &FakeRealm) -> Costs {
    // These are more than 64 MiB holds.
    let filling = tokens::signed(realm, 1000..31_000);
    lap(&mut field[0].router, &filling).await;
    for (round, tokens) in tokens::signed(realm, 31_000..43_100)
        .chunks(100)
        .enumerate()
    {
        // Its cache has no bound, and every request scans all of it. A new one for every 1,000
        // tokens keeps that from deciding its figure.
        if round % 10 == 0 {
            let peer = field.iter_mut().find(|it| it.name == peers::WITH_CACHE);
            let router = &mut peer.unwrap().router;
            *router = peers::axum_oidc_layer(realm).with_state(());
            lap(router, &filling[..1]).await;
        }
        for turn in turns(round, field.len()) {
            field[turn].run(tokens).await;
        }
    }
    medians(field)
}

fn medians(field: &mut [Contestant]) -> Costs {
    (field.iter_mut().map(|it| (it.name, it.take_median()))).collect()
}

fn cost_of(costs: &Costs, name: &str) -> Cost {
    costs.iter().find(|(own, _)| *own == name).unwrap().1
}

fn fastest_first(costs: &Costs) -> Costs {
    let mut costs = costs.clone();
    costs.sort_by(|(_, a), (_, b)| a.nanoseconds.total_cmp(&b.nanoseconds));
    costs
}

fn print(warm: &Costs, cold: &Costs) {
    table::start(
        "A request, warm and cold",
        "Router | Warm | Warm, × bare router | Cold | Cold, × signature check | \
         Allocations over the bare router, warm / cold",
    );
    let (bare, signature) = (cost_of(warm, BARE), cost_of(cold, SIGNATURE));
    for (name, warm) in fastest_first(warm) {
        let cold = cost_of(cold, name);
        let cold_times = match name {
            BARE | FLOOR => "|".into(),
            _ => format!(
                "{:.1} µs | {:.2}",
                cold.microseconds(),
                cold.times(signature)
            ),
        };
        println!(
            "| {name} | {:.2} µs | {:.2} | {cold_times} | {:.0} / {:.0} |",
            warm.microseconds(),
            warm.times(bare),
            warm.allocations - bare.allocations,
            cold.allocations - bare.allocations,
        );
    }
}

fn print_lead(races: &[(&str, &Costs)]) {
    table::start(
        "Against the fastest other library",
        "Request | Fastest other library | Its time, × tower-keycloak's",
    );
    for (what, costs) in races {
        let is_peer = |(name, _): &(&str, Cost)| ![OURS, BARE, FLOOR, SIGNATURE].contains(name);
        let (name, cost) = fastest_first(costs).into_iter().find(is_peer).unwrap();
        println!(
            "| {what} | {name} | {:.2} |",
            cost.times(cost_of(costs, OURS))
        );
    }
}

fn draw(warm: &Costs, cold: &Costs) {
    let panel = |title, costs, left_out: &[&str]| chart::Panel {
        title,
        bars: (fastest_first(costs).into_iter())
            .filter(|(name, _)| !left_out.contains(name))
            .map(|(name, cost)| (name, cost.microseconds()))
            .collect(),
    };
    let panels = [
        panel("Warm: a token that was seen before", warm, &[SIGNATURE]),
        panel("Cold: a token's first request", cold, &[BARE, FLOOR]),
    ];
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/performance.svg");
    std::fs::write(path, chart::svg(&panels, OURS)).unwrap();
}
