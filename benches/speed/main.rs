//! The cost of a request, in one process and with no sockets. Name parts to run only those:
//! `cargo bench --bench speed -- peers threads`.

mod allocator;
mod chart;
mod contestants;
mod race;
mod scaling;
mod tenants;
mod tokens;

use std::collections::BTreeMap;
use std::sync::Barrier;

use axum::Router;
use axum::http::HeaderValue;
use tower::ServiceExt;
use tower_keycloak::Algorithm;
use tower_keycloak::revocation::Revocation;
use tower_keycloak::{AuthLayer, RequireLayer};
use tower_keycloak_testkit::FakeRealm;
use tower_keycloak_tests::eventually;

use crate::contestants::{PEERS, bare, ours, revocations};
use crate::race::{Cost, lap, median, race, request};

const OURS: &str = "tower-keycloak";
const BARE: &str = "bare router";
const EMPTY: &str = "a layer that does nothing";
const SIGNATURE: &str = "signature check alone";
const MIB: f64 = 1024.0 * 1024.0;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let named: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    let wants = |part: &str| named.is_empty() || named.iter().any(|name| name == part);
    let realm = FakeRealm::start().await;
    let warm = tokens::signed(&realm, 0..1000);
    println!("tokens of {} bytes", warm[500].len() - "Bearer ".len());

    if wants("peers") {
        against_peers(&realm, &warm).await;
    }
    if wants("extras") {
        extras(&realm, &warm).await;
    }
    if wants("threads") {
        threads(&realm, &warm).await;
    }
    if wants("tenants") {
        tenants::run().await;
    }
    if wants("scaling") {
        scaling::run(&realm).await;
    }
    if wants("memory") {
        memory().await;
    }
}

async fn our_layer(realm: &FakeRealm) -> AuthLayer {
    AuthLayer::new(ours(realm.config().revocations(revocations(realm))).await)
}

fn print(title: &str, costs: &BTreeMap<&str, Cost>) {
    println!("\n{title}");
    for (name, cost) in costs {
        println!(
            "  {name:32} {:9.0} ns {:6.1} allocations",
            cost.nanoseconds, cost.allocations
        );
    }
}

async fn against_peers(realm: &FakeRealm, warm: &[HeaderValue]) {
    let mut our_router = bare().layer(our_layer(realm).await);
    let mut routers = vec![
        (OURS, our_router.clone()),
        (SIGNATURE, contestants::signature_only(realm).await),
    ];
    routers.extend(PEERS.into_iter().zip(contestants::peers(realm).await));

    let signed_part = warm[0].to_str().unwrap().rsplit_once('.').unwrap().0;
    let other_signature = warm[1].to_str().unwrap().rsplit_once('.').unwrap().1;
    let forged = format!("{signed_part}.{other_signature}")
        .try_into()
        .unwrap();
    for (name, router) in &routers {
        let status = async |token| {
            router
                .clone()
                .oneshot(request(token))
                .await
                .unwrap()
                .status()
        };
        eventually(name, async || status(&warm[0]).await == 200).await;
        assert_eq!(status(&forged).await, 401, "{name} checks signatures");
    }
    routers.extend([
        (BARE, bare()),
        (EMPTY, bare().layer(tower::layer::util::Identity::new())),
    ]);

    lap(&mut our_router, warm).await;
    let warm = race(&mut routers, std::iter::repeat_n(warm, 61), |_| {}).await;
    // More tokens than 64 MiB holds.
    lap(&mut our_router, &tokens::signed(realm, 1000..31_000)).await;
    let cold = race(
        &mut routers,
        tokens::signed(realm, 31_000..61_500).chunks(500),
        |_| {},
    )
    .await;

    let fastest_peer = |costs: &BTreeMap<_, Cost>| {
        PEERS
            .iter()
            .map(|peer| costs[peer].nanoseconds)
            .fold(f64::MAX, f64::min)
    };
    print("warm: 1,000 tokens in turn", &warm);
    println!(
        "  => {:.1} times as fast as the fastest peer",
        fastest_peer(&warm) / warm[OURS].nanoseconds
    );
    println!(
        "  => {:.1} allocations over the bare router",
        warm[OURS].allocations - warm[BARE].allocations
    );
    print("cold: each token once, against a full cache", &cold);
    println!(
        "  => {:.2} of the fastest peer's time",
        cold[OURS].nanoseconds / fastest_peer(&cold)
    );

    let panels =
        [("A token seen before", warm), ("A token never seen", cold)].map(|(title, costs)| {
            let mut bars: Vec<_> = costs
                .into_iter()
                .map(|(name, cost)| (name, cost.nanoseconds / 1000.0))
                .collect();
            bars.sort_by(|a, b| a.1.total_cmp(&b.1));
            chart::Panel { title, bars }
        });
    std::fs::write(
        concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/performance.svg"),
        chart::svg(&panels, OURS),
    )
    .unwrap();
}

