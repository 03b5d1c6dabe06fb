//! The extractors `Claims` and `AccessToken`, and impersonation.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::middleware::map_request;
use axum::routing::get;
use serde::{Deserialize, Deserializer};
use serde_json::json;
use tower_keycloak::dpop::Dpop;
use tower_keycloak::extend::{Credential, CredentialSource, Lookup};
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{
    AccessToken, AuthLayer, Claims, Keycloak as Setup, TokenSources, Validation, Validator,
};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Browser, Call, Keycloak, Logs, eventually, give_rights, on_every_keycloak, on_real_keycloak,
};

use crate::browser_app::{App, parameter};
use crate::organizations::id_of;

on_every_keycloak!(
    claims_follow_keycloak_once_a_token_is_checked_again,
    a_cookie_caller_has_the_sessions_token,
);
on_real_keycloak!(an_impersonator_is_shown);

#[tokio::test]
async fn claims_are_parsed_once_for_each_token_and_type() {
    static PARSES: AtomicUsize = AtomicUsize::new(0);
    fn counted<'de, D: Deserializer<'de>>(value: D) -> Result<u8, D::Error> {
        PARSES.fetch_add(1, Ordering::Relaxed);
        u8::deserialize(value)
    }
    #[derive(Deserialize)]
    struct Desk {
        #[serde(deserialize_with = "counted")]
        floor: u8,
    }
    #[derive(Deserialize)]
    struct Name {
        sub: String,
    }

    let (realm, logs) = (FakeRealm::start().await, Logs::capture());
    let both =
        async |desk: Claims<Desk>, name: Claims<Name>| format!("{} {}", name.sub, desk.floor);
    let maybe = async |desk: Option<Claims<Desk>>| desk.is_some().to_string();
    let app = Router::new()
        .route("/", get(both))
        .route("/maybe", get(maybe))
        .layer(AuthLayer::new(Validator::new(&realm.config()).unwrap()).optional());
    let alice = realm.sign(Token::user("alice").claim("floor", 3));
    let bob = realm.sign(Token::user("bob").claim("floor", "third"));
    let ask = async |path, token| Call::get(path).bearer(token).to(&app).await;
    for _ in 0..3 {
        assert_eq!(ask("/", &alice).await.text, "alice 3");
        assert_eq!(ask("/maybe", &alice).await.text, "true");
        (ask("/", &bob).await).expect_error(403, "Token lacks a required claim");
        ask("/maybe", &bob).await.expect(403);
    }
    assert_eq!(PARSES.load(Ordering::Relaxed), 2);
    assert_eq!(logs.lines_with("Desk: \\\"invalid type").len(), 6);

    let carol = realm.sign(Token::user("carol"));
    ask("/", &carol).await.expect(403);
    assert_eq!(logs.lines_with("missing field `floor`").len(), 1);
    Call::get("/").to(&app).await.expect(401);
    assert_eq!(Call::get("/maybe").to(&app).await.text, "false");
}

async fn claims_follow_keycloak_once_a_token_is_checked_again(keycloak: Keycloak) {
    #[derive(Deserialize)]
    struct Name {
        given_name: String,
    }
    let realm = keycloak.realm_with(|realm| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        give_rights(realm, "api", &["view-events", "view-users"]);
    });
    let realm = realm.await;
    let setup = Setup::builder(realm.config("api")).revocation();
    let app = Router::new()
        .route("/", get(async |name: Claims<Name>| name.given_name.clone()))
        .layer(setup.build().unwrap().layer());
    let token = realm.login("spa", "alice").await.access_token;
    let name = async || Call::get("/").bearer(&token).to(&app).await.text;
    assert_eq!(name().await, "Alice");

    let user = format!(
        "/users/{}",
        id_of(&realm, "/users", "username", "alice").await
    );
    let renamed = Some(json!({"firstName": "Alicia"}));
    realm.admin("PUT", &user, renamed).await.expect(204);
    eventually("the new name shows", async || name().await == "Alicia").await;
}

