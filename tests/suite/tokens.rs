//! The rules for claims and headers, on built tokens.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;
use tower_keycloak::Algorithm;
use tower_keycloak::{Cause, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};

use crate::validation::cause;

fn alice() -> Token {
    Token::user("alice")
}

#[tokio::test]
async fn each_broken_claim_has_its_cause_in_both_modes() {
    let realm = FakeRealm::start().await;
    let soon = UNIX_EPOCH.elapsed().unwrap().as_secs() + 120;
    let cases = [
        (
            alice().claim("iss", realm.issuer() + "/"),
            Cause::WrongIssuer,
        ),
        (alice().claim("iss", [realm.issuer()]), Cause::WrongIssuer),
        (alice().without("iss"), Cause::WrongIssuer),
        (alice().age(Duration::from_secs(400)), Cause::Expired),
        (alice().without("exp"), Cause::Malformed),
        (alice().claim("exp", soon.to_string()), Cause::Malformed),
        (alice().claim("exp", 1e300), Cause::Malformed),
        (alice().claim("exp", -1), Cause::Malformed),
        (alice().claim("nbf", soon), Cause::NotYetValid),
        (alice().claim("nbf", "now"), Cause::Malformed),
        (alice().claim("iat", soon), Cause::NotYetValid),
        (alice().without("sub"), Cause::MissingSubject),
        (alice().claim("sub", ""), Cause::MissingSubject),
        (alice().claim("typ", "ID"), Cause::WrongTokenType),
        (alice().claim("typ", "Logout"), Cause::WrongTokenType),
        (alice().claim("typ", "Offline"), Cause::WrongTokenType),
        (alice().without("typ"), Cause::WrongTokenType),
        (alice().claim("typ", "DPoP"), Cause::SenderBound),
        (
            alice().claim("cnf", json!({"x5t#S256": "abc"})),
            Cause::SenderBound,
        ),
    ];
    for mode in [Validation::Local, Validation::Introspect] {
        let validator = Validator::new(&realm.config().validation(mode)).unwrap();
        for (token, expected) in &cases {
            assert_eq!(
                cause(&validator, &realm.sign(token.clone())).await,
                *expected,
                "{token:?}"
            );
        }
    }
}

#[tokio::test]
async fn claims_that_are_not_needed_may_be_anything() {
    let realm = FakeRealm::start().await;
    let validator = Validator::new(&realm.config()).unwrap();
    let optional = [
        "aud",
        "azp",
        "sid",
        "jti",
        "scope",
        "email",
        "email_verified",
        "preferred_username",
        "name",
        "groups",
        "organization",
        "realm_access",
        "resource_access",
    ];
    for name in optional {
        for odd in [json!(null), json!(7.5), json!([[1]]), json!({"roles": 1})] {
            let result = validator
                .validate(realm.sign(alice().claim(name, &odd)))
                .await;
            assert_eq!(result.unwrap().subject(), "alice", "{name}: {odd}");
        }
    }
    for token in [
        alice().claim("typ", "bearer"),
        alice().header("typ", "at+jwt"),
        alice().without("iat"),
    ] {
        validator.validate(realm.sign(token)).await.unwrap();
    }
}

#[tokio::test]
async fn times_hold_to_the_second_even_for_a_cached_token() {
    let realm = FakeRealm::start().await;
    let now = std::sync::Arc::new(std::sync::Mutex::new(SystemTime::now()));
    let clock = now.clone();
    let config = realm
        .config()
        .jwt_leeway(Duration::from_secs(10))
        .clock(move || *clock.lock().unwrap());
    let validator = Validator::new(&config).unwrap();
    let token = realm.sign(alice().claim("iat", 1000).claim("exp", 2000));
    for (seconds, expected) in [
        (989, Some(Cause::NotYetValid)),
        (990, None),
        (2009, None),
        (2010, Some(Cause::Expired)),
    ] {
        *now.lock().unwrap() = UNIX_EPOCH + Duration::from_secs(seconds);
        assert_eq!(
            validator
                .validate(&token)
                .await
                .err()
                .map(|refusal| refusal.cause()),
            expected,
            "{seconds}"
        );
    }
}

#[tokio::test]
async fn the_algorithm_is_tied_to_the_key() {
    let realm = FakeRealm::start().await;
    let validator = Validator::new(&realm.config()).unwrap();
    for algorithm in ["none", "HS256", "RS384", "PS256", "ES256", "rs256"] {
        let token = realm.sign(alice().header("alg", algorithm));
        assert_eq!(
            cause(&validator, &token).await,
            Cause::WrongAlgorithm,
            "{algorithm}"
        );
    }
    let critical = realm.sign(alice().header("crit", ["exp"]));
    assert_eq!(cause(&validator, &critical).await, Cause::Malformed);
}

