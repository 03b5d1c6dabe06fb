use std::ops::Range;

use axum::http::HeaderValue;
use serde_json::json;
use tower_keycloak_testkit::{FakeRealm, Token};

/// The claims of a stock Keycloak user with a few roles, which make about 1.5 KB with RS256.
pub fn token(number: usize) -> Token {
    let id = |kind: u8| format!("{number:08x}-5a1c-4e0b-9d37-6f2c81b4e0{kind:02x}");
    Token::user(&format!("user{number}"))
        .lifetime(std::time::Duration::from_secs(3600))
        .claim("sub", id(1))
        .claim("sid", id(2))
        .claim("jti", format!("onrtac:{}", id(3)))
        .claim("aud", ["api", "account"])
        .claim("azp", "orders-web")
        .claim("acr", "1")
        .claim("auth_time", 1_790_000_000)
        .claim("allowed-origins", json!(["https://orders.example.test"]))
        .realm_roles([
            "default-roles-acme",
            "offline_access",
            "manager",
            "uma_authorization",
        ])
        .client_roles("api", ["orders:read", "orders:write"])
        .client_roles(
            "account",
            ["manage-account", "manage-account-links", "view-profile"],
        )
        .claim("name", "Alexandra Example")
        .claim("given_name", "Alexandra")
        .claim("family_name", "Example")
}

/// Signs the token, and returns it as a value of `Authorization`.
pub fn header(realm: &FakeRealm, token: Token) -> HeaderValue {
    format!("Bearer {}", realm.sign(token)).try_into().unwrap()
}

pub fn signed(realm: &FakeRealm, numbers: Range<usize>) -> Vec<HeaderValue> {
    numbers.map(|number| header(realm, token(number))).collect()
}

/// Returns junk with the token's length and its three parts, by reversing each part.
pub fn scrambled(header: &HeaderValue) -> HeaderValue {
    let parts = header.to_str().unwrap()["Bearer ".len()..].split('.');
    let parts: Vec<String> = parts.map(|part| part.chars().rev().collect()).collect();
    format!("Bearer {}", parts.join(".")).try_into().unwrap()
}
