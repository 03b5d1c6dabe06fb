//! One replica does a job for all.

use tower_keycloak_core::internal::store::Lease;
use tower_keycloak_tests::eventually;

use super::{Servers, on_every_store};

on_every_store!(one_replica_works_and_another_takes_over);

/// Waits until one of them works and the others rest, and takes that one out.
async fn take_holder(leases: &mut Vec<Lease>) -> Lease {
    let mut working = Vec::new();
    eventually("exactly one works", async || {
        working = (0..leases.len())
            .filter(|at| leases[*at].should_work())
            .collect();
        working.len() == 1
    })
    .await;
    leases.remove(working[0])
}

async fn one_replica_works_and_another_takes_over(servers: Servers) {
    let mut leases = Vec::from([(); 3].map(|()| Lease::spawn(&servers.connect(), "job")));
    assert!(
        leases.iter().all(Lease::should_work),
        "until they know better"
    );
    drop(take_holder(&mut leases).await);

    let unable = take_holder(&mut leases).await;
    unable.set_able(false);
    eventually("it hands over", async || {
        !unable.should_work() && leases[0].should_work()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn every_replica_works_while_the_store_is_unreachable() {
    let servers = Servers::redis().await;
    let Servers::Redis(server) = &servers else {
        unreachable!()
    };
    let leases = [(); 2].map(|()| Lease::spawn(&servers.connect(), "job"));
    let working = || leases.iter().filter(|lease| lease.should_work()).count();
    eventually("one works", async || working() == 1).await;
    server.set_frozen(true);
    eventually("both work", async || working() == 2).await;
    server.set_frozen(false);
    eventually("one works again", async || working() == 1).await;
}
