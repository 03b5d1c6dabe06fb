//! The validator, on tokens that Keycloak issued.

use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::roles::{AdminRole, Source};
use tower_keycloak::{Cause, Config, Validation, Validator};
use tower_keycloak_tests::{Keycloak, Realm, Version, claims_of, on_every_keycloak};

on_every_keycloak!(
    users_and_service_accounts_pass,
    other_tokens_do_not,
    a_key_rotation_refuses_no_valid_request,
    every_algorithm_verifies,
    introspection_sees_logouts_and_lightweight_tokens,
    an_internal_address_works_or_is_explained,
    our_own_mistakes_are_never_the_callers,
);

fn in_both_modes(config: Config) -> [Validator; 2] {
    [Validation::Local, Validation::Introspect]
        .map(|mode| Validator::new(&config.clone().validation(mode)).unwrap())
}

pub async fn cause(validator: &Validator, token: &str) -> Cause {
    validator.validate(token).await.unwrap_err().cause()
}

async fn users_and_service_accounts_pass(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let alice = realm.login("spa", "alice").await.access_token;
    let bob = realm.login("spa", "bob").await.access_token;
    for validator in in_both_modes(realm.config("api")) {
        let user = validator.validate(&alice).await.unwrap();
        assert_eq!(user.issuer(), realm.issuer);
        assert_eq!(user.subject(), claims_of(&alice)["sub"]);
        assert_eq!(user.session_id().unwrap(), claims_of(&alice)["sid"]);
        assert_eq!(
            (user.username(), user.client_id()),
            (Some("alice"), Some("spa"))
        );
        assert_eq!(
            (user.email(), user.email_verified()),
            (Some("alice@example.test"), true)
        );
        assert_eq!(
            (user.given_name(), user.family_name()),
            (Some("Alice"), Some("Example"))
        );
        assert!(user.groups().eq(["/staff/eu"]) && user.scopes().any(|scope| scope == "openid"));
        assert!(
            user.roles()
                .any(|role| (role.name(), role.source()) == ("editor", Source::Client("api")))
        );
        assert_eq!(user.admin_role(), Some(AdminRole::FullAdmin));

        // Bob is `admin` of another client.
        assert!(!validator.validate(&bob).await.unwrap().has_role("admin"));

        let service = validator
            .validate(realm.service_token("api").await)
            .await
            .unwrap();
        assert_eq!(service.username(), Some("service-account-api"));
        assert_eq!((service.session_id(), service.email()), (None, None));
    }
}

async fn other_tokens_do_not(keycloak: Keycloak) {
    let (realm, other_realm) = (keycloak.realm().await, keycloak.realm().await);
    let ours = realm.login("api", "alice").await;
    let foreign = other_realm.login("api", "alice").await.access_token;
    let for_stranger = realm.login("stranger", "carol").await.access_token;
    let [local, introspect] = in_both_modes(realm.config("api"));
    for validator in [&local, &introspect] {
        assert_eq!(cause(validator, &foreign).await, Cause::WrongIssuer);
        assert_eq!(
            cause(validator, &ours.id_token).await,
            Cause::WrongTokenType
        );
        assert_eq!(
            cause(validator, &ours.refresh_token).await,
            Cause::WrongTokenType
        );
    }
    assert_eq!(cause(&local, &for_stranger).await, Cause::WrongAudience);

    let refusal = introspect.validate(&for_stranger).await.unwrap_err();
    let (expected, hint) = match keycloak.version {
        Version::V26_4 => (Cause::WrongAudience, "audience mapper"),
        Version::V26_7 => (Cause::Inactive, "lacks our client \"api\""),
    };
    assert_eq!(refusal.cause(), expected);
    assert!(refusal.detail().unwrap().contains(hint), "{refusal}");

    let unmapped = realm.login("unmapped", "carol").await.access_token;
    let by_azp = realm.config("api").audience(["api", "unmapped"]);
    assert!(
        Validator::new(&by_azp)
            .unwrap()
            .validate(&unmapped)
            .await
            .is_ok()
    );
    let strict = Validator::new(&by_azp.strict_audience(true)).unwrap();
    assert_eq!(cause(&strict, &unmapped).await, Cause::WrongAudience);
}

