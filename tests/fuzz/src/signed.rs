//! JOSE. Inputs are signed with the realm's key, or the fuzzer would never get past the signature.
//! Whatever is taken must also hold when serde_json reads it.

use aws_lc_rs::digest::{SHA256, digest};
use axum::Router;
use axum::body::Body;
use axum::http::Request;
use serde_json::Value;
use tower_keycloak::dpop::Dpop;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::revocation::BackchannelLogout;
use tower_keycloak::roles::Requirement;
use tower_keycloak::{Principal, StepUp};
use url::Url;

use crate::world::{ISSUER, NOW, World, clock, encode};

/// The leeway, and the rounding to whole seconds.
const SLACK: f64 = 60.5;

/// `HEADER|PAYLOAD`.
fn parts(input: &[u8]) -> (&[u8], &[u8]) {
    let bar = input.iter().position(|byte| *byte == b'|');
    bar.map_or((input, b""), |bar| (&input[..bar], &input[bar + 1..]))
}

/// A member as serde_json reads it. The others stay unread, since they may be beyond it.
fn member(json: &[u8], name: &str) -> Value {
    let members: std::collections::HashMap<String, &serde_json::value::RawValue> =
        serde_json::from_slice(json).unwrap();
    members.get(name).map_or(Value::Null, |raw| {
        serde_json::from_str(raw.get()).unwrap_or(Value::Bool(false))
    })
}

fn is_for_us(payload: &[u8]) -> bool {
    let audience = member(payload, "aud");
    audience == "api"
        || audience
            .as_array()
            .is_some_and(|all| all.contains(&"api".into()))
}

fn assert_current(payload: &[u8], kind: &str) {
    assert_eq!(member(payload, "iss"), ISSUER);
    assert!(
        member(payload, "typ")
            .as_str()
            .unwrap()
            .eq_ignore_ascii_case(kind)
    );
    assert!(member(payload, "exp").as_f64().unwrap() > NOW - SLACK);
    for name in ["nbf", "iat"] {
        let time = member(payload, name);
        assert!(time.is_null() || time.as_f64().unwrap() <= NOW + SLACK);
    }
}

pub fn token(world: &World, input: &[u8]) -> bool {
    let verify = |token: &[u8]| {
        world
            .validator
            .verify_now(Credential::bearer(token))
            .and_then(Result::ok)
    };
    assert!(verify(input).is_none(), "nobody signed it");

    let (header, payload) = parts(input);
    let token = world.sign(header, payload);
    let (cold, warm) = (verify(token.as_bytes()), verify(token.as_bytes()));
    assert_eq!(cold.is_some(), warm.is_some());
    let Some(user) = cold else { return false };

    assert!(member(header, "alg") == "EdDSA" && member(header, "crit").is_null());
    assert_current(payload, "Bearer");
    assert!(is_for_us(payload) || member(payload, "azp") == "api");
    assert!(member(payload, "sub") == user.subject() && !user.subject().is_empty());
    assert!(member(payload, "cnf").is_null());
    assert!(!user.email_verified() || member(payload, "email_verified") == true);
    use_every_claim(&user);
    true
}

