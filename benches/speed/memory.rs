//! The heap that the token cache holds, as ever more tokens arrive.

use tower_keycloak::Algorithm;
use tower_keycloak_testkit::FakeRealm;

use crate::contestants::{bare, our_layer};
use crate::race::lap;
use crate::{allocator, table, tokens};

const MIB: f64 = 1024.0 * 1024.0;

pub async fn run() {
    let realm = FakeRealm::start().await;
    // This many RSA signatures would take minutes to make.
    realm.rotate_key(Algorithm::Ed25519);
    let mut router = bare().layer(our_layer(&realm).await);
    let before = allocator::live_bytes();
    table::start(
        "Memory, with the default bound of 64 MiB",
        "Distinct tokens | Heap",
    );
    for thousands in 1..=200 {
        let tokens = tokens::signed(&realm, (thousands - 1) * 1000..thousands * 1000);
        lap(&mut router, &tokens).await;
        drop(tokens);
        if [10, 50, 100, 200].contains(&thousands) {
            let heap = (allocator::live_bytes() - before) / MIB;
            println!("| {thousands},000 | {heap:.1} MiB |");
        }
    }
}
