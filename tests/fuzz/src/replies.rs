//! What Keycloak and the shared store answer.

use axum::http::{HeaderMap, HeaderValue, StatusCode};
use tower_keycloak::revocation::RevocationList;
use tower_keycloak_core::internal::{OAuthError, Record, Reply, SourceView};

use crate::world::{World, clock, encode};

/// The input is both the body and the challenge. It is taken if either names an error.
pub fn error_reply(_: &World, input: &[u8]) -> bool {
    let challenge = HeaderValue::from_bytes(input).ok();
    let challenge = challenge.map(|value| ("www-authenticate".parse().unwrap(), value));
    let reply = Reply {
        status: StatusCode::BAD_REQUEST,
        headers: HeaderMap::from_iter(challenge),
        body: input.into(),
    };
    let for_the_log = OAuthError::aside(&reply);
    assert!(!for_the_log.contains(char::is_control) && for_the_log.len() < 5000);
    !for_the_log.is_empty()
}

/// A reply that starts with `|` comes as a signed JWT.
pub fn userinfo(world: &World, input: &[u8]) -> bool {
    *world.userinfo.lock().unwrap() = match input.strip_prefix(b"|") {
        Some(claims) => world.sign(br#"{"alg":"EdDSA"}"#, claims).into(),
        None => input.into(),
    };
    let token = format!("e30.{}.AA", encode(r#"{"sub":"u"}"#));
    let user = world.runtime.block_on(world.oauth.userinfo(&token));
    user.inspect(|user| assert_eq!(user.subject, "u")).is_ok()
}

/// A record from another replica is stored as it was read, and breaks no list.
pub fn revocation_record(_: &World, input: &[u8]) -> bool {
    let Ok(record) = serde_json::from_slice::<Record>(input) else {
        return false;
    };
    let stored = serde_json::to_vec(&record).unwrap();
    assert_eq!(serde_json::from_slice::<Record>(&stored).unwrap(), record);
    let list = SourceView(RevocationList::builder().clock(clock).capacity(4).build());
    list.receive(record.clone());
    let once = list.records();
    list.receive(record);
    assert_eq!(list.records(), once, "a replay changes nothing");
    true
}
