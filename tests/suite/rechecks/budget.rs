//! An edit never becomes an outage.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::SystemTime;

use futures_util::FutureExt;
use serde_json::json;
use tower_keycloak::revocation::{EventPoller, FeedStatus, Revocation, RevocationList};
use tower_keycloak::{Cause, Config, Validation, Validator};
use tower_keycloak_core::internal::{Certainty, Loss};
use tower_keycloak_testkit::{Outage, Token};
use tower_keycloak_tests::{
    Keycloak, PATIENCE, claims_of, eventually, give_rights, on_every_keycloak,
};

use super::{SECOND, calls, edit};
use crate::keys::quick_realm;
use crate::revocation::with_list;
use crate::validation::cause;

on_every_keycloak!(an_unrelated_edit_ends_no_principal_and_a_lost_role_does);

#[tokio::test]
async fn beyond_the_budget_an_edit_passes_a_removal_is_checked_and_the_status_shows_the_lag() {
    for mode in [
        Validation::Local,
        Validation::Hybrid,
        Validation::Introspect,
    ] {
        let realm = quick_realm().await;
        // The list's clock moves only when we say, and so its budget refills only then.
        let (start, seconds) = (
            SystemTime::now() + SECOND * 3600,
            Arc::new(AtomicU32::new(0)),
        );
        let elapsed = seconds.clone();
        let list = RevocationList::builder()
            .clock(move || start + SECOND * elapsed.load(Ordering::Relaxed));
        let list = list.max_token_lifetime(SECOND * 9000).build();
        let config = realm
            .config()
            .validation(mode)
            .timeout(PATIENCE)
            .recheck_budget(8);
        let config = config
            .introspection_ttl(SECOND * 600)
            .max_staleness(SECOND * 600)
            .revocations(list.clone());
        let validator = Validator::new(&config).unwrap();
        let tokens: Vec<_> = (0..30)
            .map(|user| realm.sign(Token::user(&format!("u{user}"))))
            .collect();
        let calls_for_all = async || {
            let before = calls(&realm);
            for token in &tokens {
                validator.validate(token).await.unwrap();
            }
            calls(&realm) - before
        };
        calls_for_all().await;

        let change = |certainty| {
            let at = start + SECOND * seconds.fetch_add(10, Ordering::Relaxed);
            list.revoke(
                Revocation::realm(&realm.issuer())
                    .with_certainty(certainty)
                    .at(at),
            );
        };
        change(Certainty::MayHaveChanged(Loss::Anything));
        assert_eq!(
            [calls_for_all().await, calls_for_all().await],
            [8, 0],
            "{mode:?}"
        );
        let poller = EventPoller::new(&config).unwrap().spawn();
        let status = poller.started().await;
        assert!(
            matches!(&status, FeedStatus::Degraded(lag) if lag.contains("8 calls a second")),
            "{status:?}"
        );

        let mut rest = Vec::new();
        for _ in 0..4 {
            seconds.fetch_add(10, Ordering::Relaxed);
            rest.push(calls_for_all().await);
        }
        assert_eq!(rest, [8, 8, 6, 0], "{mode:?}");
        eventually("the lag is over", async || {
            poller.status() == FeedStatus::Working
        })
        .await;
        change(Certainty::Changed(Loss::Roles));
        assert_eq!(calls_for_all().await, 30, "{mode:?}");
    }
}

#[tokio::test]
async fn while_keycloak_cannot_be_asked_only_logouts_and_removals_refuse() {
    for outage in [
        Some(Outage::Down),
        Some(Outage::Html),
        Some(Outage::Hang),
        None,
    ] {
        let (realm, list, _) = with_list(Validation::Local, 10).await;
        let config = match outage {
            Some(_) => realm.config().timeout(SECOND / 2),
            None => Config::new(realm.issuer())
                .client_id("api")
                .clock(realm.keycloak().clock()),
        };
        let validator = Validator::new(&config.revocations(list.clone())).unwrap();
        validator.ready().await;
        let [edited, demoted, logged_out] =
            ["alice", "bob", "carol"].map(|user| realm.sign(Token::user(user).claim("sid", user)));
        realm.keycloak().set_outage(outage);
        edit(&realm, &list);
        let issuer = realm.issuer();
        list.revoke(
            Revocation::subject(&issuer, "bob").with_certainty(Certainty::Changed(Loss::Roles)),
        );
        list.revoke(Revocation::session(&issuer, "carol").with_certainty(Certainty::ProbablyEnded));

        validator.validate(&edited).await.unwrap();
        let refused = outage.map_or(Cause::Revoked, |_| Cause::Unavailable);
        assert_eq!(cause(&validator, &demoted).await, refused);
        assert_eq!(cause(&validator, &logged_out).await, Cause::Revoked);

        realm.keycloak().set_outage(None);
        let before = calls(&realm);
        edit(&realm, &list);
        eventually("the check is made up for", async || {
            validator.validate(&edited).await.unwrap();
            outage.is_none() || calls(&realm) > before
        })
        .await;
    }
}

