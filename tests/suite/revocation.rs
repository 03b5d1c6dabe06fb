//! The revocation list, and hybrid mode.

use std::time::{Duration, UNIX_EPOCH};

use futures_util::FutureExt;
use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak::{Cause, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{Keycloak, Logs, claims_of, eventually, on_every_keycloak, settle};

use crate::validation::cause;

const SECOND: Duration = Duration::from_secs(1);

on_every_keycloak!(
    our_own_logouts_count_at_once,
    hybrid_mode_takes_keycloaks_word
);

pub async fn with_list(
    mode: Validation,
    capacity: usize,
) -> (FakeRealm, RevocationList, Validator) {
    let realm = crate::keys::quick_realm().await;
    let list = RevocationList::builder()
        .clock(realm.keycloak().clock())
        .capacity(capacity)
        .build();
    let config = realm
        .config()
        .validation(mode)
        .introspection_ttl(SECOND * 600)
        .revocations(list.clone());
    (realm, list, Validator::new(&config).unwrap())
}

fn token(user: &str, session: &str, client: &str, id: &str) -> Token {
    Token::user(user)
        .claim("sid", session)
        .claim("azp", client)
        .claim("jti", format!("built:{id}"))
}

#[tokio::test]
async fn each_revocation_covers_its_tokens_and_no_others_in_every_mode() {
    type Case = (fn(&str) -> Revocation, [bool; 4], bool);
    let cases: [Case; 6] = [
        (
            |issuer| Revocation::token(issuer, "built:1"),
            [true, false, false, false],
            false,
        ),
        (
            |issuer| Revocation::client_session(issuer, "s1", "web"),
            [true, false, false, false],
            false,
        ),
        (
            |issuer| Revocation::session(issuer, "s1"),
            [true, true, false, false],
            true,
        ),
        (
            |issuer| Revocation::subject(issuer, "alice"),
            [true, true, true, false],
            false,
        ),
        (Revocation::realm, [true; 4], false),
        (
            |_| Revocation::subject("https://other.example/realms/test", "alice"),
            [false; 4],
            false,
        ),
    ];
    for mode in [
        Validation::Local,
        Validation::Hybrid,
        Validation::Introspect,
    ] {
        for (revocation, covered, covers_later) in cases {
            let (realm, list, validator) = with_list(mode, 10).await;
            // Bob's session and subject have the ids of Alice's subject and session.
            let tokens = [
                ("alice", "s1", "web", "1"),
                ("alice", "s1", "cli", "2"),
                ("alice", "s2", "web", "3"),
                ("s1", "alice", "web", "4"),
            ]
            .map(|(user, session, client, id)| realm.sign(token(user, session, client, id)));
            let refused = async || {
                join_all(
                    tokens
                        .iter()
                        .map(async |token| validator.validate(token).await.is_err()),
                )
                .await
            };
            assert_eq!(refused().await, [false; 4]);

            let revocation = revocation(&realm.issuer());
            list.revoke(revocation.clone());
            assert_eq!(refused().await, covered, "{mode:?} {revocation:?}");
            realm.keycloak().clock().advance(SECOND);
            let later = validator
                .validate(realm.sign(token("alice", "s1", "web", "5")))
                .await;
            assert_eq!(
                later.err().map(|refusal| refusal.cause()),
                covers_later.then_some(Cause::Revoked),
                "{revocation:?}"
            );
        }
    }
}

#[tokio::test]
async fn no_token_outlives_its_revocation() {
    let (realm, list, validator) = with_list(Validation::Local, 10).await;
    for too_long in [
        Token::user("alice")
            .lifetime(SECOND * 5400)
            .age(SECOND * 3600),
        Token::user("alice").without("iat"),
    ] {
        assert_eq!(
            cause(&validator, &realm.sign(too_long)).await,
            Cause::LivesTooLong
        );
    }
    let long_lived = realm.sign(Token::user("erin").lifetime(SECOND * 5400));
    validator.validate(&long_lived).await.unwrap();
    let longest = realm.sign(Token::user("alice").lifetime(SECOND * 3600));
    list.revoke(Revocation::subject(&realm.issuer(), "alice"));
    list.revoke(Revocation::session(&realm.issuer(), "cookie").lasting(SECOND * 9000));
    for (seconds, expected, entries) in [(3655, Cause::Revoked, 3), (30, Cause::Expired, 2)] {
        realm.keycloak().clock().advance(SECOND * seconds);
        list.revoke(Revocation::token(&realm.issuer(), "sweeps"));
        assert_eq!(cause(&validator, &longest).await, expected);
        assert_eq!(cause(&validator, &long_lived).await, Cause::LivesTooLong);
        assert!(
            format!("{list:?}").contains(&format!("entries: {entries}")),
            "{list:?}"
        );
    }
    assert_eq!(
        cause(
            &validator,
            &realm.sign(Token::user("bob").claim("sid", "cookie"))
        )
        .await,
        Cause::Revoked
    );
}

#[tokio::test]
async fn a_full_list_refuses_more_and_says_so() {
    let logs = Logs::capture();
    let (realm, list, validator) = with_list(Validation::Local, 2).await;
    let bystander = realm.sign(Token::user("dave"));
    for user in ["alice", "bob", "bob"] {
        list.revoke(Revocation::subject(&realm.issuer(), user));
    }
    validator.validate(&bystander).await.unwrap();

    let carol = realm.sign(Token::user("carol"));
    list.revoke(Revocation::subject(&realm.issuer(), "carol"));
    assert_eq!(
        [
            cause(&validator, &carol).await,
            cause(&validator, &bystander).await
        ],
        [Cause::Revoked; 2]
    );
    assert_eq!(logs.lines_with("the revocation list is full").len(), 1);
    realm.keycloak().clock().advance(SECOND);
    validator
        .validate(realm.sign(Token::user("dave")))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_handler_can_await_the_end_of_its_principal() {
    let (realm, list, validator) = with_list(Validation::Local, 10).await;
    let principal = async |user| {
        validator
            .validate(realm.sign(Token::user(user)))
            .await
            .unwrap()
    };
    let (alice, bob) = (principal("alice").await, principal("bob").await);
    let (mut alice_ended, mut bob_ended) = (Box::pin(alice.ended()), Box::pin(bob.ended()));
    assert!((&mut alice_ended).now_or_never().is_none());

    list.revoke(Revocation::session(
        alice.issuer(),
        alice.session_id().unwrap(),
    ));
    assert_eq!(alice_ended.now_or_never().unwrap().cause(), Cause::Revoked);
    assert!((&mut bob_ended).now_or_never().is_none());
    realm.keycloak().clock().advance(SECOND * 360);
    assert_eq!(bob_ended.await.cause(), Cause::Expired);
}

async fn our_own_logouts_count_at_once(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let config = realm.config("api").revocations(RevocationList::new());
    let (validator, client) = (
        Validator::new(&config).unwrap(),
        OAuthClient::new(&config).unwrap(),
    );
    let login = async || client.password("alice", "alice-password").await.unwrap();
    let (logged_out, revoked, kept) = (login().await, login().await, login().await);
    validator.validate(logged_out.access_token()).await.unwrap();

    client
        .logout(logged_out.refresh_token().unwrap())
        .await
        .unwrap();
    client
        .revoke(revoked.refresh_token().unwrap())
        .await
        .unwrap();
    let forged = format!("{}x", kept.refresh_token().unwrap());
    assert!(client.logout(&forged).await.is_err() && client.revoke(&forged).await.is_err());

    assert_eq!(
        cause(&validator, logged_out.access_token()).await,
        Cause::Revoked
    );
    assert_eq!(
        validator
            .validate(revoked.access_token())
            .await
            .unwrap_err()
            .status(),
        401
    );
    validator.validate(kept.access_token()).await.unwrap();
}

async fn hybrid_mode_takes_keycloaks_word(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let clock = tower_keycloak_testkit::TestClock::default();
    let validator = Validator::new(
        &realm
            .config("api")
            .validation(Validation::Hybrid)
            .clock(clock.clone()),
    )
    .unwrap();
    let light = realm.login("light", "alice").await.access_token;
    let user = validator.validate(&light).await.unwrap();
    assert!(user.has_role("admin"));

    let path = format!("/users/{}", user.subject());
    let role = json!([realm.admin("GET", "/roles/admin", None).await.json()]);
    realm
        .admin("DELETE", &format!("{path}/role-mappings/realm"), Some(role))
        .await
        .expect(204);
    clock.advance(SECOND * 30);
    assert!(!validator.validate(&light).await.unwrap().has_role("admin"));

    for enabled in [false, true] {
        realm
            .admin("PUT", &path, Some(json!({"enabled": enabled})))
            .await
            .expect(204);
        clock.advance(SECOND * 30);
        assert_eq!(
            cause(&validator, &light).await,
            Cause::Inactive,
            "it is final"
        );
    }
    let never_seen = realm.login("spa", "bob").await;
    realm.logout("spa", &never_seen).await;
    assert_eq!(
        claims_of(&never_seen.access_token)["preferred_username"],
        "bob"
    );
    assert_eq!(
        cause(&validator, &never_seen.access_token).await,
        Cause::Inactive
    );
}

#[tokio::test]
async fn hybrid_mode_asks_once_and_then_in_the_background() {
    let (realm, _, validator) = with_list(Validation::Hybrid, 10).await;
    let (keycloak, token) = (realm.keycloak(), realm.sign(Token::user("alice")));
    validator.ready().await;
    assert!(
        join_all((0..20).map(|_| validator.validate(&token)))
            .await
            .iter()
            .all(Result::is_ok)
    );
    assert_eq!(
        cause(
            &validator,
            &realm.sign(Token::user("bob").claim("aud", "x").without("azp"))
        )
        .await,
        Cause::WrongAudience
    );
    assert_eq!(keycloak.requests_to("/introspect"), 1);

    for round in 2..5 {
        keycloak.clock().advance(SECOND * 20);
        for _ in 0..20 {
            validator.validate(&token).now_or_never().unwrap().unwrap();
        }
        eventually("Keycloak is asked", async || {
            keycloak.requests_to("/introspect") == round
        })
        .await;
        settle().await;
    }
}

#[tokio::test]
async fn in_an_outage_confirmed_tokens_get_their_grace_and_no_more() {
    let (realm, _, validator) = with_list(Validation::Hybrid, 10).await;
    let (keycloak, token) = (realm.keycloak(), realm.sign(Token::user("alice")));
    validator.validate(&token).await.unwrap();
    keycloak.set_outage(Some(Outage::Down));
    keycloak.clock().advance(SECOND * 80);
    validator.validate(&token).await.unwrap();
    validator
        .validate(&token)
        .now_or_never()
        .expect("a known outage is not waited for")
        .unwrap();
    assert_eq!(
        cause(&validator, &realm.sign(Token::user("bob"))).await,
        Cause::Unavailable
    );

    keycloak.clock().advance(SECOND * 10);
    assert_eq!(cause(&validator, &token).await, Cause::Unavailable);
    keycloak.set_outage(None);
    eventually("it recovers", async || {
        validator.validate(&token).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn an_event_that_is_older_than_any_token_is_not_kept() {
    let (realm, list, _) = with_list(Validation::Local, 10).await;
    list.revoke(Revocation::subject(&realm.issuer(), "alice").at(UNIX_EPOCH));
    assert!(format!("{list:?}").contains("entries: 0"));
}

#[tokio::test]
async fn clients_that_give_up_in_turn_leave_the_shared_call_alone() {
    for mode in [Validation::Hybrid, Validation::Introspect] {
        let (realm, _, validator) = with_list(mode, 10).await;
        let token = realm.sign(Token::user("alice"));
        validator.ready().await;
        realm.keycloak().set_outage(Some(Outage::Hang));
        let give_up = async |turn: u64| {
            tokio::time::timeout(Duration::from_millis(turn * 3), validator.validate(&token)).await
        };
        let recover = async {
            assert!(
                join_all((1..250).map(give_up))
                    .await
                    .iter()
                    .all(Result::is_err)
            );
            realm.keycloak().set_outage(None);
        };
        tokio::join!(recover, validator.validate(&token)).1.unwrap();
        assert_eq!(realm.keycloak().requests_to("/introspect"), 1);
    }
}
