//! The public half of the service's key, as the JWKS that Keycloak verifies its JWTs with.

use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls_pki_types::PrivateKeyDer;
use rustls_pki_types::pem::PemObject;
use serde::Serialize;

#[derive(Serialize)]
struct Jwk<'a> {
    kid: &'a str,
    /// A JWT without a `kid` is matched to its key by this.
    alg: &'a str,
    #[serde(rename = "use")]
    purpose: &'static str,
    #[serde(flatten)]
    key: PublicKey,
}

#[derive(Serialize)]
#[serde(tag = "kty", rename_all = "UPPERCASE")]
enum PublicKey {
    Rsa {
        n: String,
        e: String,
    },
    Ec {
        crv: &'static str,
        x: String,
        y: String,
    },
    Okp {
        crv: &'static str,
        x: String,
    },
}

pub(super) fn jwks(pem: &str, id: Option<&str>, algorithm: Option<&str>) -> Option<String> {
    let der = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok()?;
    let (key, usual) = public_half(der.secret_der())?;
    let alg = match (&key, algorithm) {
        (PublicKey::Rsa { .. }, Some(chosen)) => &chosen.to_ascii_uppercase(),
        _ => usual,
    };
    let jwk = Jwk {
        kid: id.unwrap_or("tower-keycloak"),
        alg,
        purpose: "sig",
        key,
    };
    Some(serde_json::json!({"keys": [jwk]}).to_string())
}

/// With its usual algorithm.
fn public_half(der: &[u8]) -> Option<(PublicKey, &'static str)> {
    let text = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
    if let Ok(pair) = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)) {
        let n = text(
            pair.public_key()
                .modulus()
                .big_endian_without_leading_zero(),
        );
        let e = text(
            pair.public_key()
                .exponent()
                .big_endian_without_leading_zero(),
        );
        return Some((PublicKey::Rsa { n, e }, "RS256"));
    }
    for (curve, crv, algorithm) in [
        (
            &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
            "P-256",
            "ES256",
        ),
        (
            &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
            "P-384",
            "ES384",
        ),
        (
            &signature::ECDSA_P521_SHA512_FIXED_SIGNING,
            "P-521",
            "ES512",
        ),
    ] {
        if let Ok(pair) = EcdsaKeyPair::from_private_key_der(curve, der) {
            // An uncompressed point is a tag and two coordinates (SEC 1, section 2.3.3).
            let (_, point) = pair.public_key().as_ref().split_first()?;
            let (x, y) = point.split_at(point.len() / 2);
            return Some((
                PublicKey::Ec {
                    crv,
                    x: text(x),
                    y: text(y),
                },
                algorithm,
            ));
        }
    }
    let x = text(Ed25519KeyPair::from_pkcs8(der).ok()?.public_key().as_ref());
    Some((PublicKey::Okp { crv: "Ed25519", x }, "EdDSA"))
}
