//! `Keycloak::layer` checks the caller's account, and an account layer inside it reuses that work.

use std::time::Duration;

use axum::routing::get;
use axum::{Extension, Router};
use tower_keycloak::accounts::{Account, Accounts, SqlUserStore};
use tower_keycloak::{Database, Keycloak};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::Call;

use super::faults::{Faults, FaultyStore};

async fn users() -> SqlUserStore {
    let database = Database::new("sqlite::memory:").unwrap();
    SqlUserStore::open(&database).await.unwrap()
}

/// It caches no account, so each resolution is a query.
async fn uncached(realm: &FakeRealm, faults: &Faults) -> Keycloak {
    let store = FaultyStore(users().await, faults.clone());
    let builder = Keycloak::builder(realm.config());
    let builder = builder.accounts(store, |it, _| Ok(it.cache_lifetime(Duration::ZERO)));
    builder.build().unwrap()
}

fn showing_the_id(accounts: &Accounts) -> Router {
    let id = async |account: Account| axum::Json(account.id.to_string());
    Router::new().route("/", get(id)).layer(accounts.layer())
}

#[tokio::test]
async fn both_layers_together_make_one_query() {
    let (realm, faults) = (FakeRealm::start().await, Faults::default());
    let keycloak = uncached(&realm, &faults).await;
    let app = showing_the_id(keycloak.accounts().unwrap()).layer(keycloak.layer());
    let token = realm.sign(Token::user("alice"));
    Call::get("/").bearer(&token).to(&app).await.expect(200);

    faults.crash_at(0);
    Call::get("/").bearer(&token).to(&app).await.expect(503);
    faults.crash_at(1);
    Call::get("/").bearer(&token).to(&app).await.expect(200);
    assert!(!faults.heal(), "there was a second query");
}

#[tokio::test]
async fn another_principal_or_another_store_is_resolved_anew() {
    let realm = FakeRealm::start().await;
    let keycloak = uncached(&realm, &Faults::default()).await;
    let own = keycloak.accounts().unwrap();
    let other = Accounts::builder(keycloak.config(), users().await)
        .build()
        .unwrap();
    let tokens = ["alice", "bob"].map(|name| realm.sign(Token::user(name)));
    let alice = keycloak.validator().validate(&tokens[0]).await.unwrap();
    let bob = keycloak.validator().validate(&tokens[1]).await.unwrap();

    let as_bob = showing_the_id(own).layer(Extension(bob.clone()));
    for (inner, expected) in [
        (as_bob, own.resolve(&bob).await),
        (showing_the_id(&other), other.resolve(&alice).await),
    ] {
        let app = inner.layer(keycloak.layer());
        let answer = Call::get("/").bearer(&tokens[0]).to(&app).await;
        assert_eq!(answer.json(), expected.unwrap().id.to_string());
    }
}
