//! Our own routers, and the baselines that they are compared with.

use std::sync::Arc;

use aws_lc_rs::signature::{RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::routing::get;
use axum::{Extension, Router};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak::{AuthLayer, Config, Validator};
use tower_keycloak_testkit::FakeRealm;
use tower_keycloak_tests::Call;

pub fn bare() -> Router {
    Router::new().route("/orders", get(async || "ok"))
}

/// The least that any auth layer does on a warm request: it tells the handler who is calling.
pub fn floor() -> Router {
    bare().layer(Extension(Arc::new("alice")))
}

/// A list with 10,000 entries, none of which covers a benchmark's token.
pub fn revocations(realm: &FakeRealm) -> RevocationList {
    let (list, issuer) = (RevocationList::new(), realm.issuer());
    for number in 0..10_000 {
        let kind = [Revocation::session, Revocation::subject, Revocation::token][number % 3];
        list.revoke(kind(
            &issuer,
            &format!("{number:08x}-0000-4e0b-9d37-6f2c81b4e000"),
        ));
    }
    list
}

pub async fn ours(config: Config) -> Validator {
    let validator = Validator::new(&config).unwrap();
    validator.ready().await;
    validator
}

/// Our auth layer, with 10,000 revocations.
pub async fn our_layer(realm: &FakeRealm) -> AuthLayer {
    AuthLayer::new(ours(realm.config().revocations(revocations(realm))).await)
}

/// The least that a cold request takes: the signature check alone, with a key that is parsed once.
pub async fn signature_only(realm: &FakeRealm) -> Router {
    let keys = Call::get(format!("{}/protocol/openid-connect/certs", realm.issuer()))
        .send()
        .await
        .json();
    let part = |name: &str| {
        URL_SAFE_NO_PAD
            .decode(keys["keys"][0][name].as_str().unwrap())
            .unwrap()
    };
    let components = RsaPublicKeyComponents {
        n: part("n"),
        e: part("e"),
    };
    let key = Arc::new(
        components
            .to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256)
            .unwrap(),
    );
    let check = async move |request: Request| {
        let token = &request.headers()[AUTHORIZATION].as_bytes()["Bearer ".len()..];
        // A signature of 256 bytes has 342 characters, so the baseline need not even search for it.
        let (dot, mut signature) = (token.len() - 343, [0; 258]);
        let length = URL_SAFE_NO_PAD
            .decode_slice(&token[dot + 1..], &mut signature)
            .unwrap();
        key.verify_sig(&token[..dot], &signature[..length])
            .map(|()| "ok")
            .map_err(|_| StatusCode::UNAUTHORIZED)
    };
    Router::new().route("/orders", get(check))
}
