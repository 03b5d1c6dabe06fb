//! The cases of the OpenID Foundation's relying-party plans Basic, Config and back-channel logout.
//! A proxy in front of the mock Keycloak edits its replies.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_LENGTH};
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tower_keycloak::oauth::{GrantErrorKind, OAuthClient};
use tower_keycloak::{Algorithm, Config, Keycloak as Setup};
use tower_keycloak_testkit::{FakeKeycloak, FakeRealm, Token};
use tower_keycloak_tests::{
    Browser, Call, Logs, PATIENCE, altered, claims_of, client, free_port, serve,
};

use super::{open_as, set};

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

type Edit = Box<dyn Fn(&FakeRealm, &mut Value) + Send>;

struct Provider {
    realm: FakeRealm,
    /// For the JSON of replies to a path that ends so.
    edit: Mutex<Option<(&'static str, Edit)>>,
    /// Each request's path, and the scheme of its `Authorization` header.
    seen: Mutex<Vec<String>>,
}

struct Party {
    provider: Arc<Provider>,
    config: Config,
    url: String,
}

async fn forward(State(provider): State<Arc<Provider>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let scheme = head
        .headers
        .get(AUTHORIZATION)
        .map(|value| &value.to_str().unwrap()[..5]);
    let seen = format!("{} {}", head.uri.path(), scheme.unwrap_or_default());
    provider.seen.lock().unwrap().push(seen);
    let url = format!("{}{}", provider.realm.keycloak().url(), head.uri).replace("/moved", "");
    let request = client().request(head.method, url).headers(head.headers);
    let reply = request
        .body(to_bytes(body, usize::MAX).await.unwrap())
        .send();
    let (mut reply, body) = axum::http::Response::from(reply.await.unwrap()).into_parts();
    let mut body = to_bytes(Body::new(body), usize::MAX).await.unwrap();
    if let Some((path, edit)) = &*provider.edit.lock().unwrap()
        && head.uri.path().ends_with(path)
    {
        let mut json = serde_json::from_slice(&body).unwrap();
        edit(&provider.realm, &mut json);
        body = json.to_string().into();
        reply.headers.remove(CONTENT_LENGTH);
    }
    Response::from_parts(reply, body.into())
}

fn token_with(claims: &Value) -> Token {
    let claims = claims.as_object().unwrap().iter();
    claims.fold(Token::user("alice"), |token, (name, value)| {
        token.claim(name, value)
    })
}

impl Party {
    async fn start() -> Self {
        let port = free_port();
        let url = format!("http://127.0.0.1:{port}");
        let mut file: Value = serde_json::from_str(include_str!("../../realm.json")).unwrap();
        let settings =
            json!({"standardFlowEnabled": true, "redirectUris": [format!("{url}/auth/callback")]});
        set(&mut file["clients"][0], &settings);
        let provider = Arc::new(Provider {
            realm: FakeKeycloak::start()
                .await
                .import(&file.to_string())
                .unwrap(),
            edit: Mutex::default(),
            seen: Mutex::default(),
        });
        let server = serve(Router::new().fallback(forward).with_state(provider.clone())).await;
        let config = Config::new(format!("{server}/realms/suite"))
            .client_id("api")
            .client_secret("api-secret")
            .timeout(PATIENCE);
        let setup = Setup::builder(config.clone()).browser_login(&url);
        let setup = setup.build().unwrap();
        let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await;
        tokio::spawn(axum::serve(listener.unwrap(), setup.router()).into_future());
        Self {
            provider,
            config,
            url,
        }
    }

    fn edit(&self, path: &'static str, edit: impl Fn(&FakeRealm, &mut Value) + Send + 'static) {
        *self.provider.edit.lock().unwrap() = Some((path, Box::new(edit)));
    }

    fn edit_id_token(&self, change: fn(Token) -> Token) {
        self.edit("/token", move |realm, reply| {
            if let Some(claims) = reply["id_token"].as_str().map(claims_of) {
                reply["id_token"] = json!(realm.sign(change(token_with(&claims))));
            }
        });
    }

    /// The status of the last page, which after a good login describes the session.
    async fn log_in(&self, browser: &mut Browser) -> u16 {
        let login = format!("{}/auth/login?return_to=/auth/session", self.url);
        open_as(browser, &login, "alice").await.1.status
    }

