//! The rate of a migration from PostgreSQL, beside that of bare create-user calls.

use std::time::Instant;

use futures_util::{StreamExt, stream};
use serde_json::json;
use tower_keycloak::accounts::{Accounts, SqlUserStore, UserStore, Written};
use tower_keycloak::admin::{AdminClient, FeatureRoles};
use tower_keycloak_tests::{
    Call, Keycloak, Realm, TestDatabase, give_rights, legacy_account, unique,
};

const USERS: usize = 500;
const ROUNDS: usize = 5;
const CONNECTIONS: usize = 4;

async fn bare(realm: &Realm) -> f64 {
    let (token, start) = (realm.service_token("api").await, Instant::now());
    let create = async |_| {
        let email = unique("user") + "@x.test";
        let user = json!({"username": email, "email": email, "firstName": "Ada", "lastName": "King", "enabled": true});
        let url = format!("{}/admin/realms/{}/users", realm.keycloak.url, realm.name);
        Call::post(url)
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

async fn migration(realm: &Realm, default_roles: &[&str]) -> f64 {
    let (config, database) = (realm.config("api"), TestDatabase::postgres().await);
    let store = SqlUserStore::open(&database.connect()).await.unwrap();
    for _ in 0..USERS {
        assert_eq!(
            store
                .insert(&legacy_account(&(unique("user") + "@x.test")))
                .await
                .unwrap(),
            Written::Done
        );
    }
    let roles = FeatureRoles::new(AdminClient::new(&config).unwrap(), "api")
        .defaults(default_roles.iter().copied());
    let accounts = Accounts::builder(&config, store)
        .feature_roles(roles)
        .build()
        .unwrap();
    let start = Instant::now();
    let report = accounts
        .migration()
        .concurrency(CONNECTIONS)
        .run(|_, _| {})
        .await
        .unwrap();
    assert_eq!(report.done, USERS as u64);
    USERS as f64 / start.elapsed().as_secs_f64()
}

pub async fn run(keycloak: &Keycloak) {
    let realm = keycloak
        .realm_with(|realm| give_rights(realm, "api", &["manage-users", "view-clients"]))
        .await;
    let mut rates = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        rates[0].push(bare(&realm).await);
        rates[1].push(migration(&realm, &[]).await);
        rates[2].push(migration(&realm, &["editor"]).await);
    }
    let medians = rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    });
    println!(
        "\nusers a second on {CONNECTIONS} connections; the median of {ROUNDS} rounds of {USERS}"
    );
    for (name, rate) in [
        "bare create-user calls",
        "migration",
        "migration with feature roles",
    ]
    .into_iter()
    .zip(medians)
    {
        println!("  {name:30} {rate:5.0} ({:.2} of bare)", rate / medians[0]);
    }
}
