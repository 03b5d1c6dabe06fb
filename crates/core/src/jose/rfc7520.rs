//! The values of RFC 7520, sections 3.1, 3.3 and 4.1 to 4.3.

use super::tests::assert_verifies_only_untouched;

const MODULUS: &str = "n4EPtAOCc9AlkeQHPzHStgAbgs7bTZLwUBZdR8_KuKPEHLd4rHVTeT-O-XV2jRojdNhxJWTD\
    vNd7nqQ0VEiZQHz_AJmSCpMaJMRBSFKrKb2wqVwGU_NsYOYL-QtiWN2lbzcEe6XC0dApr5yd\
    QLrHqkHHig3RBordaZ6Aj-oBHqFEHYpPe7Tpe-OfVfHd1E6cS6M1FZcD1NNLYD5lFHpPI9bT\
    wJlsde3uhGqC0ZCuEHg8lhzwOHrtIQbS0FVbb9k3-tVTU4fg_3L_vniUFAKwuCLqKnS2BYwd\
    q_mzSnbLY7h_qixoR7jig3__kRhuaxwUkRz5iaiQkqgc5gHdrNP5zw";
const P521_X: &str = "AHKZLLOsCOzz5cY97ewNUajB957y-C-U88c3v13nmGZx6sYl_oJXu9A5RkTKqjqvjyekWF-7\
    ytDyRXYgCF5cj0Kt";
const P521_Y: &str = "AdymlHvOiLxXkEhayXQnNCvDX4h9htZaCJN34kfmC6pV5OhQHiraVySsUdaQkAgDPrwQrJmb\
    nX9cwlGfP-HqHZR1";
const PAYLOAD: &str = "SXTigJlzIGEgZGFuZ2Vyb3VzIGJ1c2luZXNzLCBGcm9kbywgZ29pbmcgb3V0IHlvdXIgZG9v\
    ci4gWW91IHN0ZXAgb250byB0aGUgcm9hZCwgYW5kIGlmIHlvdSBkb24ndCBrZWVwIHlvdXIg\
    ZmVldCwgdGhlcmXigJlzIG5vIGtub3dpbmcgd2hlcmUgeW91IG1pZ2h0IGJlIHN3ZXB0IG9m\
    ZiB0by4";
const RS256_HEADER: &str =
    "eyJhbGciOiJSUzI1NiIsImtpZCI6ImJpbGJvLmJhZ2dpbnNAaG9iYml0b24uZXhhbXBsZSJ9";
const RS256_SIGNATURE: &str = "MRjdkly7_-oTPTS3AXP41iQIGKa80A0ZmTuV5MEaHoxnW2e5CZ5NlKtainoFmKZopdHM1O2U\
    4mwzJdQx996ivp83xuglII7PNDi84wnB-BDkoBwA78185hX-Es4JIwmDLJK3lfWRa-XtL0Rn\
    ltuYv746iYTh_qHRD68BNt1uSNCrUCTJDt5aAE6x8wW1Kt9eRo4QPocSadnHXFxnt8Is9Uzp\
    ERV0ePPQdLuW3IS_de3xyIrDaLGdjluPxUAhb6L2aXic1U12podGU0KLUQSE_oI-ZnmKJ3F4\
    uOZDnd6QZWJushZ41Axf_fcIe8u9ipH84ogoree7vjbU5y18kDquDg";
const PS384_HEADER: &str =
    "eyJhbGciOiJQUzM4NCIsImtpZCI6ImJpbGJvLmJhZ2dpbnNAaG9iYml0b24uZXhhbXBsZSJ9";
const PS384_SIGNATURE: &str = "cu22eBqkYDKgIlTpzDXGvaFfz6WGoz7fUDcfT0kkOy42miAh2qyBzk1xEsnk2IpN6-tPid6V\
    rklHkqsGqDqHCdP6O8TTB5dDDItllVo6_1OLPpcbUrhiUSMxbbXUvdvWXzg-UD8biiReQFlf\
    z28zGWVsdiNAUf8ZnyPEgVFn442ZdNqiVJRmBqrYRXe8P_ijQ7p8Vdz0TTrxUeT3lm8d9shn\
    r2lfJT8ImUjvAA2Xez2Mlp8cBE5awDzT0qI0n6uiP1aCN_2_jLAeQTlqRHtfa64QQSUmFAAj\
    VKPbByi7xho0uTOcbH510a6GYmJUAfmWjwZ6oD4ifKo8DYM-X72Eaw";
const ES512_HEADER: &str =
    "eyJhbGciOiJFUzUxMiIsImtpZCI6ImJpbGJvLmJhZ2dpbnNAaG9iYml0b24uZXhhbXBsZSJ9";
const ES512_SIGNATURE: &str = "AE_R_YZCChjn4791jSQCrdPZCNYqHXCTZH0-JZGYNlaAjP2kqaluUIIUnC9qvbu9Plon7KRT\
    zoNEuT4Va2cmL1eJAQy3mtPBu_u_sDDyYjnAMDxXPn7XrT0lw-kvAD890jl8e2puQens_IEK\
    BpHABlsbEPX6sFY8OcGDqoRuBomu9xQ2";

#[test]
fn the_signatures_of_rfc_7520_verify() {
    let rsa = format!(r#"{{"kty":"RSA","e":"AQAB","n":"{MODULUS}"}}"#);
    let ec = format!(r#"{{"kty":"EC","crv":"P-521","x":"{P521_X}","y":"{P521_Y}"}}"#);
    for (key, header, signature) in [
        (&rsa, RS256_HEADER, RS256_SIGNATURE),
        (&rsa, PS384_HEADER, PS384_SIGNATURE),
        (&ec, ES512_HEADER, ES512_SIGNATURE),
    ] {
        assert_verifies_only_untouched(key, &format!("{header}.{PAYLOAD}.{signature}"));
    }
}

#[test]
fn a_key_that_names_no_algorithm_serves_only_the_first_allowed() {
    use super::Algorithm::{Es256, Ps384, Rs256};
    let rsa = format!(r#"{{"kty":"RSA","e":"AQAB","n":"{MODULUS}"}}"#);
    for (allowed, served) in [
        (super::ALL_ALGORITHMS, Rs256),
        (&[Es256, Ps384, Rs256], Ps384),
    ] {
        let key = super::Key::parse(&rsa, allowed).unwrap();
        let tried = super::ALL_ALGORITHMS
            .iter()
            .filter(|algorithm| key.verify(**algorithm, b"", b"").is_some());
        assert!(tried.eq([&served]));
    }
}

#[test]
fn an_rsa_thumbprint_hashes_the_members_of_rfc_7638() {
    use aws_lc_rs::digest::{SHA256, digest};
    let canonical = format!(r#"{{"e":"AQAB","kty":"RSA","n":"{MODULUS}"}}"#);
    let key = super::Key::parse(
        &canonical.replace('{', r#"{"kid":"k","#),
        super::ALL_ALGORITHMS,
    )
    .unwrap();
    assert_eq!(
        key.thumbprint(),
        super::encode_base64url(digest(&SHA256, canonical.as_bytes()).as_ref())
    );
}