fn echo() -> Router {
    let echo = async |token: Option<AccessToken>| {
        token.map_or("nobody".into(), |token| {
            let (header, text) = (token.bearer_header(), token.expose_token());
            assert!(header.is_sensitive() && header == format!("Bearer {text}"));
            assert_eq!(format!("{token:?}"), "AccessToken { .. }");
            text.to_owned()
        })
    };
    Router::new().route("/", get(echo))
}

struct ProxyHeader;

impl CredentialSource for ProxyHeader {
    fn find<'r>(&self, request: &'r Parts) -> Lookup<'r> {
        let token = request.headers.get("x-token").map(Credential::bearer);
        token.map_or(Lookup::Absent, Lookup::Found)
    }
}

#[tokio::test]
async fn the_access_token_is_the_one_that_was_verified() {
    let realm = FakeRealm::start().await;
    let [token, other] = ["alice", "bob"].map(|name| realm.sign(Token::user(name)));
    for config in [
        realm.config(),
        realm.config().validation(Validation::Hybrid),
        realm.config().validation(Validation::Introspect),
        realm.config().revocations(RevocationList::default()),
    ] {
        let auth = AuthLayer::new(Validator::new(&config).unwrap()).optional();
        let by_query = auth.clone().source(TokenSources::new().query("t"));
        let by_proxy = auth.clone().source(ProxyHeader);
        let with_both = || Call::get("/").header("x-token", &token).bearer(&other);
        // Twice, since a cached token takes another path.
        for _ in 0..2 {
            for (app, call, expected) in [
                (
                    echo().layer(auth.clone()),
                    Call::get("/").bearer(&token),
                    &*token,
                ),
                (echo().layer(auth.clone()), Call::get("/"), "nobody"),
                (
                    echo().layer(by_query.clone()),
                    Call::get(format!("/?t={token}")),
                    &token,
                ),
                (echo().layer(by_proxy.clone()), with_both(), &token),
                (
                    echo().layer(by_proxy.clone()),
                    Call::get("/").bearer(&other),
                    "nobody",
                ),
                (
                    echo().layer(auth.clone()).layer(by_proxy.clone()),
                    with_both(),
                    &other,
                ),
            ] {
                assert_eq!(call.to(&app).await.expect(200).text, expected);
            }
        }
    }
}

#[tokio::test]
async fn a_header_that_middleware_replaced_is_not_the_callers_token() {
    let realm = FakeRealm::start().await;
    let service = format!("Bearer {}", realm.sign(Token::user("service")));
    let replace = move |mut request: Request| {
        (request.headers_mut()).insert("authorization", service.parse().unwrap());
        std::future::ready(request)
    };
    let auth = AuthLayer::new(Validator::new(&realm.config()).unwrap());
    let app = echo().layer(map_request(replace)).layer(auth);
    let call = Call::get("/").bearer(&realm.sign(Token::user("alice")));
    call.to(&app).await.expect(503);
}

#[tokio::test]
async fn a_bound_token_is_found_under_its_own_scheme() {
    let (realm, client) = (FakeRealm::start().await, crate::dpop::Client::new());
    let auth = AuthLayer::new(Validator::new(&realm.config()).unwrap());
    let app = echo().layer(auth.dpop(Dpop::new("https://api.example").unwrap()));
    let token = realm.sign(client.bound());
    let proof = client.proof(&token, |_, claims| {
        claims["htu"] = json!("https://api.example/")
    });
    let call = Call::get("/").header("authorization", format!("DPoP {token}"));
    assert_eq!(call.header("dpop", proof).to(&app).await.text, token);
}

