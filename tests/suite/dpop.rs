//! Sender-bound tokens (RFC 9449).

use std::time::UNIX_EPOCH;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use axum::Router;
use axum::routing::any;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tower_keycloak::dpop::{Dpop, MemoryReplayStore};
use tower_keycloak::{AuthLayer, Config, Redis, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Token, conformance};
use tower_keycloak_tests::{Call, Keycloak, RedisServer, claims_of, on_real_keycloak, unique};

on_real_keycloak!(a_bound_token_passes_only_with_its_proof);

const ADDRESS: &str = "https://api.example/v1/orders";

pub struct Client(EcdsaKeyPair);

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

impl Client {
    pub fn new() -> Self {
        Self(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    fn jwk(&self) -> Value {
        let (x, y) = self.0.public_key().as_ref()[1..].split_at(32);
        json!({"crv": "P-256", "kty": "EC", "x": encode(x), "y": encode(y)})
    }

    /// `change` gets the header and the claims.
    pub fn proof(&self, token: &str, change: impl FnOnce(&mut Value, &mut Value)) -> String {
        let mut header = json!({"typ": "dpop+jwt", "alg": "ES256", "jwk": self.jwk()});
        let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
        let mut claims = json!({"jti": unique("proof"), "htm": "GET", "htu": ADDRESS, "iat": now, "ath": encode(digest(&SHA256, token.as_bytes()))});
        change(&mut header, &mut claims);
        let signed = format!(
            "{}.{}",
            encode(header.to_string()),
            encode(claims.to_string())
        );
        format!(
            "{signed}.{}",
            encode(
                self.0
                    .sign(&SystemRandom::new(), signed.as_bytes())
                    .unwrap()
            )
        )
    }

    pub fn bound(&self) -> Token {
        let thumbprint = encode(digest(&SHA256, self.jwk().to_string().as_bytes()));
        Token::user("alice")
            .claim("typ", "DPoP")
            .claim("cnf", json!({"jkt": thumbprint, "kc-jkt-type": "DPoP"}))
    }
}

/// Nested, so the layer sees `/orders`.
pub fn app(config: &Config, configure: impl FnOnce(Dpop) -> Dpop) -> Router {
    let auth = AuthLayer::new(Validator::new(config).unwrap())
        .dpop(configure(Dpop::new("https://api.example/v1/").unwrap()));
    Router::new().nest("/v1", Router::new().route("/orders", any("ok")).layer(auth))
}

pub fn call(token: &str, proof: &str) -> Call {
    Call::get("/v1/orders?page=2")
        .header("authorization", format!("DPoP {token}"))
        .header("dpop", proof)
}

async fn a_bound_token_passes_only_with_its_proof(keycloak: Keycloak) {
    let (realm, owner, thief) = (keycloak.realm().await, Client::new(), Client::new());
    let endpoint = format!("{}/protocol/openid-connect/token", realm.issuer);
    let proof = owner.proof("", |_, claims| {
        (claims["htm"], claims["htu"]) = (json!("POST"), json!(endpoint));
        claims.as_object_mut().unwrap().remove("ath");
    });
    let form = [
        ("grant_type", "password"),
        ("client_id", "spa"),
        ("username", "alice"),
        ("password", "alice-password"),
    ];
    let token = Call::post(&endpoint)
        .header("dpop", proof)
        .form(&form)
        .send()
        .await
        .expect(200)
        .string("access_token");
    assert_eq!(claims_of(&token)["typ"], "DPoP");

    for mode in [
        Validation::Local,
        Validation::Hybrid,
        Validation::Introspect,
    ] {
        let app = app(&realm.config("api").validation(mode), |dpop| dpop);
        let proof = owner.proof(&token, |_, _| {});
        call(&token, &proof).to(&app).await.expect(200);
        Call::get("/v1/orders")
            .bearer(&token)
            .to(&app)
            .await
            .expect(401);
        Call::get("/v1/orders")
            .bearer(&token)
            .header("dpop", owner.proof(&token, |_, _| {}))
            .to(&app)
            .await
            .expect(401);
        call(&token, &thief.proof(&token, |_, _| {}))
            .to(&app)
            .await
            .expect(401);
        let replayed = call(&token, &proof).to(&app).await.expect(401);
        assert!(
            replayed
                .header("www-authenticate")
                .starts_with(r#"DPoP error="invalid_dpop_proof", algs="ES256"#)
        );
        call(&token, &owner.proof(&token, |_, _| {}))
            .to(&app)
            .await
            .expect(200);
    }
}

#[tokio::test]
async fn each_part_of_a_proof_counts() {
    let (realm, client) = (FakeRealm::start().await, Client::new());
    let (app, token) = (
        app(&realm.config(), |dpop| dpop),
        realm.sign(client.bound()),
    );
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    for (name, value, status) in [
        ("htu", json!("HTTPS://API.example:443/v1/orders?x#y"), 200),
        ("htu", json!("https://api.example/orders"), 401),
        ("htu", json!("https://api.example/v1/orders/"), 401),
        ("htu", json!("http://api.example/v1/orders"), 401),
        ("htm", json!("POST"), 401),
        ("iat", json!(now - 30), 200),
        ("iat", json!(now - 90), 401),
        ("iat", json!(now + 90), 401),
        ("iat", Value::Null, 401),
        ("jti", Value::Null, 401),
        // RFC 9449, section 7.1: the hash of another token.
        (
            "ath",
            json!("fUHyO2r2Z3DZ53EsNrWBb0xWXoaNy59IiKCAqksmQEo"),
            401,
        ),
        ("padding", json!("x".repeat(5000)), 200),
        ("padding", json!("x".repeat(8192)), 401),
    ] {
        assert_eq!(
            call(
                &token,
                &client.proof(&token, |_, claims| claims[name] = value)
            )
            .to(&app)
            .await
            .status,
            status,
            "{name}"
        );
    }
    let mut private = client.jwk();
    private["d"] = json!("AQ");
    for (name, value) in [
        ("typ", json!("JWT")),
        ("alg", json!("none")),
        ("alg", json!("ES384")),
        ("jwk", private),
        ("jwk", Value::Null),
    ] {
        call(
            &token,
            &client.proof(&token, |header, _| header[name] = value),
        )
        .to(&app)
        .await
        .expect(401);
    }
    let good = || client.proof(&token, |_, _| {});
    call(
        &token,
        &Client::new().proof(&token, |header, _| header["jwk"] = client.jwk()),
    )
    .to(&app)
    .await
    .expect(401);
    call(&token, &good())
        .header("dpop", good())
        .to(&app)
        .await
        .expect(401);
    Call::get("/v1/orders")
        .header("authorization", format!("DPoP {token}"))
        .to(&app)
        .await
        .expect(401);

    let mut also_by_certificate = claims_of(&token)["cnf"].take();
    also_by_certificate["x5t#S256"] = json!("abc");
    for unfit in [
        Token::user("alice"),
        client.bound().claim("cnf", also_by_certificate),
    ]
    .map(|token| realm.sign(token))
    {
        call(&unfit, &client.proof(&unfit, |_, _| {}))
            .to(&app)
            .await
            .expect(401);
    }
}

#[tokio::test]
async fn bearer_tokens_pass_unless_dpop_is_required() {
    let realm = FakeRealm::start().await;
    let bearer = || Call::get("/v1/orders").bearer(&realm.sign(Token::user("alice")));
    let (allowed, required) = (
        app(&realm.config(), |dpop| dpop),
        app(&realm.config(), Dpop::required),
    );
    bearer().to(&allowed).await.expect(200);
    assert!(
        bearer()
            .to(&required)
            .await
            .expect(401)
            .header("www-authenticate")
            .starts_with("DPoP error=")
    );
    let offered = Call::get("/v1/orders").to(&allowed).await.headers;
    let schemes = offered
        .get_all("www-authenticate")
        .iter()
        .map(|value| value.to_str().unwrap().split(' ').next().unwrap());
    assert!(schemes.eq(["Bearer", "DPoP"]));
}

#[tokio::test]
async fn a_full_replay_store_refuses_and_strangers_cannot_fill_it() {
    conformance::replay_store(&MemoryReplayStore::default()).await;
    let (realm, client) = (FakeRealm::start().await, Client::new());
    let app = app(&realm.config(), |dpop| {
        dpop.replay_store(MemoryReplayStore::with_capacity(1))
    });
    let token = realm.sign(client.bound());
    for (token, status) in [("junk", 401), (&token, 200), (&token, 503)] {
        call(token, &client.proof(token, |_, _| {}))
            .to(&app)
            .await
            .expect(status);
    }
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/test"]
async fn replicas_share_used_proofs_through_redis() {
    let (realm, client, mut server) = (
        FakeRealm::start().await,
        Client::new(),
        RedisServer::start().await,
    );
    let redis = Redis::new(&server.url()).unwrap();
    conformance::replay_store(&redis).await;
    let [one, two] =
        [(); 2].map(|()| app(&realm.config(), |dpop| dpop.replay_store(redis.clone())));
    let token = realm.sign(client.bound());
    let proof = client.proof(&token, |_, _| {});
    call(&token, &proof).to(&one).await.expect(200);
    call(&token, &proof).to(&two).await.expect(401);
    server.kill();
    call(&token, &client.proof(&token, |_, _| {}))
        .to(&two)
        .await
        .expect(503);
}

#[tokio::test]
async fn a_verifier_that_ignores_keys_does_not_make_a_bound_token_a_bearer() {
    use tower_keycloak::extend::{Credential, Verifier, async_trait};
    use tower_keycloak::{Principal, Refusal};

    struct Remembers(Principal);

    #[async_trait]
    impl Verifier for Remembers {
        async fn verify(&self, _: Credential<'_>) -> Result<Principal, Refusal> {
            Ok(self.0.clone())
        }
    }

    let auth = AuthLayer::new(Remembers(Client::new().bound().principal()));
    Call::get("/")
        .bearer("stolen")
        .to(&Router::new().route("/", any("ok")).layer(auth))
        .await
        .expect(401);
}

#[tokio::test]
async fn only_the_root_may_lose_its_slash_and_a_proof_is_kept_for_its_whole_window() {
    use std::time::Duration;
    use tower_keycloak::Refusal;
    use tower_keycloak::dpop::ReplayStore;

    /// A proof passes from 60 s before its `iat` until 60 s after, both included.
    struct Strict;

    #[tower_keycloak::extend::async_trait]
    impl ReplayStore for Strict {
        async fn first_use(&self, _: &str, lifetime: Duration) -> Result<bool, Refusal> {
            Ok(lifetime > Duration::from_secs(120))
        }
    }

    let (realm, client) = (crate::keys::quick_realm().await, Client::new());
    let rules = Dpop::new("https://api.example/v1")
        .unwrap()
        .replay_store(Strict);
    let auth = AuthLayer::new(Validator::new(&realm.config()).unwrap()).dpop(rules);
    let (app, token) = (
        Router::new().fallback("ok").layer(auth),
        realm.sign(client.bound()),
    );
    for (path, named, status) in [
        ("/", "/v1", 200),
        ("/", "/v1/", 200),
        ("/orders/", "/v1/orders", 401),
    ] {
        let proof = client.proof(&token, |_, claims| {
            claims["htu"] = json!(format!("https://api.example{named}"))
        });
        let request = Call::get(path).header("authorization", format!("DPoP {token}"));
        request.header("dpop", proof).to(&app).await.expect(status);
    }
}
