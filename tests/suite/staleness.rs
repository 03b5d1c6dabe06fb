//! How long an answer is reused, in each mode, and what ends that early.

use std::time::Duration;

use futures_util::FutureExt;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak::{Cause, Tenants, Validation, Validator};
use tower_keycloak_core::internal::{Certainty, Loss};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{altered, eventually, settle};

use crate::keys::quick_realm;
use crate::revocation::with_list;
use crate::validation::cause;

const SECOND: Duration = Duration::from_secs(1);

/// What the poller adds when a user may have lost a role.
fn remove_a_role(realm: &FakeRealm, list: &RevocationList) {
    list.revoke(
        Revocation::subject(&realm.issuer(), "alice")
            .with_certainty(Certainty::Changed(Loss::Roles)),
    );
}

fn calls(realm: &FakeRealm) -> usize {
    realm.keycloak().requests_to("/introspect")
}

#[tokio::test]
async fn an_answer_serves_until_its_time_is_up_or_it_has_changed() {
    let (realm, list, validator) = with_list(Validation::Introspect, 10).await;
    let token = realm.sign(Token::user("alice").lifetime(SECOND * 3600));
    for (seconds, has_changed, expected) in [
        (0, false, 1),
        (500, false, 1),
        (100, false, 2),
        (1, true, 3),
    ] {
        realm.keycloak().clock().advance(SECOND * seconds);
        if has_changed {
            remove_a_role(&realm, &list);
        }
        validator.validate(&token).await.unwrap();
        assert_eq!(calls(&realm), expected, "after {seconds} s");
    }
    let forged = altered(&token, token.len() - 8);
    for _ in 0..2 {
        assert_eq!(cause(&validator, &forged).await, Cause::Inactive);
    }
    assert_eq!(calls(&realm), 4, "a no is kept too");
}

#[tokio::test]
async fn a_call_from_before_a_change_does_not_settle_it() {
    for mode in [Validation::Hybrid, Validation::Introspect] {
        let (realm, list, validator) = with_list(mode, 10).await;
        let (keycloak, token) = (realm.keycloak(), realm.sign(Token::user("alice")));
        validator.ready().await;
        keycloak.set_outage(Some(Outage::Hang));
        let later = async {
            eventually("the first call is under way", async || calls(&realm) == 1).await;
            keycloak.clock().advance(SECOND);
            remove_a_role(&realm, &list);
            let mut joining = Box::pin(validator.validate(&token));
            assert!((&mut joining).now_or_never().is_none());
            keycloak.set_outage(None);
            joining.await
        };
        let (first, later) = tokio::join!(validator.validate(&token), later);
        assert!(first.is_ok() && later.is_ok());
        assert_eq!(calls(&realm), 2, "{mode:?}");
    }
}

#[tokio::test]
async fn hybrid_mode_confirms_again_from_half_its_bound() {
    let (realm, _, validator) = with_list(Validation::Hybrid, 10).await;
    let token = realm.sign(Token::user("alice"));
    validator.validate(&token).await.unwrap();
    for (seconds, expected) in [(1, 1), (15, 2)] {
        realm.keycloak().clock().advance(SECOND * seconds);
        validator.validate(&token).now_or_never().unwrap().unwrap();
        settle().await;
        assert_eq!(calls(&realm), expected);
    }
}

#[tokio::test]
async fn a_tenants_cached_token_passes_at_once_only_while_it_is_fresh_and_not_revoked() {
    let (own, (realm, list, _)) = (quick_realm().await, with_list(Validation::Local, 10).await);
    let tenants = Tenants::new(&own.config()).unwrap();
    let config = realm
        .config()
        .validation(Validation::Hybrid)
        .revocations(list.clone());
    tenants.insert("acme", config).unwrap();
    let [alice, bob] = ["alice", "bob"].map(|user| realm.sign(Token::user(user)));
    let now = |token: &str| {
        tenants
            .verify_now(Credential::bearer(token))
            .map(|result| result.is_ok())
    };
    for token in [&alice, &bob] {
        let user = tenants.verify(Credential::bearer(token)).await.unwrap();
        assert_eq!(
            (user.origin().tenant_id(), now(token)),
            (Some("acme"), Some(true))
        );
    }
    list.revoke(Revocation::subject(&realm.issuer(), "alice"));
    assert_eq!(now(&alice), Some(false));
    realm.keycloak().clock().advance(SECOND * 30);
    assert_eq!(now(&bob), None);
}

#[tokio::test]
async fn a_key_refresh_empties_no_cache() {
    let realm = quick_realm().await;
    let config = realm
        .config()
        .validation(Validation::Hybrid)
        .jwks_ttl(SECOND);
    let (validator, token) = (
        Validator::new(&config).unwrap(),
        realm.sign(Token::user("alice")),
    );
    validator.validate(&token).await.unwrap();
    let fetches = realm.keycloak().requests_to("/certs");
    eventually("a refresh has ended", async || {
        realm.keycloak().requests_to("/certs") > fetches + 1
    })
    .await;
    assert!(validator.verify_now(Credential::bearer(&token)).is_some());
}

#[tokio::test]
async fn a_revocation_outlasts_a_long_leeway() {
    let (realm, list, _) = with_list(Validation::Local, 10).await;
    let config = realm
        .config()
        .jwt_leeway(SECOND * 600)
        .revocations(list.clone());
    let validator = Validator::new(&config).unwrap();
    let token = realm.sign(Token::user("alice").lifetime(SECOND * 3600));
    list.revoke(Revocation::subject(&realm.issuer(), "alice"));
    realm.keycloak().clock().advance(SECOND * 4150);
    list.revoke(Revocation::token(&realm.issuer(), "sweeps"));
    assert_eq!(cause(&validator, &token).await, Cause::Revoked);
}
