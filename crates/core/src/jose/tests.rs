use super::jwk::Unusable;
use super::{ALL_ALGORITHMS, Jws, Key};

/// RFC 8037, appendices A.2 and A.4.
const ED25519_KEY: &str =
    r#"{"kty":"OKP","crv":"Ed25519","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}"#;
const ED25519_JWS: &str = "eyJhbGciOiJFZERTQSJ9.RXhhbXBsZSBvZiBFZDI1NTE5IHNpZ25pbmc.\
    hgyY0il_MGCjP0JzlnLWG1PPOt7-09PGcvMg3AIbQR6dWbhijcNR4ki4iylGjg5BhVsPt9g7sVvpAr_MuM0KAg";

pub(super) fn assert_verifies_only_untouched(key: &str, compact: &str) {
    let jws = Jws::split(compact.as_bytes()).unwrap();
    let (algorithm, signature) = (jws.header().unwrap().algorithm, jws.signature().unwrap());
    let key = Key::parse(key, &[algorithm]).unwrap();
    assert_eq!(key.verify(algorithm, jws.signed, &signature), Some(true));
    assert_eq!(
        key.verify(algorithm, &jws.signed[1..], &signature),
        Some(false)
    );
}

#[test]
fn the_signature_of_rfc_8037_verifies() {
    assert_verifies_only_untouched(ED25519_KEY, ED25519_JWS);
}

#[test]
fn the_thumbprint_of_rfc_8037_matches() {
    assert_eq!(
        Key::parse(ED25519_KEY, ALL_ALGORITHMS)
            .unwrap()
            .thumbprint(),
        "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k"
    );
}

#[test]
fn unusable_keys_say_why() {
    let with = |member: &str| ED25519_KEY.replacen('{', &format!("{{{member},"), 1);
    let short_rsa = format!(r#"{{"kty":"RSA","e":"AQAB","n":"{}"}}"#, "_".repeat(172));
    let cases = [
        (with(r#""use":"enc""#), Unusable::NotForSignatures),
        (with(r#""key_ops":["encrypt"]"#), Unusable::NotForSignatures),
        (with(r#""alg":"RS256""#), Unusable::Unsupported),
        (with(r#""kid":7"#), Unusable::Malformed),
        (
            ED25519_KEY.replace("Ed25519", "Ed448"),
            Unusable::Unsupported,
        ),
        (ED25519_KEY.replace("11qY", ""), Unusable::Malformed),
        (
            r#"{"kty":"oct","k":"c2VjcmV0"}"#.into(),
            Unusable::Unsupported,
        ),
        (
            r#"{"kty":"EC","crv":"P-256","x":"AQ","y":"AQ"}"#.into(),
            Unusable::Malformed,
        ),
        (short_rsa, Unusable::Unsupported),
    ];
    for (jwk, why) in cases {
        assert_eq!(Key::parse(&jwk, ALL_ALGORITHMS).err(), Some(why), "{jwk}");
    }
}
