//! Failovers, clusters and Sentinel.

use std::time::Duration;

use tower_keycloak::Redis;
use tower_keycloak::login::SessionStore;
use tower_keycloak::revocation::Revocation;
use tower_keycloak_core::internal::{Certainty, Loss, SourceView};
use tower_keycloak_testkit::FakeRealm;
use tower_keycloak_tests::{
    Flavour, RedisServer, Relay, eventually, free_port, redis_url, settle, unique,
};

use super::{HOUR, Replica, Servers, conformance};

macro_rules! on_redis_and_valkey {
    ($($test:ident),+ $(,)?) => { $(
        mod $test {
            #[tokio::test]
            #[ignore = "needs Redis: run scripts/test"]
            async fn redis() {
                super::$test(super::Flavour::Redis).await;
            }

            #[tokio::test]
            #[ignore = "needs Valkey: run scripts/test"]
            async fn valkey() {
                super::$test(super::Flavour::Valkey).await;
            }
        }
    )+ };
}

on_redis_and_valkey!(
    a_demoted_primary_is_left,
    silent_connections_are_replaced,
    evicted_revocations_are_written_again,
    a_revocation_right_after_a_flush_does_not_hide_it,
    the_latest_record_written_again_does_not_hide_a_flush,
    writes_that_a_failover_lost_are_written_again,
    a_cluster_conforms,
    a_cluster_is_refilled,
    a_cluster_fails_over,
    sentinel_leads_to_the_new_primary,
    sentinels_take_their_own_password_or_the_primarys,
);

const REVOCATIONS: &str = "tower-keycloak:v1:revocations";

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn a_record_that_released_replicas_would_misread_has_a_key_of_its_own() {
    let (realm, server) = (FakeRealm::start().await, RedisServer::start().await);
    let start = async || Replica::start(&realm, Redis::new(&server.url()).unwrap()).await;
    let (writer, early) = (start().await, start().await);
    let edit = Revocation::subject(&realm.issuer(), "edited");
    (writer.list).revoke(edit.with_certainty(Certainty::MayHaveChanged(Loss::Anything)));
    writer.log_out("ended");
    let has_both = async |replica: &Replica| SourceView(replica.list.clone()).records().len() == 2;
    eventually("both arrive", async || has_both(&early).await).await;
    assert!(has_both(&start().await).await);
    for (key, id) in [
        (REVOCATIONS, "ended"),
        ("tower-keycloak:v2:revocations", "edited"),
    ] {
        let stored = server.command(&["ZRANGE", key, "0", "-1"]);
        assert!(
            stored.lines().count() == 1 && stored.contains(id),
            "{key}: {stored}"
        );
    }
}

/// With the default timeout, which these tests wait for.
fn hasty(url: &str) -> Redis {
    Redis::new(url).unwrap().timeout(Duration::from_secs(2))
}

async fn a_demoted_primary_is_left(flavour: Flavour) {
    let (realm, old) = (
        FakeRealm::start().await,
        RedisServer::start_with(flavour, "").await,
    );
    let (new, relay) = (old.replica().await, Relay::to(old.port).await);
    let connect = || Redis::new(&redis_url("redis", &[relay.port], "")).unwrap();
    let (sessions, listener) = (connect(), Replica::start(&realm, connect()).await);
    assert!(sessions.swap("before", None, b"", HOUR).await.unwrap());

    new.ok("REPLICAOF NO ONE");
    relay.switch_to(new.port);
    // It follows nobody, so it passes on no announcements either.
    old.ok(&format!("REPLICAOF 127.0.0.1 {}", free_port()));

    assert!(sessions.swap("after", None, b"", HOUR).await.unwrap());
    assert_eq!(new.command(&["EXISTS", "tower-keycloak:after"]), "1");
    let speaker = Replica::start(&realm, connect()).await;
    speaker.log_out("after");
    listener.learns_of("after").await;
}

async fn silent_connections_are_replaced(flavour: Flavour) {
    let (realm, server) = (
        FakeRealm::start().await,
        RedisServer::start_with(flavour, "").await,
    );
    let relay = Relay::to(server.port).await;
    let connect = || hasty(&redis_url("redis", &[relay.port], ""));
    let (one, two) = (
        Replica::start(&realm, connect()).await,
        Replica::start(&realm, connect()).await,
    );
    let sessions = connect();
    let answers = async || sessions.get("key").await.is_ok();
    eventually("it is connected", &answers).await;

    relay.silence_open_connections();
    one.log_out("meanwhile");
    eventually("it is connected again", &answers).await;
    one.recovers().await;
    two.learns_of("meanwhile").await;
}

