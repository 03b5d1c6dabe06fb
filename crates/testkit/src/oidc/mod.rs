//! The endpoints under `/realms/{realm}`.

mod browser;
mod exchange;
mod form;
mod grants;
mod inspect;
mod issue;
mod mappers;

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

pub(crate) use browser::allows;
pub(crate) use inspect::live_token;

use crate::failure::Outcome;
use crate::server::{Call, Server};

pub(crate) fn routes() -> Router<Arc<Server>> {
    let protocol = Router::new()
        .route("/certs", get(keys))
        .route("/token", post(grants::token))
        .route("/token/introspect", post(inspect::introspect))
        .route(
            "/auth",
            get(browser::show_login).post(browser::submit_login),
        )
        .route("/userinfo", get(inspect::userinfo))
        .route("/logout/logout-confirm", post(browser::confirm_logout))
        .route("/revoke", post(grants::revoke))
        .route("/logout", get(browser::logout).post(grants::logout));
    Router::new()
        .route("/.well-known/openid-configuration", get(discovery))
        .nest("/protocol/openid-connect", protocol)
}

async fn discovery(call: Call) -> Outcome<Json<Value>> {
    call.in_realm(|_, issuer| {
        let endpoint = |name| format!("{issuer}/protocol/openid-connect/{name}");
        Ok(Json(json!({
            "issuer": issuer,
            "authorization_endpoint": endpoint("auth"),
            "token_endpoint": endpoint("token"),
            "introspection_endpoint": endpoint("token/introspect"),
            "userinfo_endpoint": endpoint("userinfo"),
            "end_session_endpoint": endpoint("logout"),
            "revocation_endpoint": endpoint("revoke"),
            "jwks_uri": endpoint("certs"),
            "response_types_supported": ["code"],
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": ["RS256"],
        })))
    })
}

async fn keys(call: Call) -> Outcome<Json<Value>> {
    let keys = call.in_realm(|realm, _| Ok(realm.keys.clone()))?;
    let mut published: Vec<_> = keys.iter().rev().map(|key| key.jwk()).collect();
    published.push(json!({
        "kid": "encryption", "kty": "RSA", "alg": "RSA-OAEP", "use": "enc",
        "n": "_".repeat(341) + "w", "e": "AQAB",
    }));
    Ok(Json(json!({"keys": published})))
}
