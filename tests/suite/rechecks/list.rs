//! The list's bound among issuers, and its records among releases.

use std::collections::BTreeMap;

use serde::Deserialize;
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::revocation::{FeedStatus, RedisSharing, Revocation, RevocationList};
use tower_keycloak::{Cause, Redis, Validation, Validator};
use tower_keycloak_core::internal::{Certainty, Loss, SourceView};
use tower_keycloak_testkit::Token;
use tower_keycloak_tests::{Keycloak, PATIENCE, RedisServer, claims_of, eventually};

use super::{SECOND, calls};
use crate::keys::quick_realm;
use crate::revocation::with_list;
use crate::validation::cause;

#[tokio::test]
async fn the_issuer_that_fills_the_list_pays_for_it() {
    let ((platform, list, own), tenant) =
        (with_list(Validation::Local, 100).await, quick_realm().await);
    let theirs = Validator::new(&tenant.config().revocations(list.clone())).unwrap();
    let in_session = |id: &str| Token::user("alice").claim("sid", id);
    let tenants_token = tenant.sign(in_session("0"));
    for session in 0..100 {
        list.revoke(Revocation::session(&tenant.issuer(), &session.to_string()));
    }
    let sessions: Vec<_> = (0..30).map(|number| format!("ended {number}")).collect();
    for session in &sessions {
        list.revoke(Revocation::session(&platform.issuer(), session));
        for more in 0..10 {
            list.revoke(Revocation::token(
                &tenant.issuer(),
                &format!("{session} {more}"),
            ));
        }
    }
    own.validate(platform.sign(in_session("kept").age(SECOND * 9)))
        .await
        .unwrap();
    for session in &sessions {
        assert_eq!(
            cause(&own, &platform.sign(in_session(session))).await,
            Cause::Revoked
        );
    }
    assert_eq!(cause(&theirs, &tenants_token).await, Cause::Revoked);
    assert!(
        SourceView(list).records().len() <= 100 + 1,
        "with the realm's"
    );
}

#[tokio::test]
async fn edits_never_fill_the_list_to_a_refusal() {
    let (realm, list, validator) = with_list(Validation::Local, 2).await;
    let token = realm.sign(Token::user("user 9"));
    for user in 0..10 {
        let edited = Revocation::subject(&realm.issuer(), &format!("user {user}"));
        list.revoke(edited.with_certainty(Certainty::MayHaveChanged(Loss::Nothing)));
    }
    list.revoke(Revocation::session(&realm.issuer(), "another"));
    validator.validate(&token).await.unwrap();
    assert_eq!(calls(&realm), 1);
}

async fn sharing(redis: &RedisServer, list: &RevocationList) -> impl Sized + use<> {
    let redis = Redis::new(&redis.url()).unwrap().timeout(PATIENCE);
    let sharing = RedisSharing::new(&redis, list).spawn();
    assert_eq!(sharing.started().await, FeedStatus::Working);
    sharing
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn version_2_of_the_stored_revocations_opens() {
    let ((realm, list, validator), redis) = (
        with_list(Validation::Local, 10).await,
        RedisServer::start().await,
    );
    for record in include_str!("../../fixtures/revocations-v2.jsonl").lines() {
        let record = record.replace("ISSUER", &realm.issuer());
        redis.command(&[
            "ZADD",
            "tower-keycloak:v2:revocations",
            "32503680000",
            &record,
        ]);
    }
    let _sharing = sharing(&redis, &list).await;
    let alice = || Token::user("alice");
    assert_eq!(
        cause(&validator, &realm.sign(alice().claim("sid", "s1"))).await,
        Cause::Revoked
    );
    // This one shows which claims Keycloak repeats.
    validator.validate(realm.sign(alice())).await.unwrap();
    for (token, expected) in [
        (alice(), 0),
        (
            alice().claim("sid", "s1").claim("scope", "offline_access"),
            1,
        ),
        (Token::user("bob"), 1),
        (alice().claim("azp", "web"), 1),
        (Token::user("6fa459ea-ee8a-3ca4-894e-db77e160355e"), 1),
        (alice().claim("scope", "organization:*"), 1),
    ] {
        let (token, before) = (realm.sign(token), calls(&realm));
        validator.validate(&token).await.unwrap();
        assert_eq!(calls(&realm) - before, expected, "{}", claims_of(&token));
    }
}

/// What a reader of version 1 takes from a record.
#[derive(Deserialize)]
struct Version1 {
    target: BTreeMap<String, String>,
    refuse_before: u64,
    doubt_before: u64,
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn a_reader_of_version_1_gets_every_logout_and_no_edit() {
    let (realm, redis) = (
        Keycloak::mock().await.realm().await,
        RedisServer::start().await,
    );
    let list = RevocationList::new();
    let _sharing = sharing(&redis, &list).await;
    let edit = Certainty::MayHaveChanged(Loss::Anything);
    list.revoke(Revocation::realm(&realm.issuer).with_certainty(edit));
    let client = OAuthClient::new(&realm.config("api").revocations(list)).unwrap();
    let tokens = client.password("alice", "alice-password").await.unwrap();
    client
        .logout(tokens.refresh_token().unwrap())
        .await
        .unwrap();

    let stored = |version| {
        redis.command(&[
            "ZRANGE",
            &format!("tower-keycloak:{version}:revocations"),
            "0",
            "-1",
        ])
    };
    eventually("all are stored", async || {
        [stored("v1"), stored("v2")].map(|set| set.lines().count()) == [2, 1]
    })
    .await;
    let much_later = claims_of(tokens.access_token())["exp"].as_u64().unwrap();
    let mut effects: Vec<_> = (stored("v1").lines())
        .map(|line| serde_json::from_str::<Version1>(line).unwrap())
        .map(|record| {
            (
                record.target["kind"].clone(),
                much_later < record.refuse_before,
                much_later < record.doubt_before,
            )
        })
        .collect();
    effects.sort();
    assert_eq!(
        effects,
        [
            ("client_session".into(), true, false),
            ("session".into(), false, true)
        ]
    );
}

#[tokio::test]
async fn a_logout_that_is_dated_late_leaves_a_sessionless_token_to_keycloak() {
    let realm = quick_realm().await;
    let list = RevocationList::builder()
        .clock(realm.keycloak().clock())
        .build();
    let validator = Validator::new(&realm.config().revocations(list.clone())).unwrap();
    // The mock calls all three active.
    let aged = |seconds: u32| Token::user("service").age(SECOND * seconds);
    let tokens =
        [aged(1).without("sid"), aged(60).without("sid"), aged(1)].map(|token| realm.sign(token));
    list.revoke(Revocation::realm(&realm.issuer()).with_certainty(Certainty::Ended));
    for (token, passes) in tokens.iter().zip([true, false, false]) {
        assert_eq!(validator.validate(token).await.is_ok(), passes);
    }
}