async fn evicted_revocations_are_written_again(flavour: Flavour) {
    let realm = FakeRealm::start().await;
    let server = RedisServer::start_with(flavour, "maxmemory-policy allkeys-lru").await;
    let replica = Replica::start(&realm, Redis::new(&server.url()).unwrap()).await;
    let holds_it = async || server.command(&["ZCARD", REVOCATIONS]) == "1";
    replica.log_out("session");
    for _ in 0..2 {
        eventually("Redis holds it", &holds_it).await;
        server.ok("CONFIG SET maxmemory 1");
        eventually("it is evicted", async || !holds_it().await).await;
        assert_eq!(replica.store.check().await.unwrap_err().status(), 503);
        server.ok("CONFIG SET maxmemory 0");
    }
    eventually("Redis holds it again", &holds_it).await;
}

async fn a_revocation_right_after_a_flush_does_not_hide_it(flavour: Flavour) {
    let realm = FakeRealm::start().await;
    let server = RedisServer::start_with(flavour, "").await;
    let start = async || Replica::start(&realm, Redis::new(&server.url()).unwrap()).await;
    let first = start().await;
    first.log_out("before");
    first.list.flush().await.unwrap();
    drop(first);

    // It has read that revocation, and has heard none announced.
    let second = start().await;
    server.ok("FLUSHALL");
    let lasting = Revocation::session(&realm.issuer(), "after").lasting(HOUR * 24);
    second.list.revoke(lasting);
    start().await.learns_of("before").await;
}

/// A new replica does that when it reads Keycloak's past events.
async fn the_latest_record_written_again_does_not_hide_a_flush(flavour: Flavour) {
    let realm = FakeRealm::start().await;
    let server = RedisServer::start_with(flavour, "").await;
    let replica = Replica::start(&realm, Redis::new(&server.url()).unwrap()).await;
    replica.log_out("earlier");
    let latest = Revocation::session(&realm.issuer(), "latest").lasting(HOUR * 24);
    replica.list.revoke(latest);
    replica.list.flush().await.unwrap();
    // After a few more checks, it watches only the latest record.
    let checks = || server.command(&["INFO", "commandstats"]);
    for _ in 0..4 {
        let before = checks();
        let zscores = |stats: &str| {
            stats
                .lines()
                .find(|line| line.contains("zscore"))
                .map(String::from)
        };
        eventually("it has checked", async || {
            zscores(&checks()) != zscores(&before)
        })
        .await;
    }

    let lose_the_earlier = "local latest = redis.call('ZRANGE', KEYS[1], -1, -1)[1] \
        redis.call('ZREMRANGEBYRANK', KEYS[1], 0, -2) \
        return redis.call('PUBLISH', KEYS[1], latest)";
    assert_eq!(
        server.command(&["EVAL", lose_the_earlier, "1", REVOCATIONS]),
        "1"
    );
    let holds_both = async || server.command(&["ZCARD", REVOCATIONS]) == "2";
    eventually("Redis holds both again", holds_both).await;
}

