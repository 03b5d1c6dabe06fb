//! Checking tokens again: its budget, its faults, the clocks, and what is stored of it.

mod answers;
mod budget;
mod clocks;
mod list;

use std::time::Duration;

use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak_core::internal::{Certainty, Loss};
use tower_keycloak_testkit::FakeRealm;

const SECOND: Duration = Duration::from_secs(1);

/// What the poller adds for an edit that may be harmless.
fn edit(realm: &FakeRealm, list: &RevocationList) {
    // Each event has a millisecond of its own.
    realm.keycloak().clock().advance(Duration::from_millis(1));
    let unknown = Certainty::MayHaveChanged(Loss::Anything);
    list.revoke(Revocation::realm(&realm.issuer()).with_certainty(unknown));
}

fn calls(realm: &FakeRealm) -> usize {
    realm.keycloak().requests_to("/introspect")
}