#[tokio::test]
async fn only_the_listed_algorithms_pass() {
    let realm = FakeRealm::start().await;
    let by_rsa = realm.sign(alice());
    realm.rotate_key(Algorithm::Es256);
    let validator = Validator::new(&realm.config().algorithms([Algorithm::Es256])).unwrap();
    validator.validate(realm.sign(alice())).await.unwrap();
    assert_eq!(cause(&validator, &by_rsa).await, Cause::WrongAlgorithm);
}

#[tokio::test]
async fn a_cached_signature_is_good_for_no_other_payload() {
    let realm = FakeRealm::start().await;
    realm.rotate_key(Algorithm::Es256);
    let validator = Validator::new(&realm.config()).unwrap();
    let genuine = realm.sign(alice());
    validator.validate(&genuine).await.unwrap();

    let admin = realm.sign(alice().realm_roles(["admin"]));
    let (payload, signature) = (
        admin.rsplit_once('.').unwrap().0,
        genuine.rsplit_once('.').unwrap().1,
    );
    assert_eq!(
        cause(&validator, &format!("{payload}.{signature}")).await,
        Cause::BadSignature
    );
    assert_eq!(
        cause(&validator, &format!("{payload}.")).await,
        Cause::BadSignature
    );
    assert_eq!(
        cause(&validator, &format!("{genuine}=")).await,
        Cause::Malformed
    );
    validator.validate(&genuine).await.unwrap();
}

#[tokio::test]
async fn junk_is_malformed_and_a_huge_token_is_unread() {
    let realm = FakeRealm::start().await;
    let validator = Validator::new(&realm.config()).unwrap();
    let with_payload = |json: &str| format!("e30.{}.AA", URL_SAFE_NO_PAD.encode(json));
    let twice = with_payload(r#"{"sub": "a", "\u0073ub": "b"}"#);
    for junk in [
        "",
        ".",
        "..",
        "a.b",
        "a.b.c.d",
        "é.é.é",
        &with_payload("[]"),
        &twice,
        &"a".repeat(65_536),
    ] {
        assert_eq!(cause(&validator, junk).await, Cause::Malformed, "{junk}");
    }
    assert_eq!(
        cause(&validator, &"a".repeat(65_537)).await,
        Cause::TokenTooLarge
    );
}

#[test]
fn a_principal_gives_organizations_in_every_shape_and_typed_claims() {
    for shape in [
        json!(["acme"]),
        json!("acme"),
        json!({"acme": {"id": "1"}}),
        json!([{"acme": {}}]),
    ] {
        assert!(
            alice()
                .claim("organization", &shape)
                .principal()
                .organizations()
                .eq(["acme"]),
            "{shape}"
        );
    }
    #[derive(serde::Deserialize)]
    struct Own<'a> {
        floor: u8,
        desk: &'a str,
    }
    let user = alice()
        .claim("floor", 3)
        .claim("desk", "B")
        .claim("name", "Zoë \"Z\"")
        .principal();
    let own: Own<'_> = user.claims().unwrap();
    assert_eq!(
        (own.floor, own.desk, user.name()),
        (3, "B", Some("Zoë \"Z\""))
    );
    assert!(!alice().without("email").principal().email_verified());
    assert!(
        alice()
            .claim("email_verified", "true")
            .principal()
            .email_verified()
    );
}

#[test]
fn roles_map_into_the_applications_enum() {
    #[derive(Debug, PartialEq)]
    struct Manager;
    impl std::str::FromStr for Manager {
        type Err = ();
        fn from_str(name: &str) -> Result<Self, ()> {
            (name == "manager").then_some(Self).ok_or(())
        }
    }
    let user = alice()
        .realm_roles(["other"])
        .client_roles("api", ["manager"])
        .client_roles("wiki", ["manager"]);
    assert_eq!(
        user.principal().roles_as().collect::<Vec<Manager>>(),
        [Manager]
    );
}

#[tokio::test]
async fn an_id_token_may_name_our_client_and_our_audiences() {
    use tower_keycloak_core::internal::{TokenKind, verified_claims};
    let realm = crate::keys::quick_realm().await;
    let validator = Validator::new(&realm.config().audience(["reports"])).unwrap();
    let token = realm.sign(alice().claim("typ", "ID").claim("aud", ["api", "reports"]));
    verified_claims(&validator, &token, TokenKind::Id, &["api".into()])
        .await
        .unwrap();
}
