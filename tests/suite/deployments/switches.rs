//! Every switch on a client's Settings and Advanced tabs either works, or is named by our error.
//! The Credentials tab is in `client_auth`.

use serde_json::{Value, json};
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::{Refusal, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{Browser, Call, Keycloak, Logs, Realm, on_real_keycloak};

use super::{open_as, set};
use crate::browser_app::App;

on_real_keycloak!(
    each_switch_works_or_is_named,
    a_mapper_may_write_the_verified_flag_as_text
);

/// The words that our error must have, for calls with tokens and for a browser login. No words
/// mean that it works.
struct Case(Value, &'static str, &'static str);

fn cases(modulus: &str) -> Vec<Case> {
    let works = |settings| Case(settings, "", "");
    let both = |settings, words| Case(settings, words, words);
    let jwks = json!({"keys": [{
        "kty": "RSA", "use": "enc", "alg": "RSA-OAEP", "kid": "1", "e": "AQAB", "n": modulus,
    }]});
    let encrypted = |name: &str| {
        json!({
            format!("{name}.encrypted.response.alg"): "RSA-OAEP", format!("{name}.encrypted.response.enc"): "A128GCM",
            "use.jwks.string": "true", "jwks.string": jwks.to_string(),
        })
    };
    vec![
        works(json!({
            "implicitFlowEnabled": true, "frontchannelLogout": true, "fullScopeAllowed": false,
            "alwaysDisplayInConsole": true, "oauth2.device.authorization.grant.enabled": "true",
            "oidc.ciba.grant.enabled": "true", "standard.token.exchange.enabled": "true",
            "backchannel.logout.session.required": "false", "backchannel.logout.revoke.offline.tokens": "true",
            "display.on.consent.screen": "true", "logout.confirmation.enabled": "true",
        })),
        works(json!({
            "exclude.session.state.from.auth.response": "true", "client_credentials.use_refresh_token": "true",
            "token.response.type.bearer.lower-case": "true", "access.token.header.type.rfc9068": "true",
            "client.introspection.response.allow.jwt.claim.enabled": "true",
            "authorization.signed.response.alg": "ES256", "request.object.signature.alg": "ES256",
            "access.token.lifespan": "120", "client.session.idle.timeout": "300", "client.session.max.lifespan": "600",
        })),
        works(json!({
            "access.token.signed.response.alg": "ES384", "id.token.signed.response.alg": "EdDSA",
            "user.info.response.signature.alg": "PS256",
        })),
        works(json!({"use.refresh.tokens": "false"})),
        works(json!({"pkce.code.challenge.method": ""})),
        Case(json!({"enabled": false}), "is enabled", KEYCLOAKS_PAGE),
        Case(json!({"publicClient": true}), "Client authentication", ""),
        Case(
            json!({"standardFlowEnabled": false}),
            "",
            "\"Standard flow\"",
        ),
        Case(
            json!({"directAccessGrantsEnabled": false}),
            "\"Direct access grants\"",
            "",
        ),
        Case(
            json!({"serviceAccountsEnabled": false}),
            "\"Service account roles\"",
            "",
        ),
        Case(
            json!({"consentRequired": true}),
            "\"Consent required\"",
            KEYCLOAKS_PAGE,
        ),
        Case(
            json!({"redirectUris": ["https://other.example/*"]}),
            "",
            KEYCLOAKS_PAGE,
        ),
        Case(
            json!({"request.object.required": "request only"}),
            "",
            KEYCLOAKS_PAGE,
        ),
        Case(
            json!({"pkce.code.challenge.method": "plain"}),
            "",
            "\"PKCE Method\"",
        ),
        Case(
            json!({"exclude.issuer.from.auth.response": "true"}),
            "",
            "Exclude Issuer",
        ),
        Case(
            json!({"id.token.signed.response.alg": "HS256"}),
            "",
            "ID token signature algorithm",
        ),
        Case(encrypted("id.token"), "", "ID token encryption"),
        Case(encrypted("user.info"), "User info response encryption", ""),
        both(
            json!({"access.token.signed.response.alg": "HS256"}),
            "Access token signature algorithm",
        ),
        both(
            json!({"client.use.lightweight.access.token.enabled": "true"}),
            "lightweight",
        ),
        both(
            json!({"dpop.bound.access.tokens": "true"}),
            "Require DPoP bound tokens",
        ),
        both(
            json!({"tls.client.certificate.bound.access.tokens": "true"}),
            "Mutual TLS",
        ),
        // Last, since the service goes on pushing its requests.
        works(json!({"require.pushed.authorization.requests": "true"})),
    ]
}

/// The browser stays at Keycloak, so the service has nothing to report; `doctor` names these.
const KEYCLOAKS_PAGE: &str = "the browser stays at Keycloak";

async fn call_with_tokens(realm: &Realm) -> Result<(), Refusal> {
    let config = realm.config("api");
    let client = OAuthClient::new(&config).unwrap();
    let tokens = client.password("alice", "alice-password").await?;
    for mode in [Validation::Local, Validation::Introspect] {
        let validator = Validator::new(&config.clone().validation(mode)).unwrap();
        validator.validate(tokens.access_token()).await?;
    }
    let user = client.userinfo(tokens.access_token()).await?;
    assert_eq!(user.username.as_deref(), Some("alice"));
    client.client_credentials().await?;
    Ok(())
}

async fn log_in_and_out(app: &App) -> Result<(), String> {
    let (logs, mut browser) = (Logs::capture(), Browser::default());
    let (url, page) = open_as(&mut browser, &app.at("/deep/me"), "alice").await;
    if !url.starts_with(&app.url) {
        return Err(KEYCLOAKS_PAGE.into());
    }
    if page.text != "alice" {
        return Err(logs.lines_with("").concat().replace('\\', ""));
    }
    let csrf_token = app
        .get(&mut browser, "/auth/session")
        .await
        .string("csrf_token");
    let logout = Call::post(app.at("/auth/logout")).header("x-csrftoken", csrf_token);
    browser.send(logout).await.expect(200);
    Ok(())
}

async fn each_switch_works_or_is_named(keycloak: Keycloak) {
    let app = App::start(&keycloak, |login| login).await;
    let realm = &app.realm;
    let keys = Call::get(format!("{}/protocol/openid-connect/certs", realm.issuer));
    let modulus = keys.send().await.json()["keys"][0]["n"].take();
    let stock = realm
        .admin("GET", "/clients?clientId=api", None)
        .await
        .json()[0]
        .take();
    let mut wrong = Vec::new();
    for Case(settings, with_tokens, in_a_browser) in cases(modulus.as_str().unwrap()) {
        let change = |client: &mut Value| {
            // Keycloak keeps an attribute that an update leaves out.
            let earlier = std::mem::replace(client, stock.clone());
            for name in earlier["attributes"].as_object().unwrap().keys() {
                client["attributes"]
                    .as_object_mut()
                    .unwrap()
                    .entry(name)
                    .or_insert(json!(""));
            }
            set(client, &settings);
        };
        realm.change_client("api", change).await;
        let called = call_with_tokens(realm)
            .await
            .map_err(|refusal| refusal.to_string());
        for (outcome, words) in [
            (called, with_tokens),
            (log_in_and_out(&app).await, in_a_browser),
        ] {
            match outcome {
                Ok(()) if words.is_empty() => {}
                Err(error) if !words.is_empty() && error.contains(words) => {}
                outcome => wrong.push(format!(
                    "{settings}\n  expected {words:?}, found {outcome:?}"
                )),
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

async fn a_mapper_may_write_the_verified_flag_as_text(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        realm["clients"][0]["defaultClientScopes"] = json!(["basic"]);
        for (claim, property) in [("email_verified", "emailVerified"), ("email", "email")] {
            let mappers = realm["clients"][0]["protocolMappers"].as_array_mut();
            mappers.unwrap().push(json!({
                "name": claim, "protocol": "openid-connect", "protocolMapper": "oidc-usermodel-property-mapper",
                "config": {
                    "claim.name": claim, "user.attribute": property, "jsonType.label": "String",
                    "access.token.claim": "true", "userinfo.token.claim": "true", "introspection.token.claim": "true",
                },
            }));
        }
        realm["users"][1]["emailVerified"] = json!(false);
    });
    let realm = realm.await;
    let config = realm.config("api");
    for (user, is_verified) in [("alice", true), ("bob", false)] {
        let token = realm.login("api", user).await.access_token;
        let info = OAuthClient::new(&config).unwrap().userinfo(&token).await;
        assert_eq!(info.unwrap().email_verified, is_verified);
        for mode in [Validation::Local, Validation::Introspect] {
            let validator = Validator::new(&config.clone().validation(mode)).unwrap();
            let user = validator.validate(&token).await.unwrap();
            assert_eq!(user.email_verified(), is_verified);
        }
    }
}

#[test]
fn only_true_counts_as_verified() {
    for (claim, is_verified) in [
        (json!("True"), true),
        (json!(["true"]), true),
        (json!([true]), true),
        (json!("false"), false),
        (json!(["true", "false"]), false),
        (json!("yes"), false),
        (json!(1), false),
        (json!(null), false),
    ] {
        let user = Token::user("alice")
            .claim("email_verified", &claim)
            .principal();
        assert_eq!(user.email_verified(), is_verified, "{claim}");
        let info = json!({"sub": "a", "email": ["a@b.test"], "email_verified": claim});
        let info: tower_keycloak::oauth::UserInfo = serde_json::from_value(info).unwrap();
        assert_eq!(info.email_verified, is_verified, "{claim}");
    }
}

#[tokio::test]
async fn keycloaks_words_reach_our_error_whatever_the_status() {
    let token = FakeRealm::start().await.sign(Token::user("alice"));
    for status in [400, 401, 403, 404, 429, 500, 503] {
        let reply = json!({"error": "a_code", "error_description": "its own words"}).to_string();
        let status = axum::http::StatusCode::from_u16(status).unwrap();
        let url = tower_keycloak_tests::serve(axum::Router::new().fallback((status, reply))).await;
        let issuer = tower_keycloak_tests::claims_of(&token)["iss"].take();
        let config = tower_keycloak::Config::new(issuer.as_str().unwrap()).internal_url(url);
        let config = config.client_id("api").client_secret("secret");
        let client = OAuthClient::new(&config).unwrap();
        let mut errors = vec![
            client.refresh("token").await.unwrap_err().to_string(),
            client.userinfo(&token).await.unwrap_err().to_string(),
        ];
        for mode in [Validation::Local, Validation::Introspect] {
            let validator = Validator::new(&config.clone().validation(mode)).unwrap();
            errors.push(validator.validate(&token).await.unwrap_err().to_string());
        }
        for error in errors {
            assert!(error.contains("its own words"), "{status}: {error}");
        }
    }
}
