//! What a token's claims change in its row.

use std::time::SystemTime;

use tower_keycloak::accounts::{Direction, Field, FieldMap};
use tower_keycloak_testkit::Token;

use super::faults::{Faults, FaultyStore};
use super::proxy::Proxy;
use super::*;

fn ada(seconds_ago: u64) -> Token {
    Token::user("ada")
        .claim("email", "ada@x.test")
        .claim("given_name", "Ada")
        .claim("family_name", "King")
        .age(Duration::from_secs(seconds_ago))
}

/// Its clock is behind, so that each token is newer than any write.
fn builder(world: &World, store: impl UserStore) -> AccountsBuilder {
    let an_hour_ago = || SystemTime::now() - Duration::from_secs(3600);
    Accounts::builder(&world.realm.config("api").clock(an_hour_ago), store)
}

async fn resolve(accounts: &Accounts, token: Token) -> Account {
    accounts.resolve(&token.principal()).await.unwrap()
}

#[tokio::test]
async fn each_claim_of_a_newer_token_counts_unless_we_have_changed_the_field() {
    let world = World::new(&Keycloak::mock().await).await;
    let accounts = builder(&world, world.store.clone()).build().unwrap();
    let id = resolve(&accounts, ada(290)).await.id;
    let grace = |seconds_ago| ada(seconds_ago).claim("given_name", "Grace");
    for token in [grace(200), ada(290)] {
        let row = resolve(&accounts, token).await;
        assert_eq!(row.field("first_name"), Some("Grace"));
    }
    let unverified = |seconds_ago| grace(seconds_ago).claim("email_verified", false);
    assert!(!resolve(&accounts, unverified(150)).await.email_verified);
    let renamed = unverified(100).claim("preferred_username", "grace");
    assert_eq!(resolve(&accounts, renamed).await.username.unwrap(), "grace");

    let ours = accounts.update_profile(id, [("last_name", "Ours")], Writer::User);
    ours.await.unwrap();
    let row = resolve(&accounts, grace(0).claim("family_name", "Theirs")).await;
    assert_eq!(row.field("last_name"), Some("Ours"));
}

#[tokio::test]
async fn no_claim_sets_a_field_that_is_ours_or_an_admins() {
    let world = World::new(&Keycloak::mock().await).await;
    let fields = FieldMap::basic()
        .with(Field::new("first_name").admins_only())
        .with(Field::new("last_name").direction(Direction::ToKeycloak));
    let accounts = builder(&world, world.store.clone()).fields(fields);
    let row = resolve(&accounts.build().unwrap(), ada(0)).await;
    let names = ["email", "first_name", "last_name"];
    assert_eq!(
        names.map(|name| row.field(name)),
        [Some("ada@x.test"), None, None]
    );
}

#[tokio::test]
async fn only_an_address_that_is_taken_is_left_out_of_the_news() {
    let (world, faults) = (World::new(&Keycloak::mock().await).await, Faults::default());
    let store = FaultyStore(world.store.clone(), faults.clone());
    let accounts = builder(&world, store).cache_lifetime(Duration::from_secs(600));
    let accounts = accounts.build().unwrap();
    world.add_legacy("taken@x.test", |_| {}).await;
    resolve(&accounts, ada(290)).await;
    // A new token with no news needs no query.
    faults.crash_at(0);
    resolve(&accounts, ada(250)).await;
    faults.heal();

    let moved =
        |seconds_ago, email| (ada(seconds_ago).claim("email", email)).claim("given_name", "Grace");
    for seconds_ago in [200, 150] {
        let row = resolve(&accounts, moved(seconds_ago, "taken@x.test")).await;
        assert_eq!(
            (row.field("email"), row.field("first_name")),
            (Some("ada@x.test"), Some("Grace"))
        );
    }
    faults.arm(0, false);
    let user = moved(100, "free@x.test").principal();
    assert_eq!(accounts.resolve(&user).await.unwrap_err().status(), 503);
}

#[tokio::test]
async fn a_service_account_gets_no_roles_and_only_a_new_address_needs_a_sync() {
    let world = World::new(&Keycloak::mock().await).await;
    let (proxy, config) = Proxy::before(&world).await;
    let accounts = World::builder_on(&config, world.store.clone());
    let accounts = accounts.build().unwrap();
    let ours = |seconds_ago| (ada(seconds_ago).claim("iss", &world.realm.issuer)).without("sid");
    assert!(!resolve(&accounts, ours(200)).await.needs_sync);
    assert_eq!(proxy.calls(("GET", "/users/ada")), 0);

    let renamed = ours(100).claim("given_name", "Grace");
    assert!(!resolve(&accounts, renamed).await.needs_sync);
    let moved = ours(0).claim("email", "new@x.test");
    assert!(resolve(&accounts, moved).await.needs_sync);
}
