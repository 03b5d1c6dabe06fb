//! Revocation follows tenants' realms, on every replica and within a budget of calls.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tower_keycloak::admin::AdminClient;
use tower_keycloak::health::{HealthState, PartState};
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{Cause, Config, Keycloak as Setup, KeycloakBuilder, Provider, Validation};
use tower_keycloak_testkit::{FakeRealm, Outage};
use tower_keycloak_tests::mock_tenants::{MockTenants, tenant_health};
use tower_keycloak_tests::{
    Keycloak, Logs, PATIENCE, Realm, TestDatabase, claims_of, eventually, give_rights,
    on_every_keycloak, settle,
};

use crate::tenants::verify;

on_every_keycloak!(
    a_client_of_master_reads_the_realms_that_it_made,
    each_tenants_own_client_reads_its_realm,
);

fn saving_events(realm: &mut Value) {
    (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
    give_rights(realm, "api", &["view-events", "view-users"]);
}

fn with_tenants(own: &FakeRealm) -> KeycloakBuilder {
    let builder = Setup::builder(own.config().timeout(PATIENCE));
    builder.revocation().tenants(|_, _| true)
}

fn insert(replicas: &[Setup], id: &str, config: &Config) {
    for replica in replicas {
        let tenants = replica.tenants().unwrap();
        tenants.insert(id, config.clone()).unwrap();
    }
}

async fn all_pass(replicas: &[Setup], token: &str) {
    for replica in replicas {
        verify(replica.tenants().unwrap(), token).await.unwrap();
    }
}

async fn all_come_to_refuse(replicas: &[Setup], token: &str) {
    for replica in replicas {
        eventually("the token is refused", async || {
            let outcome = verify(replica.tenants().unwrap(), token).await;
            matches!(outcome, Err(Cause::Revoked | Cause::Inactive))
        })
        .await;
    }
}

async fn all_come_to_work(replicas: &[Setup]) {
    eventually("every tenant is followed", async || {
        (replicas.iter()).all(|replica| tenant_health(replica).0 == PartState::Working)
    })
    .await;
}

async fn a_logout_counts(replicas: &[Setup], realm: &Realm) {
    let tokens = realm.login("spa", "alice").await;
    all_pass(replicas, &tokens.access_token).await;
    realm.logout("spa", &tokens).await;
    all_come_to_refuse(replicas, &tokens.access_token).await;
}

async fn disable_user_of(realm: &Realm, token: &str) {
    let user = format!("/users/{}", claims_of(token)["sub"].as_str().unwrap());
    let disabled = json!({"enabled": false});
    realm.admin("PUT", &user, Some(disabled)).await.expect(204);
}

/// Each tenant comes while the replicas run, and has a logout from before that.
async fn access_ends_on_three_replicas(
    keycloak: &Keycloak,
    tenants: &[(Realm, Config)],
    configure: impl Fn(KeycloakBuilder) -> KeycloakBuilder,
) {
    let (own, database) = tokio::join!(FakeRealm::start(), TestDatabase::beside(keycloak));
    let replica = |()| configure(with_tenants(&own)).store(database.connect());
    let replicas = [(); 3].map(replica).map(|builder| builder.build().unwrap());
    for (realm, config) in tenants {
        let (earlier, bystander) =
            tokio::join!(realm.login("spa", "bob"), realm.login("spa", "bob"));
        realm.logout("spa", &earlier).await;
        insert(&replicas, &realm.name, config);
        all_come_to_refuse(&replicas, &earlier.access_token).await;

        a_logout_counts(&replicas, realm).await;
        let of_carol = realm.login("spa", "carol").await.access_token;
        all_pass(&replicas, &of_carol).await;
        disable_user_of(realm, &of_carol).await;
        all_come_to_refuse(&replicas, &of_carol).await;
        all_pass(&replicas, &bystander.access_token).await;
    }
    all_come_to_work(&replicas).await;
}

async fn a_client_of_master_reads_the_realms_that_it_made(keycloak: Keycloak) {
    let master = keycloak.provisioner_config().await;
    let (admin, mut tenants) = (AdminClient::new(&master).unwrap(), Vec::new());
    for _ in 0..2 {
        let realm = keycloak.unmade_realm();
        let mut file: Value = serde_json::from_str(include_str!("../realm.json")).unwrap();
        file["realm"] = json!(realm.name);
        file["passwordPolicy"] = json!("hashAlgorithm(pbkdf2-sha256) and hashIterations(1)");
        saving_events(&mut file);
        admin.realms().import(&file.to_string()).await.unwrap();
        let config = master.for_realm(&realm.name).unwrap().audience(["api"]);
        tenants.push((realm, config));
    }
    let configure = |builder: KeycloakBuilder| builder.tenant_event_client(master.clone());
    access_ends_on_three_replicas(&keycloak, &tenants, configure).await;
}

async fn each_tenants_own_client_reads_its_realm(keycloak: Keycloak) {
    let mut tenants = Vec::new();
    for _ in 0..2 {
        let realm = keycloak.realm_with(saving_events).await;
        let config = realm.config("api");
        tenants.push((realm, config));
    }
    access_ends_on_three_replicas(&keycloak, &tenants, |builder| builder).await;
}

#[tokio::test]
async fn a_broken_realm_shows_in_health_and_holds_up_no_other() {
    let (world, elsewhere) = tokio::join!(MockTenants::start(0), Keycloak::mock());
    let good = world.keycloak.realm_with(saving_events).await;
    let silent = world.keycloak.realm().await;
    let without_right = elsewhere.realm().await;
    let hanging = FakeRealm::start().await;
    hanging.keycloak().set_outage(Some(Outage::Hang));
    let (logs, replicas) = (Logs::capture(), [world.replica(50, None)]);

    // More of them than any pool of workers would hold.
    for number in 0..40 {
        let config = hanging.config().for_realm(&format!("r{number}")).unwrap();
        let config = config.client_id("api").client_secret("secret");
        insert(
            &replicas,
            &format!("hanging-{number}"),
            &config.timeout(PATIENCE),
        );
    }
    // The client of `master` would find a realm of this name on its own server.
    let namesake = Config::new(format!("{}/realms/{}", elsewhere.url, good.name));
    let broken = [
        (
            "no-client",
            namesake.audience(["api"]),
            "no client can read its events",
        ),
        ("no-right", without_right.config("api"), "`view-events`"),
        (
            "no-events",
            world.config(&silent.name),
            "saves no user or admin events",
        ),
        ("no-realm", world.config("gone"), "Realm does not exist"),
    ];
    for (id, config, _) in &broken {
        insert(&replicas, id, config);
    }
    insert(&replicas, "good", &world.config(&good.name));
    a_logout_counts(&replicas, &good).await;

    eventually("all four show", async || {
        tenant_health(&replicas[0]).1.starts_with("4 of 45 tenants")
    })
    .await;
    let (state, cause) = tenant_health(&replicas[0]);
    assert_eq!(state, PartState::Failing);
    assert_eq!(replicas[0].health().state(), HealthState::Degraded);
    for (id, _, words) in broken {
        let line = cause.split(" | ").find(|line| line.contains(id)).unwrap();
        assert!(line.contains(words), "{line}");
        assert!(logs.lines_with(&format!("tenant=\"{id}\""))[0].contains("ERROR"));
    }

    let events = json!({"eventsEnabled": true, "adminEventsEnabled": true});
    silent.admin("PUT", "", Some(events)).await.expect(204);
    replicas[0].tenants().unwrap().remove("no-realm");
    eventually("two are left", async || {
        tenant_health(&replicas[0]).1.starts_with("2 of 44 tenants")
    })
    .await;
}

/// Returns the calls a second until each tenant has had two turns. A slow machine only lowers it.
async fn rate_of_two_rounds(world: &MockTenants, start: Instant, calls_before: usize) -> f64 {
    for round in 1..=2 {
        eventually("each tenant has had its turn", async || {
            world.turns().iter().all(|turns| *turns >= round)
        })
        .await;
    }
    (world.mock.requests_to("") - calls_before) as f64 / start.elapsed().as_secs_f64()
}

#[tokio::test]
async fn every_kind_of_call_keeps_to_the_budget_and_turns_are_fair() {
    let world = MockTenants::start(60).await;
    let busy = world.keycloak.realm_with(saving_events).await;
    let token = busy.login("spa", "carol").await.access_token;
    // Three pages of events, 30 look-ups, and at the very end the one that matters.
    for number in 0..220 {
        let user = json!({"username": format!("user-{number}"), "enabled": true});
        let created = busy.admin("POST", "/users", Some(user)).await.expect(201);
        let (_, id) = created.header("location").rsplit_once('/').unwrap();
        if number < 30 {
            let (user, edit) = (format!("/users/{id}"), json!({"firstName": "Ada"}));
            busy.admin("PUT", &user, Some(edit)).await.expect(204);
        }
    }
    disable_user_of(&busy, &token).await;

    let (start, calls_before) = (Instant::now(), world.mock.requests_to(""));
    let replicas = [world.replica(60, None)];
    insert(&replicas, "busy", &world.config(&busy.name));
    insert(&replicas, "gone", &world.config("gone"));
    let rate = rate_of_two_rounds(&world, start, calls_before).await;
    assert!(rate < 61.0, "{rate} calls a second");
    let turns = world.turns();
    let (fewest, most) = (turns.iter().min().unwrap(), turns.iter().max().unwrap());
    assert!(most - fewest <= 1, "{turns:?}");
    assert_eq!(world.mock.requests_to("/t0/events/config"), 1);
    all_come_to_refuse(&replicas, &token).await;
}

#[tokio::test]
async fn three_replicas_make_the_calls_of_one_and_take_over_from_each_other() {
    let (world, database) = (MockTenants::start(60).await, TestDatabase::sqlite());
    let (start, calls_before) = (Instant::now(), world.mock.requests_to(""));
    let replica = |()| world.replica(40, Some(database.connect().into()));
    let mut replicas = Vec::from([(); 3].map(replica));
    let rate = rate_of_two_rounds(&world, start, calls_before).await;
    // If the machine stalls for longer than the lease lasts, all replicas poll for a moment.
    assert!(rate < 60.0, "{rate} calls a second");
    all_come_to_work(&replicas).await;

    let realm = world.keycloak.realm_with(saving_events).await;
    insert(&replicas, "new", &world.config(&realm.name));
    // The last replica is new, so it cannot have held the lease from the start.
    replicas.push(replica(()));
    insert(&replicas[3..], "new", &world.config(&realm.name));
    a_logout_counts(&replicas, &realm).await;
    replicas.drain(..3);
    a_logout_counts(&replicas, &realm).await;
}

#[tokio::test]
async fn a_tenant_that_the_polling_replica_lacks_is_polled_by_one_that_has_it() {
    let (world, database) = (MockTenants::start(1).await, TestDatabase::sqlite());
    let _first = world.replica(20, Some(database.connect().into()));
    eventually("it polls", async || world.turns()[0] > 0).await;
    let second = [world.replica(20, Some(database.connect().into()))];
    let realm = world.keycloak.realm_with(saving_events).await;
    insert(&second, "new", &world.config(&realm.name));
    a_logout_counts(&second, &realm).await;
}

#[tokio::test]
async fn a_long_wait_for_a_turn_loses_no_event() {
    let world = MockTenants::start(0).await;
    let realm = world.keycloak.realm_with(saving_events).await;
    let tokens = realm.login("spa", "alice").await;
    // At this rate the turns are two seconds apart, so the next one comes after the jump below.
    let replicas = [world.replica(1, None)];
    insert(&replicas, "slow", &world.config(&realm.name));
    let turns = || world.mock.requests_to("/admin-events");
    eventually("it has had a turn", async || turns() > 0).await;
    all_pass(&replicas, &tokens.access_token).await;

    realm.logout("spa", &tokens).await;
    world.mock.clock().advance(Duration::from_secs(240));
    all_come_to_refuse(&replicas, &tokens.access_token).await;
}

#[tokio::test]
async fn only_tenants_that_need_it_are_polled_and_only_while_the_set_up_lives() {
    let (world, logs) = (MockTenants::start(4).await, Logs::capture());
    let replicas = [world.replica(100, None)];
    let with_secret = world.config("t1").client_id("api").client_secret("secret");
    insert(&replicas, "t1", &with_secret.validation(Validation::Hybrid));
    let own_list = world.config("t2").revocations(RevocationList::new());
    insert(&replicas, "t2", &own_list);
    insert(
        &replicas,
        "t3",
        &world.config("t3").provider(Provider::Oidc),
    );
    // These settings hold the background tasks, which must not keep themselves alive through them.
    let from_own = replicas[0].config().for_realm("other").unwrap();
    insert(
        &replicas,
        "other",
        &from_own.client_id("api").client_secret("secret"),
    );
    eventually("one is polled", async || world.turns()[0] >= 2).await;
    assert_eq!(world.turns()[1..], [0, 0, 0]);
    assert_eq!(logs.lines_with("does not follow this tenant").len(), 2);

    drop(replicas);
    settle().await;
    let calls = world.mock.requests_to("");
    tokio::time::sleep(Duration::from_millis(1500)).await;
    assert_eq!(world.mock.requests_to(""), calls);
}

#[tokio::test]
async fn wrong_settings_are_named() {
    let own = FakeRealm::start().await;
    let master = own
        .config()
        .for_realm("master")
        .unwrap()
        .client_id("reader");
    let without_tenants = Setup::builder(own.config()).revocation();
    for (builder, words) in [
        (
            with_tenants(&own).tenant_event_budget(0),
            "must be at least 1",
        ),
        (
            with_tenants(&own).tenant_event_client(own.config()),
            "the realm `master`",
        ),
        (
            with_tenants(&own).tenant_event_client(master),
            "no client secret",
        ),
        (without_tenants.tenant_event_budget(5), "needs both"),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(
            error.contains("tenant_event_") && error.contains(words),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_replica_whose_secret_is_refused_hands_the_tenants_over() {
    let (mut world, database) = (MockTenants::start(8).await, TestDatabase::sqlite());
    let current = world.master.clone();
    world.master = current.clone().client_secret("the one before");
    let stale = world.replica(20, Some(database.connect().into()));
    let is_failing = async || tenant_health(&stale).0 == PartState::Failing;
    eventually("the first replica has tried", is_failing).await;

    world.master = current;
    let _fresh = world.replica(20, Some(database.connect().into()));
    // The first replica backs off between its tries, so this takes longer than most waits.
    let deadline = Instant::now() + 2 * PATIENCE;
    while world.turns().contains(&0) {
        assert!(Instant::now() < deadline, "the second replica never polled");
        settle().await;
    }
}
