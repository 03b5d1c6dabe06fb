//! Readers of JSON, each of which must agree with serde_json.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::extract::FromRequest;
use axum::http::Request;
use serde_json::value::RawValue;
use tower_keycloak::JsonBody;
use tower_keycloak_claims::Claim;

use crate::world::World;

/// Nothing limits the nesting of a claim, so the comparison limits its own recursion.
const MAX_DEPTH: usize = 16;

/// A claim is taken if it is JSON, which the splitting of arrays and objects relies on.
pub fn claim(_: &World, input: &[u8]) -> bool {
    let Ok(json) = serde_json::from_slice::<&RawValue>(input) else {
        return false;
    };
    assert_agrees(json.get(), 0);
    true
}

fn assert_agrees(json: &str, depth: usize) {
    let claim = Claim::new(json);
    let text = serde_json::from_str::<String>(json).ok();
    assert_eq!(claim.text().as_deref(), text.as_deref());

    let mut parts: Vec<&str> = claim.items().map(Claim::json).collect();
    if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(json) {
        let items: Vec<&str> = items.into_iter().map(RawValue::get).collect();
        assert_eq!(parts, items);
    } else {
        assert_eq!(parts, [json]);
        parts.clear();
    }

    let members: BTreeMap<String, &str> = (claim.members())
        .map(|(name, value)| (name.into_owned(), value.json()))
        .collect();
    // serde_json refuses a whole object for a name that is not Unicode, where we skip that member.
    if let Ok(expected) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json) {
        assert_eq!(members.len(), expected.len());
        for (name, value) in &expected {
            assert_eq!(members[name], value.get());
            assert_eq!(claim.member(name).map(Claim::json), Some(value.get()));
        }
    }
    assert!(members.is_empty() || json.starts_with('{'));

    if depth < MAX_DEPTH {
        for part in parts.into_iter().chain(members.into_values()) {
            assert_agrees(part, depth + 1);
        }
    }
}

/// A refusal may quote the body to the caller, briefly, but never to the log.
pub fn json_body(world: &World, input: &[u8]) -> bool {
    type Lists = BTreeMap<String, Vec<u8>>;
    let read = |body: &[u8]| {
        let request = Request::post("/").header("content-type", "application/json");
        let request = request.body(Body::from(body.to_vec())).unwrap();
        (world.runtime).block_on(JsonBody::<Lists>::from_request(request, &()))
    };
    let expected = serde_json::from_slice::<Lists>(input).ok();
    match read(input) {
        Ok(JsonBody(lists)) => assert_eq!(Some(&lists), expected.as_ref()),
        Err(refusal) => {
            assert!(expected.is_none() && refusal.message().len() <= 500);
            assert_eq!(refusal.status(), 400);
            assert_eq!(refusal.detail(), read(b"").unwrap_err().detail());
        }
    }
    expected.is_some()
}
