//! One realm under several host names, and under several spellings of one.

use serde_json::json;
use tower_keycloak::{Cause, Config, Keycloak as Setup, Tenants, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Call, Keycloak, Realm, Tokens, claims_of, eventually, on_every_keycloak, on_real_keycloak,
};

use super::store_events;

on_every_keycloak!(an_alias_gives_one_identity_and_revocation_covers_it);
on_real_keycloak!(an_issuer_copied_from_a_token_matches_it);

const MODES: [Validation; 3] = [
    Validation::Local,
    Validation::Hybrid,
    Validation::Introspect,
];

async fn log_in_at(realm: &Realm, host: &str, user: &str) -> Tokens {
    let password = format!("{user}-password");
    let form = [
        ("grant_type", "password"),
        ("scope", "openid"),
        ("client_id", "api"),
        ("client_secret", "api-secret"),
        ("username", user),
        ("password", &password),
    ];
    let call = Call::post(format!("{}/protocol/openid-connect/token", realm.issuer));
    call.header("host", host)
        .form(&form)
        .send()
        .await
        .expect(200)
        .parse()
}

async fn an_alias_gives_one_identity_and_revocation_covers_it(keycloak: Keycloak) {
    let realm = keycloak.realm_with(store_events).await;
    let alias = keycloak.other_url();
    let host = alias.trim_start_matches("http://");
    let aliased = realm.config("api").issuer_aliases([&alias]);
    let own = realm.login("api", "alice").await.access_token;
    for config in [aliased.clone(), aliased.clone().internal_url(&alias)] {
        for mode in MODES {
            let setup = Setup::builder(config.clone().validation(mode)).revocation();
            let setup = setup.build().unwrap();
            let (validator, client) = (setup.validator(), setup.oauth().unwrap());
            eventually("it is ready", async || setup.health().is_ready()).await;
            let other = log_in_at(&realm, host, "alice").await;
            assert_ne!(claims_of(&other.access_token)["iss"], realm.issuer);

            let user = validator.validate(&other.access_token).await.unwrap();
            assert_eq!(user.issuer(), realm.issuer);
            assert_eq!(
                user.identity(),
                validator.validate(&own).await.unwrap().identity()
            );
            client.userinfo(&other.access_token).await.unwrap();
            let fresh = client.refresh(&other.refresh_token).await.unwrap();

            // Through another client, so that only the poller can tell the validator.
            let outsider = tower_keycloak::oauth::OAuthClient::new(&config).unwrap();
            outsider
                .logout(fresh.refresh_token().unwrap())
                .await
                .unwrap();
            eventually("the logout counts", async || {
                (validator.validate(&other.access_token).await).is_err_and(|no| no.status() == 401)
            })
            .await;
            validator.validate(&own).await.unwrap();
        }
    }

    let other = log_in_at(&realm, host, "bob").await.access_token;
    let refusal = Validator::new(&realm.config("api"))
        .unwrap()
        .validate(&other)
        .await;
    assert_eq!(refusal.unwrap_err().cause(), Cause::WrongIssuer);

    let platform = aliased.for_realm("platform").unwrap().audience(["api"]);
    let tenants = Tenants::new(&platform).unwrap();
    let tenant = platform.for_realm(&realm.name).unwrap().audience(["api"]);
    tenants.insert("acme", tenant).unwrap();
    let verify = async || {
        use tower_keycloak::extend::{Credential, Verifier};
        tenants.verify(Credential::bearer(&other)).await
    };
    assert_eq!(verify().await.unwrap().issuer(), realm.issuer);
    let twin = Config::new(format!("{alias}/realms/{}", realm.name)).audience(["api"]);
    assert!(tenants.insert("twin", twin).is_err());
    tenants.remove("acme");
    assert_eq!(verify().await.unwrap_err().cause(), Cause::WrongIssuer);
}

async fn an_issuer_copied_from_a_token_matches_it(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let host = keycloak
        .other_url()
        .replace("http://localhost", "LocalHost");
    let token = log_in_at(&realm, &host, "alice").await.access_token;
    let issuer = claims_of(&token)["iss"].as_str().unwrap().to_owned();
    assert!(issuer.contains("LocalHost"));
    let validate = async |token: &str, mode| {
        let config = Config::from_vars([("KEYCLOAK_ISSUER", &issuer)]).unwrap();
        let config = config.client_id("api").client_secret("api-secret");
        let config = config
            .timeout(tower_keycloak_tests::PATIENCE)
            .validation(mode);
        Validator::new(&config)
            .unwrap()
            .validate(token)
            .await
            .unwrap();
    };
    for mode in MODES {
        validate(&token, mode).await;
    }

    // A fixed host name makes discovery spell it so too.
    let fixed = json!({"attributes": {"frontendUrl": format!("http://{host}")}});
    realm.admin("PUT", "", Some(fixed)).await.expect(204);
    let token = realm.login("api", "alice").await.access_token;
    for mode in MODES {
        validate(&token, mode).await;
    }
}

#[tokio::test]
async fn every_spelling_matches_itself_and_keeps_the_usual_identity() {
    let realm = FakeRealm::start().await;
    for server in [
        "https://SSO.example",
        "https://sso.example:443",
        "https://sso.example//",
        "HTTPS://sso.example",
    ] {
        let issuer = format!("{server}/realms/test");
        let token = realm.sign(Token::user("alice").claim("iss", &issuer));
        let mut configs = vec![Config::new(&issuer)];
        if !server.ends_with('/') {
            let parts = [("KEYCLOAK_URL", server), ("KEYCLOAK_REALM", "test")];
            configs.push(Config::from_vars(parts).unwrap());
            let master = Config::new(format!("{server}/realms/master"));
            configs.push(master.for_realm("test").unwrap());
        }
        for config in configs {
            let config = config.internal_url(realm.keycloak().url());
            let validator = Validator::new(&config.audience(["api"])).unwrap();
            let user = validator.validate(&token).await.unwrap();
            assert_eq!(user.issuer(), "https://sso.example/realms/test");
        }
    }
}

#[test]
fn an_alias_must_be_the_same_realm_on_a_private_channel() {
    for alias in [
        "https://b.example/realms/other",
        "http://b.example",
        "b.example",
    ] {
        let config = Config::new("https://a.example/realms/acme").audience(["api"]);
        let error = Validator::new(&config.issuer_aliases([alias])).unwrap_err();
        assert_eq!(error.variable(), "KEYCLOAK_ISSUER_ALIASES", "{error}");
    }
}