async fn a_cookie_caller_has_the_sessions_token(keycloak: Keycloak) {
    let app = App::start(&keycloak, |login| login).await;
    let (mut browser, _) = app.logged_in("alice").await;
    let of_session = app.get(&mut browser, "/token").await.expect(200).text;
    let bearer = app.realm.login("spa", "bob").await.access_token;

    let plain = Validator::new(&app.realm.config("api")).unwrap();
    let by_cookie = || browser.with_cookies(Call::get("/"));
    let routes = echo().layer(app.login.layer());
    assert_eq!(by_cookie().to(&routes).await.text, of_session);
    assert_eq!(by_cookie().bearer(&bearer).to(&routes).await.text, bearer);
    assert_eq!(
        plain.validate(of_session).await.unwrap().username(),
        Some("alice")
    );
}

#[test]
fn any_claim_of_impersonation_counts() {
    let shown = |name, value| {
        let user = Token::user("alice").claim(name, value).principal();
        user.impersonator().map(ToString::to_string)
    };
    let chain = json!({"sub": "now", "act": {"sub": "earlier"}});
    assert_eq!(shown("act", chain).unwrap(), "now");
    assert_eq!(shown("impersonator", json!({"id": "7"})).unwrap(), "7");
    assert_eq!(shown("act", json!(["odd"])).unwrap(), "unknown");
    assert_eq!(shown("act", json!(null)), None);
    assert_eq!(shown("actor", json!({"sub": "x"})), None);
}

async fn an_impersonator_is_shown(keycloak: Keycloak) {
    const CALLBACK: &str = "http://127.0.0.1/callback";
    let mapper = |note: &str, claim: &str| {
        json!({
            "name": note, "protocol": "openid-connect",
            "protocolMapper": "oidc-usersessionmodel-note-mapper",
            "config": {"user.session.note": note, "claim.name": claim, "access.token.claim": "true"},
        })
    };
    let realm = keycloak.realm_with(|realm| {
        give_rights(realm, "stranger", &["impersonation"]);
        for client in &mut realm["clients"].as_array_mut().unwrap()[..2] {
            (client["standardFlowEnabled"], client["redirectUris"]) =
                (json!(true), json!([CALLBACK]));
        }
        let mappers = realm["clients"][1]["protocolMappers"]
            .as_array_mut()
            .unwrap();
        mappers.push(mapper("IMPERSONATOR_ID", "impersonator.id"));
        mappers.push(mapper("IMPERSONATOR_USERNAME", "impersonator.username"));
    });
    let realm = realm.await;
    let (support, mut browser) = (realm.service_token("stranger").await, Browser::default());
    let alice = id_of(&realm, "/users", "username", "alice").await;
    let url = format!(
        "{}/admin/realms/{}/users/{alice}/impersonation",
        keycloak.url, realm.name
    );
    browser
        .send(Call::post(url).bearer(&support))
        .await
        .expect(200);
    let mut token_for = async |client| {
        let query = format!("client_id={client}&response_type=code&redirect_uri={CALLBACK}");
        let url = format!("{}/protocol/openid-connect/auth?{query}", realm.issuer);
        let code = parameter(browser.navigate(&url).await.header("location"), "code");
        let form = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("redirect_uri", CALLBACK),
        ];
        realm
            .post("token", client, &form)
            .await
            .string("access_token")
    };
    let (stock, mapped) = (token_for("api").await, token_for("spa").await);
    let own = realm.login("spa", "alice").await.access_token;
    let shown = async |validation, token: &str| {
        let validator = Validator::new(&realm.config("api").validation(validation)).unwrap();
        validator
            .validate(token)
            .await
            .unwrap()
            .impersonator()
            .cloned()
    };

    let name = Some("service-account-stranger");
    let by_mappers = shown(Validation::Local, &mapped).await.unwrap();
    let id = tower_keycloak_tests::claims_of(&support)["sub"].clone();
    assert_eq!(
        (by_mappers.id(), by_mappers.username()),
        (id.as_str(), name)
    );
    assert_eq!(shown(Validation::Local, &stock).await, None);
    assert_eq!(
        shown(Validation::Hybrid, &stock).await.unwrap().actor(),
        name
    );
    assert_eq!(shown(Validation::Hybrid, &own).await, None);
}
