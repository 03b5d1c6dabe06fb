//! The rate of a migration from PostgreSQL, beside that of bare create-user calls.

use std::time::Instant;

use futures_util::{StreamExt, stream};
use serde_json::json;
use tower_keycloak::accounts::{Accounts, SqlUserStore, UserStore, Written};
use tower_keycloak::admin::{AdminClient, FeatureRoles};
use tower_keycloak_tests::{
    Call, Keycloak, Realm, TestDatabase, give_rights, legacy_account, unique,
};

use crate::table;

const USERS: usize = if cfg!(debug_assertions) { 50 } else { 500 };
const ROUNDS: usize = 5;
const CONNECTIONS: usize = 4;

#[derive(Clone, Copy)]
enum Work {
    Bare {
        searches: bool,
    },
    Migration {
        verified: bool,
        roles: &'static [&'static str],
    },
}

const WORK: [(&str, Work); 5] = [
    ("Bare create-user calls", Work::Bare { searches: false }),
    (
        "Migration of rows with verified e-mail addresses",
        Work::Migration {
            verified: true,
            roles: &[],
        },
    ),
    (
        "Bare calls that search for the e-mail address first",
        Work::Bare { searches: true },
    ),
    (
        "Migration of unverified rows, which need that search",
        Work::Migration {
            verified: false,
            roles: &[],
        },
    ),
    (
        "The same, with default feature roles, which take a third call",
        Work::Migration {
            verified: false,
            roles: &["editor"],
        },
    ),
];

async fn bare(realm: &Realm, searches: bool) -> f64 {
    let (token, start) = (realm.service_token("api").await, Instant::now());
    let url = format!("{}/admin/realms/{}/users", realm.keycloak.url, realm.name);
    let create = async |_| {
        let email = unique("user") + "@x.test";
        if searches {
            let search = Call::get(format!("{url}?exact=true&email={email}"));
            search.bearer(&token).send().await.expect(200);
        }
        let user = json!({"username": email, "email": email, "firstName": "Ada", "lastName": "King", "enabled": true});
        Call::post(&url)
            .bearer(&token)
            .json(user)
            .send()
            .await
            .expect(201);
    };
    stream::iter(0..USERS)
        .for_each_concurrent(CONNECTIONS, create)
        .await;
    USERS as f64 / start.elapsed().as_secs_f64()
}

async fn migration(realm: &Realm, is_verified: bool, default_roles: &[&str]) -> f64 {
    let (config, database) = (realm.config("api"), TestDatabase::postgres().await);
    let store = SqlUserStore::open(&database.connect()).await.unwrap();
    let insert = async |_| {
        let mut row = legacy_account(&(unique("user") + "@x.test"));
        row.email_verified = is_verified;
        assert_eq!(store.insert(&row).await.unwrap(), Written::Done);
    };
    // Side by side, so that the database's connections are open when the timing starts.
    stream::iter(0..USERS)
        .for_each_concurrent(2 * CONNECTIONS, insert)
        .await;
    let roles = FeatureRoles::new(AdminClient::new(&config).unwrap(), "api")
        .defaults(default_roles.iter().copied());
    let accounts = Accounts::builder(&config, store).feature_roles(roles);
    let migration = accounts
        .build()
        .unwrap()
        .migration()
        .concurrency(CONNECTIONS);
    let start = Instant::now();
    assert_eq!(migration.run(|_, _| {}).await.unwrap().done, USERS as u64);
    USERS as f64 / start.elapsed().as_secs_f64()
}

pub async fn run(keycloak: &Keycloak) {
    let realm = keycloak
        .realm_with(|realm| give_rights(realm, "api", &["manage-users", "view-clients"]))
        .await;
    let mut rates = WORK.map(|_| Vec::new());
    // The first round warms Keycloak up, and does not count.
    for round in 0..=ROUNDS {
        for turn in 0..WORK.len() {
            let row = (turn + round) % WORK.len();
            let rate = match WORK[row].1 {
                Work::Bare { searches } => bare(&realm, searches).await,
                Work::Migration { verified, roles } => migration(&realm, verified, roles).await,
            };
            rates[row].extend((round > 0).then_some(rate));
        }
    }
    let medians = rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    });
    table(
        &format!(
            "Migration, with {CONNECTIONS} calls at once: the median of {ROUNDS} rounds of {USERS}"
        ),
        "Work | Users a second | × bare create-user calls",
    );
    for ((name, _), rate) in WORK.into_iter().zip(medians) {
        println!("| {name} | {rate:.0} | {:.2} |", rate / medians[0]);
    }
}
