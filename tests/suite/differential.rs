//! We must accept no token that jsonwebtoken, set to the same rules, refuses.

use std::cell::Cell;
use std::time::UNIX_EPOCH;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{DecodingKey, Validation};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};
use tower_keycloak::Algorithm;
use tower_keycloak::Validator;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::Call;

#[derive(Debug, Clone)]
enum Change {
    Claim(&'static str, Value),
    Remove(&'static str),
    Header(&'static str, Value),
    Overwrite(Index, u8),
    Insert(Index, u8),
    Cut(Index),
}

fn changes(issuer: &str) -> impl Strategy<Value = Vec<Change>> + use<> {
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    let values = select(vec![
        json!(null),
        json!(true),
        json!(0),
        json!(-1),
        json!(1e19),
        json!(""),
        json!([]),
        json!({}),
        json!(now - 3600),
        json!(now + 3600),
        json!(now as f64 + 3600.5),
        json!((now + 3600).to_string()),
        json!([now + 3600]),
        json!("api"),
        json!("API"),
        json!(["api"]),
        json!(["other", "api"]),
        json!(["api", 1]),
        json!(issuer),
        json!([issuer]),
        json!(format!("{issuer}/")),
        json!("none"),
        json!("HS256"),
        json!("RS256"),
        json!("PS256"),
        json!("Ed25519"),
    ]);
    let claims = select(vec![
        "iss", "sub", "aud", "exp", "nbf", "iat", "azp", "typ", "scope",
    ]);
    let headers = select(vec!["alg", "typ", "kid", "crit"]);
    let bytes = prop_oneof![any::<u8>(), select(b"Aw_-.= ".to_vec())];
    let change = prop_oneof![
        6 => (claims.clone(), values.clone()).prop_map(|(name, value)| Change::Claim(name, value)),
        1 => claims.prop_map(Change::Remove),
        2 => (headers, values).prop_map(|(name, value)| Change::Header(name, value)),
        1 => (any::<Index>(), bytes.clone()).prop_map(|(at, byte)| Change::Overwrite(at, byte)),
        1 => (any::<Index>(), bytes).prop_map(|(at, byte)| Change::Insert(at, byte)),
        1 => any::<Index>().prop_map(Change::Cut),
    ];
    prop::collection::vec(change, 1..3)
}

fn build(realm: &FakeRealm, changes: &[Change]) -> Vec<u8> {
    let token = changes
        .iter()
        .fold(Token::user("alice"), |token, change| match change {
            Change::Claim(name, value) => token.claim(name, value),
            Change::Remove(name) => token.without(name),
            Change::Header(name, value) => token.header(name, value),
            _ => token,
        });
    let mut bytes = realm.sign(token).into_bytes();
    for change in changes {
        let length = bytes.len();
        match change {
            Change::Overwrite(at, byte) => bytes[at.index(length)] = *byte,
            Change::Insert(at, byte) => bytes.insert(at.index(length + 1), *byte),
            Change::Cut(at) => bytes.truncate(at.index(length) + 1),
            _ => {}
        }
    }
    bytes
}

#[tokio::test]
async fn we_accept_nothing_that_jsonwebtoken_refuses() {
    use jsonwebtoken::Algorithm as Theirs;
    let realm = FakeRealm::start().await;
    for (ours, theirs) in [
        (Algorithm::Rs256, Theirs::RS256),
        (Algorithm::Ps384, Theirs::PS384),
        (Algorithm::Es256, Theirs::ES256),
        (Algorithm::Ed25519, Theirs::EdDSA),
    ] {
        realm.rotate_key(ours);
        realm.remove_old_keys();
        let validator = Validator::new(&realm.config().strict_audience(true)).unwrap();
        validator.ready().await;

        let keys = Call::get(format!("{}/protocol/openid-connect/certs", realm.issuer()))
            .send()
            .await
            .json();
        let key =
            DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(keys["keys"][0].clone()).unwrap())
                .unwrap();
        let mut rules = Validation::new(theirs);
        rules.set_issuer(&[realm.issuer()]);
        rules.set_audience(&["api"]);
        rules.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        rules.validate_nbf = true;

        let accepted = Cell::new(0);
        let config = Config {
            cases: 1500,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&changes(&realm.issuer()), |changes| {
            let token = build(&realm, &changes);
            if let Some(Ok(_)) = validator.verify_now(Credential::bearer(&token)) {
                accepted.set(accepted.get() + 1);
                let oracle = jsonwebtoken::decode::<Value>(&token, &key, &rules);
                prop_assert!(oracle.is_ok(), "{oracle:?}");
            }
            Ok(())
        });
        outcome.unwrap();
        assert!(
            (100..1400).contains(&accepted.get()),
            "too one-sided to tell anything: {accepted:?}"
        );
    }
}