async fn a_key_rotation_refuses_no_valid_request(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let validators = in_both_modes(realm.config("api"));
    let mut tokens = Vec::new();
    for _ in 0..3 {
        tokens.push(realm.service_token("api").await);
        for validator in &validators {
            let at_once = tokens
                .iter()
                .cycle()
                .take(20)
                .map(|token| validator.validate(token));
            join_all(at_once)
                .await
                .into_iter()
                .for_each(|result| drop(result.unwrap()));
        }
        realm.rotate_key().await;
    }
    let headers: Vec<_> = tokens.iter().map(|token| token.split('.').next()).collect();
    assert!(headers[0] != headers[1] && headers[1] != headers[2]);
}

async fn every_algorithm_verifies(keycloak: Keycloak) {
    for algorithm in [
        "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA",
    ] {
        let realm = keycloak.realm_with(|realm| {
            realm["defaultSignatureAlgorithm"] = json!(algorithm);
            realm["users"] = json!([]);
        });
        let realm = realm.await;
        let token = realm.service_token("api").await;
        assert_eq!(claims_of(&format!(".{token}"))["alg"], algorithm);
        Validator::new(&realm.config("api"))
            .unwrap()
            .validate(token)
            .await
            .unwrap();
    }
}

async fn introspection_sees_logouts_and_lightweight_tokens(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let [local, introspect] = in_both_modes(realm.config("api"));
    let light = realm.login("light", "alice").await.access_token;
    assert!(introspect.validate(&light).await.unwrap().has_role("admin"));
    assert_eq!(cause(&local, &light).await, Cause::MissingSubject);

    let tokens = realm.login("spa", "alice").await;
    introspect.validate(&tokens.access_token).await.unwrap();
    realm.logout("spa", &tokens).await;
    assert_eq!(
        cause(&introspect, &tokens.access_token).await,
        Cause::Inactive
    );
    local.validate(&tokens.access_token).await.unwrap();
}

async fn an_internal_address_works_or_is_explained(keycloak: Keycloak) {
    let through_other_host =
        |realm: &Realm| in_both_modes(realm.config("api").internal_url(keycloak.other_url()));

    let realm = keycloak.realm().await;
    let token = realm.service_token("api").await;
    let [local, introspect] = through_other_host(&realm);
    local.validate(&token).await.unwrap();
    let refusal = introspect.validate(&token).await.unwrap_err();
    assert_eq!(refusal.cause(), Cause::Misconfigured);
    assert!(
        refusal
            .detail()
            .unwrap()
            .contains("is not the URL that we asked"),
        "{refusal}"
    );

    // Nothing listens at this public address, so every call must go to the internal one.
    let public = "http://127.0.0.1:1";
    let mut realm = keycloak
        .realm_with(|realm| realm["attributes"] = json!({"frontendUrl": public}))
        .await;
    let token = realm.service_token("api").await;
    realm.issuer = format!("{public}/realms/{}", realm.name);
    for validator in through_other_host(&realm) {
        assert_eq!(
            validator.validate(&token).await.unwrap().issuer(),
            realm.issuer
        );
    }
}

async fn our_own_mistakes_are_never_the_callers(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let token = realm.service_token("api").await;
    let introspecting = realm
        .config("api")
        .audience(["api"])
        .validation(Validation::Introspect);
    for config in [
        introspecting.clone().client_secret("wrong"),
        introspecting.client_id("spa"),
    ] {
        assert_eq!(
            cause(&Validator::new(&config).unwrap(), &token).await,
            Cause::Misconfigured
        );
    }
    realm.admin("DELETE", "", None).await.expect(204);
    for validator in in_both_modes(realm.config("api")) {
        assert_eq!(cause(&validator, &token).await, Cause::Misconfigured);
    }
}
