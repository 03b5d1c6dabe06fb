//! The OAuth client and the service account.

use std::convert::Infallible;
use std::time::Duration;

use axum::http::Request;
use futures_util::future::join_all;
use reqwest::Url;
use serde_json::json;
use tower::{ServiceBuilder, ServiceExt};
use tower_keycloak::oauth::GrantErrorKind::*;
use tower_keycloak::oauth::{
    GrantError, GrantErrorKind, OAuthClient, ServiceAccount, ServiceAccountLayer,
};
use tower_keycloak::{Config, Validator};
use tower_keycloak_testkit::{FakeRealm, Outage};
use tower_keycloak_tests::{
    Browser, Keycloak, claims_of, client, on_every_keycloak, on_real_keycloak,
};

on_every_keycloak!(
    a_session_runs_its_course,
    failures_are_typed,
    a_code_is_redeemed_once
);
on_real_keycloak!(a_token_is_exchanged, missing_consent_ends_a_grant);

fn oauth(config: Config) -> OAuthClient {
    OAuthClient::new(&config).unwrap()
}

fn kind<T: std::fmt::Debug>(result: Result<T, GrantError>) -> GrantErrorKind {
    result.unwrap_err().kind()
}

async fn a_session_runs_its_course(keycloak: Keycloak) {
    let realm = keycloak
        .realm_with(|realm| realm["clients"][0]["secret"] = json!("a+b%41:c é&="))
        .await;
    for name in ["api", "spa"] {
        let client = oauth(realm.config(name));
        let first = client
            .password(" Alice@example.test ", "alice-password")
            .await
            .unwrap();
        keycloak.assert_expires_in(first.expires_in().as_secs(), 300);
        assert!(first.id_token().is_some() && first.refresh_expires_in().is_some());
        assert!(!format!("{first:?}").contains("eyJ"));
        let info = client.userinfo(first.access_token()).await.unwrap();
        assert_eq!(
            (info.username.as_deref(), info.email_verified),
            (Some("alice"), true)
        );

        let second = client
            .refresh(first.refresh_token().unwrap())
            .await
            .unwrap();
        let refresh_token = second.refresh_token().unwrap();
        client.logout(refresh_token).await.unwrap();
        client.logout(refresh_token).await.unwrap();
        assert_eq!(kind(client.refresh(refresh_token).await), InvalidGrant);
        assert_eq!(
            kind(client.userinfo(second.access_token()).await),
            InvalidGrant
        );

        let third = client
            .clone()
            .scopes([""; 0])
            .password("alice", "alice-password")
            .await
            .unwrap();
        assert_eq!(
            kind(client.userinfo(third.access_token()).await),
            Misconfigured
        );
        client.revoke(third.refresh_token().unwrap()).await.unwrap();
        assert_eq!(
            kind(client.refresh(third.refresh_token().unwrap()).await),
            InvalidGrant
        );
    }
    let service = oauth(realm.config("api"))
        .client_credentials()
        .await
        .unwrap();
    assert_eq!(
        (service.refresh_token(), service.refresh_expires_in()),
        (None, None)
    );
}

async fn failures_are_typed(keycloak: Keycloak) {
    let realm = keycloak
        .realm_with(|realm| {
            realm["users"][1]["enabled"] = json!(false);
            realm["users"][2]["requiredActions"] = json!(["UPDATE_PASSWORD"]);
            realm["clients"][2]["directAccessGrantsEnabled"] = json!(false);
        })
        .await;
    let api = oauth(realm.config("api"));
    for (user, password, expected) in [
        ("alice", "wrong", WrongCredentials),
        ("nobody", "wrong", WrongCredentials),
        ("", "", WrongCredentials),
        ("carol", "wrong", WrongCredentials),
        ("bob", "bob-password", Disabled),
        ("carol", "carol-password", NotFullySetUp),
    ] {
        assert_eq!(kind(api.password(user, password).await), expected, "{user}");
    }
    for config in [
        realm.config("api").client_secret("wrong"),
        realm.config("unknown"),
        realm.config("unmapped"),
    ] {
        assert_eq!(
            kind(oauth(config).password("alice", "alice-password").await),
            Misconfigured
        );
    }
    assert_eq!(
        kind(oauth(realm.config("spa")).client_credentials().await),
        Misconfigured
    );
    assert_eq!(
        [
            kind(api.logout("junk").await),
            kind(api.revoke("junk").await),
            kind(api.refresh("junk").await)
        ],
        [InvalidGrant; 3]
    );

    let refresh_token = realm.login("api", "alice").await.refresh_token;
    let by_other_name = oauth(realm.config("api").internal_url(keycloak.other_url()));
    assert_eq!(
        kind(by_other_name.refresh(&refresh_token).await),
        Misconfigured
    );
}

async fn a_code_is_redeemed_once(keycloak: Keycloak) {
    // RFC 7636, appendix B.
    let (verifier, challenge) = (
        "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk",
        "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM",
    );
    let realm = keycloak
        .realm_with(|realm| {
            realm["clients"][1]["standardFlowEnabled"] = json!(true);
            realm["clients"][1]["redirectUris"] = json!(["http://127.0.0.1/*"]);
        })
        .await;
    let back = "http://127.0.0.1:1/back";
    let url = format!(
        "{}/protocol/openid-connect/auth?client_id=spa&response_type=code&scope=openid\
         &redirect_uri={back}&code_challenge={challenge}&code_challenge_method=S256",
        realm.issuer
    );
    let new_code = async || {
        let callback = Url::parse(&Browser::default().log_in(&url, "alice").await).unwrap();
        callback
            .query_pairs()
            .find(|(name, _)| name == "code")
            .unwrap()
            .1
            .into_owned()
    };
    let spa = oauth(realm.config("spa"));
    assert_eq!(
        kind(
            spa.authorization_code(&new_code().await, back, challenge)
                .await
        ),
        InvalidGrant
    );

    let code = new_code().await;
    let tokens = spa.authorization_code(&code, back, verifier).await.unwrap();
    assert_eq!(
        claims_of(tokens.access_token())["preferred_username"],
        "alice"
    );
    assert_eq!(
        kind(spa.authorization_code(&code, back, verifier).await),
        InvalidGrant
    );
    assert_eq!(
        realm.introspect("api", tokens.access_token()).await["active"],
        false
    );
}