/// The input is further members of a good token. It is taken if it has an organization or an
/// impersonator. A refusal's hints read the claims too.
pub fn memberships(world: &World, input: &[u8]) -> bool {
    let start = format!(r#"{{"iss":"{ISSUER}","sub":"u","typ":"Bearer","exp":1300,"aud":"api","#);
    let payload = [start.as_bytes(), input, b"}"].concat();
    let token = world.sign(br#"{"alg":"EdDSA","kid":"k"}"#, &payload);
    let Some(Ok(user)) = world.validator.verify_now(Credential::bearer(&token)) else {
        return false;
    };
    let aliases: Vec<_> = user.organizations().collect();
    assert_eq!(
        aliases.len(),
        std::collections::HashSet::<_>::from_iter(&aliases).len()
    );
    for alias in &aliases {
        let organization = user.require_organization(alias).unwrap();
        assert!(!alias.is_empty() && organization.alias() == *alias);
        assert!(
            organization
                .roles()
                .all(|role| organization.has_role(role.name()))
        );
    }
    assert!(aliases.is_empty() || !member(&payload, "organization").is_null());
    let is_impersonated = ["impersonator", "act"].map(|name| !member(&payload, name).is_null());
    assert_eq!(
        user.impersonator().is_some(),
        is_impersonated.contains(&true)
    );
    for requirement in [
        Requirement::any_role(["admin"]),
        Requirement::any_group(["/staff"]),
        Requirement::any_organization(["acme"]),
    ] {
        if let Err(refusal) = user.require(&requirement) {
            let words = [refusal.detail(), refusal.hint()].map(Option::unwrap_or_default);
            assert!(!words.concat().contains(['\r', '\n']), "{words:?}");
        }
    }
    !aliases.is_empty() || user.impersonator().is_some()
}

fn use_every_claim(user: &Principal) {
    assert!(user.roles().all(|role| user.has_role(role.name())));
    assert!(user.require(&Requirement::all_roles(["a", "\0"])).is_err() || user.has_role("\0"));
    let _ = user.require_step_up(&StepUp::new().acr(["1"]).max_age(std::time::Duration::ZERO));
    let _ = (
        user.claims::<Value>(),
        user.organizations().count(),
        user.groups().count(),
    );
    let _ = (
        user.scopes().count(),
        user.issued_at(),
        user.expires_at(),
        format!("{user:?}"),
    );
}

pub fn key_set(_: &World, input: &[u8]) -> bool {
    let usable = tower_keycloak_core::internal::usable_keys(input).unwrap_or_default();
    if let Ok(Value::Object(set)) = serde_json::from_slice(input) {
        let is_fit = |key: &&Value| {
            ["RSA", "EC", "OKP"].iter().any(|kind| key["kty"] == *kind)
                && (key["use"].is_null() || key["use"] == "sig")
        };
        let keys = set
            .get("keys")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        assert!(usable <= keys.filter(is_fit).count());
    } else if input.trim_ascii_start().starts_with(b"[") {
        assert_eq!(usable, 0, "a key set is an object");
    }
    usable > 0
}

/// In the input, `KEY` stands for the signer's public key and `HASH` for the token's.
pub fn dpop_proof(world: &World, input: &[u8]) -> bool {
    let (rules, token) = (
        Dpop::new("https://api.example/v1").unwrap().clock(clock),
        b"token",
    );
    let check = |proof: &[u8]| {
        let request = Request::get("/orders")
            .header("dpop", proof)
            .body(())
            .ok()?;
        rules.check(&request.into_parts().0, token).ok()
    };
    assert!(check(input).is_none(), "nobody signed it");

    let hash = encode(digest(&SHA256, token));
    let input = String::from_utf8_lossy(input)
        .replace("KEY", &world.public_key())
        .replace("HASH", &hash);
    let (header, payload) = parts(input.as_bytes());
    if check(world.sign(header, payload).as_bytes()).is_none() {
        return false;
    }
    assert!(member(header, "typ") == "dpop+jwt" && member(header, "alg") == "EdDSA");
    assert!(member(header, "jwk")["d"].is_null() && member(header, "crit").is_null());
    assert!(member(payload, "htm") == "GET" && member(payload, "ath") == hash);
    assert!((member(payload, "iat").as_f64().unwrap() - NOW).abs() <= SLACK);
    assert!(!member(payload, "jti").as_str().unwrap().is_empty());
    let address = Url::parse(member(payload, "htu").as_str().unwrap()).unwrap();
    assert_eq!(
        address.origin().ascii_serialization() + address.path(),
        "https://api.example/v1/orders"
    );
    true
}

/// The header is fixed, since an unknown key would wait a second for a fetch.
pub fn logout_token(world: &World, payload: &[u8]) -> bool {
    let endpoint = Router::new().route(
        "/",
        BackchannelLogout::new(&world.revoking).unwrap().route(),
    );
    let post = |form: Vec<u8>| {
        world
            .call(
                &endpoint,
                Request::post("/").body(Body::from(form)).unwrap(),
            )
            .status()
    };
    assert_eq!(
        post([b"logout_token=", payload].concat()),
        400,
        "nobody signed it"
    );

    let token = world.sign(br#"{"alg":"EdDSA","kid":"k"}"#, payload);
    match post(format!("logout_token={token}").into()).as_u16() {
        200 => {}
        400 => return false,
        other => panic!("{other}"),
    }
    assert_current(payload, "Logout");
    assert!(
        is_for_us(payload)
            && member(payload, "nonce").is_null()
            && member(payload, "jti").is_string()
    );
    assert!(
        member(payload, "events")["http://schemas.openid.net/event/backchannel-logout"].is_object()
    );
    assert!(["sid", "sub"].iter().any(|name| {
        member(payload, name)
            .as_str()
            .is_some_and(|id| !id.is_empty())
    }));
    true
}