#[tokio::test]
async fn an_event_about_one_user_or_client_leaves_the_others_unchecked() {
    let keycloak = Keycloak::mock().await;
    let fake = keycloak.mock.as_ref().unwrap();
    let realm = keycloak.realm_with(|realm| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        give_rights(realm, "api", &["view-events", "view-users", "view-clients"]);
    });
    let realm = realm.await;
    let config = realm.config("api").revocations(RevocationList::new());
    let (validator, poller) = (
        Validator::new(&config).unwrap(),
        EventPoller::new(&config).unwrap(),
    );
    let poller = poller.interval(SECOND / 20).spawn();
    poller.started().await;
    let mut tokens = Vec::new();
    for (client, user) in [("spa", "alice"), ("api", "bob"), ("spa", "carol")] {
        tokens.push(realm.login(client, user).await.access_token);
        validator.validate(tokens.last().unwrap()).await.unwrap();
    }
    let alice = format!("/users/{}", claims_of(&tokens[0])["sub"].as_str().unwrap());
    realm
        .admin("POST", "/users", Some(json!({"username": "dave"})))
        .await
        .expect(201);
    realm
        .change_client("api", |client| client["webOrigins"] = json!(["+"]))
        .await;
    realm
        .admin("PUT", &alice, Some(json!({"enabled": false})))
        .await
        .expect(204);
    eventually("alice is out", async || {
        validator.validate(&tokens[0]).await.is_err()
    })
    .await;

    for (token, expected) in [(&tokens[2], 0), (&tokens[1], 1)] {
        let before = fake.requests_to("/introspect");
        validator.validate(token).await.unwrap();
        assert_eq!(fake.requests_to("/introspect") - before, expected);
    }

    let fetches = fake.requests_to("/certs");
    realm.rotate_key().await;
    eventually("the keys are fetched", async || {
        fake.requests_to("/certs") > fetches
    })
    .await;
}

async fn an_unrelated_edit_ends_no_principal_and_a_lost_role_does(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        give_rights(realm, "api", &["view-events", "view-users"]);
    });
    let realm = realm.await;
    let config = realm.config("api").revocations(RevocationList::new());
    let _poller = EventPoller::new(&config)
        .unwrap()
        .interval(SECOND / 5)
        .spawn();
    let mut sockets = Vec::new();
    for mode in [
        Validation::Local,
        Validation::Hybrid,
        Validation::Introspect,
    ] {
        let validator = Validator::new(&config.clone().validation(mode)).unwrap();
        for user in ["alice", "bob"] {
            let token = realm.login("spa", user).await.access_token;
            let principal = validator.validate(token).await.unwrap();
            let path = format!("/users/{}", principal.subject());
            sockets.push((
                user,
                path,
                tokio::spawn(async move { principal.ended().await }),
                validator.clone(),
            ));
        }
    }
    let (alice, bob) = (sockets[0].1.clone(), sockets[1].1.clone());
    let role = async |name: &str| {
        Some(json!([realm
            .admin("GET", &format!("/roles/{name}"), None)
            .await
            .json()]))
    };

    // A removal that takes nothing from alice, an edit of the realm, and then one that bob feels.
    realm
        .admin(
            "DELETE",
            &format!("{alice}/role-mappings/realm"),
            role("viewer").await,
        )
        .await
        .expect(204);
    realm
        .admin("PUT", "", Some(json!({"accessTokenLifespan": 301})))
        .await
        .expect(204);
    realm
        .admin(
            "DELETE",
            &format!("{bob}/role-mappings/realm"),
            role("viewer").await,
        )
        .await
        .expect(204);
    let ended = || {
        sockets
            .iter()
            .filter(|socket| socket.2.is_finished())
            .map(|socket| socket.0)
            .collect::<Vec<_>>()
    };
    eventually("bob's have ended", async || {
        ended().iter().filter(|user| **user == "bob").count() == 3
    })
    .await;
    tokio::time::sleep(SECOND * 3 / 2).await;
    assert_eq!(ended(), ["bob"; 3]);

    realm
        .change_client("spa", |client| client["enabled"] = json!(false))
        .await;
    eventually("all have ended", async || ended().len() == 6).await;
    for (_, _, socket, _) in sockets {
        assert_eq!(socket.now_or_never().unwrap().unwrap().status(), 401);
    }
}
