//! Back-channel logout, the event poller, and sharing through Redis.

use std::time::Duration;

use axum::Router;
use serde_json::{Value, json};
use tower_keycloak::revocation::{
    BackchannelLogout, EventPoller, FeedHandle, FeedStatus, RedisSharing, Revocation,
    RevocationList,
};
use tower_keycloak::{Cause, Config, Redis, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{
    Call, Keycloak, Logs, RedisServer, claims_of, eventually, give_rights, on_every_keycloak,
    serve, settle,
};

use crate::revocation::with_list;
use crate::validation::cause;

on_every_keycloak!(
    a_logout_token_without_a_session_spares_the_users_others,
    the_poller_catches_up_and_lets_a_new_login_in,
    a_poller_that_cannot_work_says_so,
);

fn endpoint(validator: &Validator) -> Router {
    Router::new().route(
        "/",
        BackchannelLogout::new(validator)
            .unwrap()
            .clients(["spa"])
            .route(),
    )
}

fn logout_token() -> Token {
    let events = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    Token::user("alice")
        .claim("typ", "Logout")
        .claim("aud", "spa")
        .claim("sid", "s1")
        .claim("events", events)
}

#[tokio::test]
async fn only_a_valid_logout_token_revokes() {
    let (realm, _, validator) = with_list(Validation::Local, 10).await;
    let (app, access) = (
        endpoint(&validator),
        realm.sign(Token::user("alice").claim("sid", "s1").claim("azp", "spa")),
    );
    let post = async |token: &str| {
        Call::post("/")
            .form(&[("logout_token", token)])
            .to(&app)
            .await
    };
    let foreign = FakeRealm::start()
        .await
        .sign(logout_token().claim("iss", realm.issuer()));
    let broken = [
        logout_token().claim("iss", "https://other.example/realms/test"),
        logout_token().claim("aud", "stranger"),
        logout_token().claim("typ", "ID"),
        logout_token().claim("nonce", "n"),
        logout_token().claim("events", json!({"other": {}})),
        logout_token().without("events"),
        logout_token().without("jti"),
        logout_token().without("iat"),
        logout_token().without("sid").without("sub"),
        logout_token().age(Duration::from_secs(3600)),
        logout_token().header("alg", "none"),
    ];
    for token in
        broken
            .map(|token| realm.sign(token))
            .iter()
            .chain([&foreign, &access, &String::new()])
    {
        post(token).await.expect_error(400, "Invalid logout token");
    }
    post(&"x".repeat(70_000)).await.expect(413);
    validator.validate(&access).await.unwrap();

    assert_eq!(
        post(&realm.sign(logout_token().claim("padding", "x".repeat(40_000))))
            .await
            .expect(200)
            .header("cache-control"),
        "no-store"
    );
    assert_eq!(cause(&validator, &access).await, Cause::Revoked);
}

#[tokio::test]
async fn without_introspection_the_same_second_is_refused_and_a_replay_is_harmless() {
    let realm = FakeRealm::start().await;
    let clock = realm.keycloak().clock();
    let config = Config::new(realm.issuer())
        .client_id("api")
        .clock(clock.clone());
    let validator =
        Validator::new(&config.revocations(RevocationList::builder().clock(clock.clone()).build()))
            .unwrap();
    let logout = realm.sign(logout_token().without("sid"));
    let second = claims_of(&logout)["iat"].as_u64().unwrap();
    for _ in 0..2 {
        Call::post("/")
            .form(&[("logout_token", &logout)])
            .to(&endpoint(&validator))
            .await
            .expect(200);
        assert_eq!(
            cause(
                &validator,
                &realm.sign(Token::user("alice").claim("iat", second))
            )
            .await,
            Cause::Revoked
        );
        validator
            .validate(realm.sign(Token::user("alice").claim("iat", second + 1)))
            .await
            .unwrap();
        clock.advance(Duration::from_secs(30));
    }
}

async fn a_logout_token_without_a_session_spares_the_users_others(keycloak: Keycloak) {
    let realm = keycloak
        .realm_with(|realm| {
            realm["clients"][1]["attributes"] =
                json!({"backchannel.logout.session.required": "false"})
        })
        .await;
    let validator =
        Validator::new(&realm.config("api").revocations(RevocationList::new())).unwrap();
    realm
        .post_logouts_to("spa", &serve(endpoint(&validator)).await)
        .await;
    let (ended, kept) = (
        realm.login("spa", "alice").await,
        realm.login("spa", "alice").await,
    );
    validator.validate(&ended.access_token).await.unwrap();

    realm.logout("spa", &ended).await;
    assert_eq!(
        cause(&validator, &ended.access_token).await,
        Cause::Inactive
    );
    validator.validate(&kept.access_token).await.unwrap();
}

fn store_events(realm: &mut Value) {
    (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
    give_rights(realm, "api", &["view-events"]);
}

async fn the_poller_catches_up_and_lets_a_new_login_in(keycloak: Keycloak) {
    let realm = keycloak.realm_with(store_events).await;
    let (alice, bob, carol) = (
        realm.login("spa", "alice").await,
        realm.login("spa", "bob").await,
        realm.login("spa", "carol").await,
    );
    let user = |token: &str| format!("/users/{}", claims_of(token)["sub"].as_str().unwrap());
    realm.logout("spa", &carol).await;
    realm
        .admin(
            "PUT",
            &user(&bob.access_token),
            Some(json!({"enabled": false})),
        )
        .await
        .expect(204);
    realm
        .admin(
            "POST",
            &format!("{}/logout", user(&alice.access_token)),
            None,
        )
        .await
        .expect(204);
    // Keycloak itself refuses tokens from before the second of a logout, but not from that second.
    let again = realm.login("spa", "alice").await;

    let config = realm.config("api").revocations(RevocationList::new());
    let validator = Validator::new(&config).unwrap();
    let poller = EventPoller::new(&config).unwrap().spawn();
    assert_eq!(poller.started().await, FeedStatus::Working);
    for ended in [alice, bob, carol] {
        assert_eq!(
            validator
                .validate(&ended.access_token)
                .await
                .unwrap_err()
                .status(),
            401
        );
    }
    validator.validate(&again.access_token).await.unwrap();
}

async fn a_poller_that_cannot_work_says_so(keycloak: Keycloak) {
    type Case = (fn(&mut Value), &'static str);
    let cases: [Case; 3] = [
        (|realm| give_rights(realm, "api", &[]), "`view-events`"),
        (
            |realm| realm["eventsEnabled"] = json!(false),
            "no user events",
        ),
        (
            |realm| realm["adminEventsEnabled"] = json!(false),
            "no admin events",
        ),
    ];
    let logs = Logs::capture();
    for (break_it, words) in cases {
        let realm = keycloak.realm_with(|realm| {
            store_events(realm);
            break_it(realm);
        });
        let realm = realm.await;
        let poller = EventPoller::new(&realm.config("api").revocations(RevocationList::new()))
            .unwrap()
            .spawn();
        assert!(
            matches!(poller.started().await, FeedStatus::Failing(problem) if problem.contains(words)),
            "{words}"
        );
        assert!(logs.lines_with(words)[0].contains("ERROR"));
        assert!(EventPoller::new(&realm.config("api")).is_err());
    }
}

#[tokio::test]
async fn the_poller_misses_nothing_in_an_outage_and_stops_with_its_handle() {
    let keycloak = Keycloak::mock().await;
    let (fake, realm) = (
        keycloak.mock.as_ref().unwrap(),
        keycloak.realm_with(store_events).await,
    );
    let config = realm.config("api").revocations(RevocationList::new());
    let (validator, tokens) = (
        Validator::new(&config).unwrap(),
        realm.login("spa", "alice").await,
    );
    validator.ready().await;
    realm.logout("spa", &tokens).await;
    fake.set_outage(Some(Outage::Html));
    let poller = EventPoller::new(&config)
        .unwrap()
        .interval(Duration::ZERO)
        .spawn();
    assert!(matches!(poller.started().await, FeedStatus::Failing(_)));

    fake.set_outage(None);
    eventually("it works", async || poller.status() == FeedStatus::Working).await;
    assert_eq!(
        cause(&validator, &tokens.access_token).await,
        Cause::Revoked
    );
    drop(poller);
    settle().await;
    let polls = fake.requests_to("/events");
    settle().await;
    assert_eq!(fake.requests_to("/events"), polls);
}

struct Replica {
    list: RevocationList,
    validator: Validator,
    sharing: FeedHandle,
}

impl Replica {
    async fn start(realm: &FakeRealm, redis: &RedisServer) -> Self {
        let list = RevocationList::new();
        let sharing = RedisSharing::new(&Redis::new(&redis.url()).unwrap(), &list).spawn();
        if sharing.started().await != FeedStatus::Working {
            eventually("it has caught up", async || {
                sharing.status() == FeedStatus::Working
            })
            .await;
        }
        let validator = Validator::new(&realm.config().revocations(list.clone())).unwrap();
        Self {
            list,
            validator,
            sharing,
        }
    }
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn replicas_agree_whatever_happens_to_redis() {
    let (realm, mut redis) = (FakeRealm::start().await, RedisServer::start().await);
    let (one, two) = (
        Replica::start(&realm, &redis).await,
        Replica::start(&realm, &redis).await,
    );
    let token = |session: &str| realm.sign(Token::user("alice").claim("sid", session));
    let revoke = |session: &str| {
        one.list
            .revoke(Revocation::session(&realm.issuer(), session))
    };
    let arrives = async |session| {
        eventually(session, async || {
            two.validator.validate(token(session)).await.is_err()
        })
        .await
    };
    let outage_is_noticed = async || {
        eventually("it is noticed", async || {
            matches!(two.sharing.status(), FeedStatus::Failing(_))
        })
        .await
    };

    revoke("at once");
    arrives("at once").await;
    // More than the backlog between the list and its store.
    (0..3000).for_each(|number| revoke(&format!("burst {number}")));
    arrives("burst 0").await;
    arrives("burst 2999").await;

    redis.set_frozen(true);
    revoke("while frozen");
    outage_is_noticed().await;
    redis.set_frozen(false);
    arrives("while frozen").await;

    redis.command(&["FLUSHALL"]);
    redis.kill();
    revoke("while down");
    outage_is_noticed().await;
    two.validator.validate(token("innocent")).await.unwrap();
    redis.restart().await;
    arrives("while down").await;

    eventually("Redis is refilled", async || {
        redis.command(&["ZCARD", "tower-keycloak:v1:revocations"]) == "3003"
    })
    .await;
    let late = Replica::start(&realm, &redis).await;
    for session in ["at once", "burst 1500", "while down"] {
        assert_eq!(
            cause(&late.validator, &token(session)).await,
            Cause::Revoked
        );
    }
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn version_1_of_the_stored_revocations_opens() {
    let (realm, redis) = (FakeRealm::start().await, RedisServer::start().await);
    for record in include_str!("../fixtures/revocations-v1.jsonl")
        .lines()
        .chain(["unreadable"])
    {
        redis.command(&[
            "ZADD",
            "tower-keycloak:v1:revocations",
            "32503680000",
            &record.replace("ISSUER", &realm.issuer()),
        ]);
    }
    let replica = Replica::start(&realm, &redis).await;
    let alice = || Token::user("alice");
    let revoked = [
        alice().claim("sid", "s1"),
        alice().claim("sid", "s2").claim("azp", "web"),
        alice().claim("jti", "t1"),
        Token::user("bob"),
    ];
    for token in revoked {
        assert_eq!(
            cause(&replica.validator, &realm.sign(token)).await,
            Cause::Revoked
        );
    }
    replica
        .validator
        .validate(realm.sign(alice()))
        .await
        .unwrap();
    assert_eq!(
        realm.keycloak().requests_to("/introspect"),
        1,
        "the realm's record has it confirmed"
    );
}

#[tokio::test]
async fn a_replay_does_not_check_a_confirmed_token_again() {
    let (realm, _, validator) = with_list(Validation::Local, 10).await;
    let (access, logout) = (
        realm.sign(Token::user("alice")),
        realm.sign(logout_token().without("sid")),
    );
    for _ in 0..3 {
        Call::post("/")
            .form(&[("logout_token", &logout)])
            .to(&endpoint(&validator))
            .await
            .expect(200);
        realm.keycloak().clock().advance(Duration::from_secs(2));
        validator.validate(&access).await.unwrap();
    }
    assert_eq!(realm.keycloak().requests_to("/introspect"), 1);
}