async fn extras(realm: &FakeRealm, warm: &[HeaderValue]) {
    const CHANGING: &str = "list changed before each request";
    let (auth, guard) = (
        our_layer(realm).await,
        RequireLayer::any_role(["admin", "manager"]),
    );
    let changing = revocations(realm);
    let mut routers = [
        (OURS, bare().layer(auth.clone())),
        (
            "with a role guard",
            bare().layer((auth.clone(), guard.clone())),
        ),
        (
            "with it as an axum layer of its own",
            bare().layer(guard).layer(auth),
        ),
        (
            CHANGING,
            bare().layer(AuthLayer::new(
                ours(realm.config().revocations(changing.clone())).await,
            )),
        ),
    ];
    let change_the_list = |name: &str| {
        if name == CHANGING {
            changing.revoke(Revocation::subject(&realm.issuer(), "someone else"));
        }
    };
    let costs = race(
        &mut routers,
        std::iter::repeat_n(warm, 601),
        change_the_list,
    )
    .await;
    print("warm, with more to do", &costs);
    for (name, cost) in costs.iter().filter(|(name, _)| **name != OURS) {
        let (time, more) = (
            cost.nanoseconds / costs[OURS].nanoseconds,
            cost.allocations - costs[OURS].allocations,
        );
        println!("  => {name}: {time:.2} of the time, {more:+.1} allocations");
    }
}

/// All threads share one router, as a server's do, and each has all the tokens.
async fn threads(realm: &FakeRealm, warm: &[HeaderValue]) {
    let run = |router: &Router, threads: usize| {
        let start = Barrier::new(threads);
        let work = |number: usize| {
            let mut own = warm.to_vec();
            own.rotate_left(number * warm.len() / 2);
            let (mut router, runtime) = (
                router.clone().with_state(()),
                tokio::runtime::Builder::new_current_thread()
                    .build()
                    .unwrap(),
            );
            start.wait();
            median(
                (0..51)
                    .map(|_| runtime.block_on(lap(&mut router, &own)))
                    .collect(),
            )
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads)
                .map(|number| scope.spawn(move || work(number)))
                .collect();
            workers
                .into_iter()
                .map(|worker| worker.join().unwrap())
                .collect::<Vec<_>>()
        })
    };
    println!("\nwarm, per thread");
    for (name, router) in [(BARE, bare()), (OURS, bare().layer(our_layer(realm).await))] {
        let (one, two): (Vec<_>, Vec<_>) =
            (0..31).map(|_| (run(&router, 1), run(&router, 2))).unzip();
        let (one, two) = (
            median(one.concat()).nanoseconds,
            median(two.concat()).nanoseconds,
        );
        println!(
            "  {name:32} {one:5.0} ns on one, {two:5.0} ns on two => {:.2}",
            two / one
        );
    }
}

async fn memory() {
    let realm = FakeRealm::start().await;
    // A million RSA signatures would take minutes, and the cache keeps no signature.
    realm.rotate_key(Algorithm::Ed25519);
    let mut router = bare().layer(our_layer(&realm).await);
    let before = allocator::live_bytes();
    println!("\nheap, with the default bound of 64 MiB");
    for thousands in 1..=1000 {
        lap(
            &mut router,
            &tokens::signed(&realm, (thousands - 1) * 1000..thousands * 1000),
        )
        .await;
        if [10, 50, 100, 250, 500, 1000].contains(&thousands) {
            println!(
                "  after {thousands:4},000 tokens: {:5.1} MiB",
                (allocator::live_bytes() - before) / MIB
            );
        }
    }
}