async fn writes_that_a_failover_lost_are_written_again(flavour: Flavour) {
    let (realm, old) = (
        FakeRealm::start().await,
        RedisServer::start_with(flavour, "").await,
    );
    let (new, relay) = (old.replica().await, Relay::to(old.port).await);
    let url = redis_url("redis", &[relay.port], "");
    let replica = Replica::start(&realm, Redis::new(&url).unwrap()).await;
    let holds = async |server: &RedisServer, count: &str| {
        eventually(count, async || {
            server.command(&["ZCARD", REVOCATIONS]) == count
        })
        .await;
    };
    let lasting = Revocation::session(&realm.issuer(), "kept").lasting(HOUR * 24);
    replica.list.revoke(lasting);
    holds(&new, "1").await;
    new.ok("REPLICAOF NO ONE");
    replica.log_out("lost");
    holds(&old, "2").await;

    // The old primary follows the new one, so the subscription stays alive.
    relay.switch_to(new.port);
    old.ok(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    old.await_info("master_link_status:up").await;
    holds(&new, "2").await;
}

async fn a_cluster_conforms(flavour: Flavour) {
    conformance::conforms(Servers::Cluster(RedisServer::cluster(flavour).await)).await;
}

async fn a_cluster_is_refilled(flavour: Flavour) {
    let servers = Servers::Cluster(RedisServer::cluster(flavour).await);
    conformance::revocations_reach_every_replica_and_survive_a_flush(servers).await;
}

async fn a_cluster_fails_over(flavour: Flavour) {
    let (realm, mut nodes) = (
        FakeRealm::start().await,
        RedisServer::cluster(flavour).await,
    );
    let url = redis_url("redis+cluster", &[nodes[0].port, nodes[1].port], "");
    let (patient, one_node) = (
        Redis::new(&url).unwrap(),
        Redis::new(&nodes[0].url()).unwrap(),
    );
    let keys: Vec<_> = (0..20).map(|number| format!("key {number}")).collect();
    let mut problems = String::new();
    for key in &keys {
        assert!(patient.swap(key, None, b"", HOUR).await.unwrap());
        problems.extend(one_node.get(key).await.err().map(|error| error.to_string()));
    }
    assert!(problems.contains("redis+cluster://"), "{problems}");
    let sizes = nodes[..3].iter().map(|node| node.command(&["DBSIZE"]));
    assert!(sizes.clone().all(|size| size != "0"));
    eventually("the replica has the keys", async || {
        nodes[3].command(&["DBSIZE"]) == nodes[0].command(&["DBSIZE"])
    })
    .await;
    let (one, two) = (
        Replica::start(&realm, hasty(&url)).await,
        Replica::start(&realm, hasty(&url)).await,
    );

    // A node that hangs is harder than one that is gone.
    nodes[0].set_frozen(true);
    nodes[3].ok("CLUSTER FAILOVER TAKEOVER");
    one.log_out("meanwhile");
    let late = hasty(&url);
    for (key, store) in keys
        .iter()
        .flat_map(|key| [(key, &one.store as &dyn SessionStore), (key, &late)])
    {
        eventually(key, async || matches!(store.get(key).await, Ok(Some(_)))).await;
    }
    two.learns_of("meanwhile").await;
    nodes[0].kill();
    two.log_out("afterwards");
    one.learns_of("afterwards").await;
}

async fn sentinel_of(primary: &RedisServer, flavour: Flavour, more: &str) -> RedisServer {
    let settings = format!("sentinel monitor main 127.0.0.1 {} 1\n{more}", primary.port);
    RedisServer::start_with(flavour, &settings).await
}

async fn sentinel_leads_to_the_new_primary(flavour: Flavour) {
    let (realm, old) = (
        FakeRealm::start().await,
        RedisServer::start_with(flavour, "").await,
    );
    let new = old.replica().await;
    let (frozen, sentinel) = (
        sentinel_of(&old, flavour, "").await,
        sentinel_of(&old, flavour, "").await,
    );
    frozen.set_frozen(true);
    // No stall suspends it, and it never gets round to demoting the old primary.
    sentinel.ok(
        "SENTINEL DEBUG tilt-trigger 600000 tilt-period 1 publish-period 600000 info-period 200",
    );
    let url = |name| {
        redis_url(
            "redis+sentinel",
            &[free_port(), frozen.port, sentinel.port],
            name,
        )
    };
    let (one, two) = (
        Replica::start(&realm, Redis::new(&url("/main")).unwrap()).await,
        Replica::start(&realm, Redis::new(&url("/main")).unwrap()).await,
    );
    assert!(one.can_write().await);

    // Sentinel gives up if what it knows of the replica is a moment too old.
    eventually("the replica is promoted", async || {
        let state = sentinel.command(&["SENTINEL", "MASTER", "main"]);
        if state.contains(&format!("port\n{}\n", old.port)) && !state.contains("in_progress") {
            sentinel.command(&["SENTINEL", "FAILOVER", "main"]);
        }
        new.command(&["ROLE"]).starts_with("master")
    })
    .await;
    one.log_out("meanwhile");
    eventually("the new primary has it", async || {
        new.command(&["ZCARD", REVOCATIONS]) == "1"
    })
    .await;
    eventually("writes go to the new primary", async || {
        let key = unique("key");
        one.store.swap(&key, None, b"", HOUR).await.unwrap();
        new.command(&["EXISTS", &format!("tower-keycloak:{key}")]) == "1"
    })
    .await;
    drop(old);
    one.log_out("afterwards");
    two.learns_of("afterwards").await;

    let unknown = Redis::new(&redis_url("redis+sentinel", &[sentinel.port], "/other")).unwrap();
    let problem = unknown.get("key").await.unwrap_err().to_string();
    assert!(problem.contains(r#"no primary named "other""#), "{problem}");

    drop((frozen, sentinel));
    for _ in 0..5 {
        settle().await;
        assert!(
            one.can_write().await,
            "the primary serves without its sentinels"
        );
    }
}

async fn sentinels_take_their_own_password_or_the_primarys(flavour: Flavour) {
    let primary = RedisServer::start_with(flavour, "requirepass data").await;
    for (setting, parameter, works) in [
        ("", "", true),
        ("requirepass data", "", true),
        ("requirepass own", "&sentinel_password=own", true),
        ("requirepass own", "", false),
    ] {
        let sentinel = sentinel_of(&primary, flavour, setting).await;
        let url = redis_url("redis+sentinel", &[sentinel.port], "/main/2") + parameter;
        let redis = Redis::new(&url.replace("://", "://:data@")).unwrap();
        let outcome = redis.get("key").await;
        assert_eq!(outcome.is_ok(), works, "{setting}: {outcome:?}");
        assert!(!format!("{redis:?}").contains("data"));
    }
}