async fn a_token_is_exchanged(keycloak: Keycloak) {
    let realm = keycloak
        .realm_with(|realm| {
            realm["clients"][0]["attributes"] = json!({"standard.token.exchange.enabled": "true"})
        })
        .await;
    let (api, token) = (
        oauth(realm.config("api")),
        realm.login("spa", "bob").await.access_token,
    );
    let exchanged = claims_of(
        api.exchange(&token, Some("stranger"))
            .await
            .unwrap()
            .access_token(),
    );
    assert_eq!(
        [
            &exchanged["azp"],
            &exchanged["aud"],
            &exchanged["preferred_username"]
        ],
        ["api", "stranger", "bob"]
    );

    let not_for_us = realm.login("unmapped", "carol").await.access_token;
    assert_eq!(kind(api.exchange(&not_for_us, None).await), InvalidGrant);
    assert_eq!(kind(api.exchange("junk", None).await), InvalidGrant);
    assert_eq!(
        kind(oauth(realm.config("stranger")).exchange(&token, None).await),
        Misconfigured
    );

    // Keycloak calls these `invalid_client`, although our credentials are good.
    let assert_advice = async |audience, advice| {
        let error = api.exchange(&token, Some(audience)).await.unwrap_err();
        let words = error.to_string();
        assert_eq!(error.kind(), Misconfigured);
        assert!(words.contains(advice), "{words}");
        assert!(!words.contains("SECRET"), "{words}");
    };
    assert_advice("nobody", "no client has the id").await;
    if keycloak.mock.is_none() {
        assert_advice("unmapped", "a client scope that adds that audience").await;
        let disable = |client: &mut serde_json::Value| client["enabled"] = json!(false);
        realm.change_client("stranger", disable).await;
        assert_advice("stranger", "an exchange's audience").await;
    }
}

#[tokio::test]
async fn an_outage_is_unavailable_and_confirms_nothing() {
    let realm = FakeRealm::start().await;
    let client = oauth(realm.config().timeout(Duration::from_millis(100)));
    for outage in [Outage::Down, Outage::Hang, Outage::Html] {
        realm.keycloak().set_outage(Some(outage));
        assert_eq!(
            [
                kind(client.password("a", "b").await),
                kind(client.logout("a").await)
            ],
            [Unavailable; 2]
        );
    }
}

#[tokio::test]
async fn the_service_account_shares_renews_early_and_rides_out_an_outage() {
    let realm = FakeRealm::start().await;
    let keycloak = realm.keycloak();
    let account = ServiceAccount::new(&realm.config()).unwrap();
    let twenty_at_once = async |after_seconds| {
        keycloak.clock().advance(Duration::from_secs(after_seconds));
        let outcomes = join_all((0..20).map(|_| account.tokens())).await;
        (
            outcomes.iter().filter(|outcome| outcome.is_ok()).count(),
            keycloak.requests_to("/token"),
        )
    };
    assert_eq!(twenty_at_once(0).await, (20, 1));
    assert_eq!(twenty_at_once(200).await, (20, 1));
    assert_eq!(twenty_at_once(30).await, (20, 2));
    keycloak.set_outage(Some(Outage::Down));
    assert_eq!(twenty_at_once(230).await, (20, 3));
    assert_eq!(twenty_at_once(70).await, (0, 4));
    keycloak.set_outage(None);
    assert_eq!(twenty_at_once(0).await, (20, 5));
}

#[tokio::test]
async fn outbound_calls_carry_the_service_accounts_token() {
    let realm = FakeRealm::start().await;
    let account = ServiceAccount::new(&realm.config()).unwrap();
    let service = ServiceBuilder::new()
        .layer(ServiceAccountLayer::new(account.clone()))
        .concurrency_limit(1)
        .service_fn(|request: Request<()>| {
            std::future::ready(Ok::<_, Infallible>(
                request.headers()["authorization"].clone(),
            ))
        });
    let by_layer = service.oneshot(Request::new(())).await.unwrap();
    let by_helper = account
        .authorize(client().get("http://127.0.0.1:1"))
        .await
        .unwrap()
        .build()
        .unwrap();
    assert_eq!(by_layer, by_helper.headers()["authorization"]);
    assert!(by_layer.is_sensitive());

    let token = by_layer.to_str().unwrap().strip_prefix("Bearer ").unwrap();
    let principal = Validator::new(&realm.config())
        .unwrap()
        .validate(token)
        .await
        .unwrap();
    assert_eq!(principal.username(), Some("service-account-api"));
}

async fn missing_consent_ends_a_grant(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let (client, tokens) = (
        oauth(realm.config("api")),
        realm.login("api", "alice").await,
    );
    let unknown_scope = client
        .clone()
        .scopes(["unknown"])
        .client_credentials()
        .await;
    assert_eq!(unknown_scope.unwrap_err().kind(), Misconfigured);
    realm
        .change_client("api", |client| client["consentRequired"] = json!(true))
        .await;
    assert_eq!(
        client
            .refresh(&tokens.refresh_token)
            .await
            .unwrap_err()
            .kind(),
        InvalidGrant
    );
}