    fn has_seen(&self, request: &str) -> bool {
        let seen = self.provider.seen.lock().unwrap();
        seen.iter().any(|own| own.contains(request))
    }
}

#[tokio::test]
async fn basic() {
    type Change = fn(Token) -> Token;
    let party = Party::start().await;
    let cases: [(&str, Change, u16); 8] = [
        ("RS256", |token| token, 200),
        (
            "no kid, and one key",
            |token| token.header("kid", Value::Null),
            200,
        ),
        (
            "iss",
            |token| token.claim("iss", "https://other.example"),
            400,
        ),
        ("aud", |token| token.claim("aud", "spa"), 400),
        ("nonce", |token| token.claim("nonce", "other"), 400),
        ("no nonce", |token| token.without("nonce"), 400),
        ("no sub", |token| token.without("sub"), 400),
        ("no iat", |token| token.without("iat"), 400),
    ];
    for (case, change, status) in cases {
        party.edit_id_token(change);
        assert_eq!(
            party.log_in(&mut Browser::default()).await,
            status,
            "{case}"
        );
    }
    assert!(party.has_seen("/token Basic"));

    party.edit("/token", |_, reply| {
        if let Some(token) = reply["id_token"].as_str() {
            reply["id_token"] = json!(altered(token, token.len() - 10));
        }
    });
    assert_eq!(
        party.log_in(&mut Browser::default()).await,
        400,
        "the signature"
    );

    let client = OAuthClient::new(&party.config).unwrap();
    let tokens = client.password("alice", "alice-password").await.unwrap();
    client.userinfo(tokens.access_token()).await.unwrap();
    party.edit("/userinfo", |_, reply| reply["sub"] = json!("another"));
    let refused = client.userinfo(tokens.access_token()).await.unwrap_err();
    assert_eq!(refused.kind(), GrantErrorKind::InvalidGrant);
}

#[tokio::test]
async fn config() {
    let party = Party::start().await;
    assert_eq!(party.log_in(&mut Browser::default()).await, 200);

    party.edit("/openid-configuration", |_, reply| {
        let moved = reply["jwks_uri"]
            .as_str()
            .unwrap()
            .replace("/certs", "/moved/certs");
        reply["jwks_uri"] = json!(moved);
    });
    party.provider.realm.rotate_key(Algorithm::Rs256);
    assert_eq!(
        party.log_in(&mut Browser::default()).await,
        200,
        "rotated between logins"
    );
    assert!(party.has_seen("/moved/certs"));

    party.edit("/token", |realm, reply| {
        if let Some(claims) = reply["id_token"].as_str().map(claims_of) {
            realm.rotate_key(Algorithm::Rs256);
            reply["id_token"] = json!(realm.sign(token_with(&claims)));
        }
    });
    assert_eq!(
        party.log_in(&mut Browser::default()).await,
        200,
        "rotated just before signing"
    );

    let logs = Logs::capture();
    party.edit("/openid-configuration", |_, reply| {
        reply["issuer"] = json!("https://other.example")
    });
    party.provider.realm.rotate_key(Algorithm::Es256);
    assert_eq!(
        party.log_in(&mut Browser::default()).await,
        503,
        "another issuer"
    );
    assert!(!logs.lines_with("Keycloak calls this realm").is_empty());
}

#[tokio::test]
async fn back_channel_logout() {
    let (party, mut browser) = (Party::start().await, Browser::default());
    let tokens = Arc::new(Mutex::new(Value::Null));
    party.edit("/token", {
        let tokens = tokens.clone();
        move |_, reply| {
            if reply["id_token"].is_string() {
                *tokens.lock().unwrap() = reply.clone();
            }
        }
    });
    assert_eq!(party.log_in(&mut browser).await, 200);
    let tokens = tokens.lock().unwrap().take();
    let realm = &party.provider.realm;
    let valid = token_with(&json!({
        "iss": party.config.issuer(), "typ": "Logout", "events": {EVENT: {}},
        "sid": claims_of(tokens["id_token"].as_str().unwrap())["sid"],
    }));
    let sign = |change: fn(Token) -> Token| realm.sign(change(valid.clone()));
    let good = sign(|token| token);
    let unsigned = format!(
        "{}.{}.",
        URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#),
        good.split('.').nth(1).unwrap()
    );
    let mut cases = vec![
        ("alg: none", unsigned),
        ("no event", sign(|token| token.without("events"))),
        (
            "another event",
            sign(|token| token.claim("events", json!({"other": {}}))),
        ),
        ("a nonce", sign(|token| token.claim("nonce", "a"))),
        ("aud", sign(|token| token.claim("aud", "spa"))),
        (
            "iss",
            sign(|token| token.claim("iss", "https://other.example")),
        ),
    ];
    realm.rotate_key(Algorithm::Es256);
    cases.push(("not the ID tokens' algorithm", sign(|token| token)));

    let mut post_then_ask = async |token: &str| {
        let post = Call::post(format!("{}/backchannel-logout", party.url));
        let posted = post.form(&[("logout_token", token)]).send().await;
        let session = browser.send(Call::get(format!("{}/auth/session", party.url)));
        (posted.status, session.await.status)
    };
    for (case, token) in cases {
        assert_eq!(post_then_ask(&token).await, (400, 200), "{case}");
    }
    // The session really ends, unannounced, or on a slow run a refresh would bring it back.
    let form = [
        ("client_id", "api"),
        ("client_secret", "api-secret"),
        ("refresh_token", tokens["refresh_token"].as_str().unwrap()),
    ];
    let logout = format!("{}/protocol/openid-connect/logout", party.config.issuer());
    Call::post(logout).form(&form).send().await.expect(204);
    assert_eq!(post_then_ask("junk").await, (400, 200));
    assert_eq!(post_then_ask(&good).await, (200, 401));
}
