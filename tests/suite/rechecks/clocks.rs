//! Revocation works while our clock and Keycloak's differ.

use std::time::SystemTime;

use serde_json::json;
use tower_keycloak::revocation::{EventPoller, FeedStatus, Revocation, RevocationList};
use tower_keycloak::{Cause, Validator};
use tower_keycloak_testkit::Token;
use tower_keycloak_tests::{Keycloak, claims_of, eventually, give_rights, on_every_keycloak};

use super::SECOND;
use crate::keys::quick_realm;
use crate::validation::cause;

on_every_keycloak!(the_poller_and_our_revocations_go_by_keycloaks_time);

fn off_by(seconds: i32) -> impl Fn() -> SystemTime + Copy + Send + Sync {
    move || match seconds < 0 {
        true => SystemTime::now() - SECOND * seconds.unsigned_abs(),
        false => SystemTime::now() + SECOND * seconds.unsigned_abs(),
    }
}

#[tokio::test]
async fn with_our_clock_behind_a_revocation_covers_what_was_just_accepted() {
    let revocations: [fn(&str) -> Revocation; 3] = [
        |issuer| Revocation::subject(issuer, "alice"),
        |issuer| Revocation::client_session(issuer, "s", "api"),
        Revocation::realm,
    ];
    let realm = quick_realm().await;
    for revocation in revocations {
        let list = RevocationList::builder().clock(off_by(-5)).build();
        let validator =
            Validator::new(&realm.config().clock(off_by(-5)).revocations(list.clone())).unwrap();
        let [unseen, accepted] =
            [(); 2].map(|()| realm.sign(Token::user("alice").claim("sid", "s")));
        validator.validate(&accepted).await.unwrap();
        list.revoke(revocation(&realm.issuer()));
        for token in [&accepted, &unseen] {
            assert_eq!(cause(&validator, token).await, Cause::Revoked);
        }
    }
}

async fn the_poller_and_our_revocations_go_by_keycloaks_time(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        give_rights(realm, "api", &["view-events"]);
    });
    let realm = realm.await;
    for seconds in [90, -30] {
        let list = RevocationList::builder().clock(off_by(seconds)).build();
        let config = realm
            .config("api")
            .clock(off_by(seconds))
            .revocations(list.clone());
        let validator = Validator::new(&config).unwrap();
        let poller = EventPoller::new(&config)
            .unwrap()
            .interval(SECOND / 5)
            .spawn();
        assert_eq!(poller.started().await, FeedStatus::Working);

        let unseen = realm.login("spa", "bob").await.access_token;
        list.revoke(Revocation::subject(
            &realm.issuer,
            claims_of(&unseen)["sub"].as_str().unwrap(),
        ));
        assert_eq!(cause(&validator, &unseen).await, Cause::Revoked);

        let tokens = realm.login("spa", "alice").await;
        validator.validate(&tokens.access_token).await.unwrap();
        realm.logout("spa", &tokens).await;
        eventually("the logout counts", async || {
            validator.validate(&tokens.access_token).await.is_err()
        })
        .await;
        // By our clock, that would take 90 seconds.
        eventually("bob can log in again", async || {
            tokio::time::sleep(SECOND / 2).await;
            validator
                .validate(realm.login("spa", "bob").await.access_token)
                .await
                .is_ok()
        })
        .await;
    }
}
