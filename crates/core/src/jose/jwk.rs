use std::sync::atomic::{AtomicBool, Ordering};

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{self as aws, ParsedPublicKey, RsaPublicKeyComponents};
use serde::Deserialize;

use super::{Algorithm, decode_base64url, encode_base64url, from_object};

/// A realm's signing key, parsed once.
pub(crate) struct Key {
    jwk: Jwk,
    /// A key is used with exactly one algorithm (RFC 8725, section 3.1).
    algorithm: Algorithm,
    verifier: ParsedPublicKey,
    retired: AtomicBool,
}

#[derive(Deserialize, PartialEq)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    usage: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

/// Why a key was left out.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unusable {
    NotForSignatures,
    Unsupported,
    Malformed,
}

impl Key {
    /// A key that names no algorithm gets the first of `allowed` that fits it.
    pub(crate) fn parse(json: &str, allowed: &[Algorithm]) -> Result<Self, Unusable> {
        let jwk: Jwk = from_object(json).ok_or(Unusable::Malformed)?;
        if !jwk.is_for_signatures() {
            return Err(Unusable::NotForSignatures);
        }
        let is_declared = |algorithm| {
            jwk.alg
                .as_deref()
                .is_none_or(|name| Algorithm::named(name) == Some(algorithm))
        };
        let mut declared = allowed
            .iter()
            .copied()
            .filter(|algorithm| is_declared(*algorithm));
        let (algorithm, verifier) = declared
            .find_map(|algorithm| Some((algorithm, jwk.verifier(algorithm)?)))
            .ok_or(Unusable::Unsupported)?;
        Ok(Self {
            algorithm,
            verifier: verifier?,
            jwk,
            retired: AtomicBool::new(false),
        })
    }

    pub(crate) fn id(&self) -> Option<&str> {
        self.jwk.kid.as_deref()
    }

    /// RFC 7638: the hash of the members that make the key, in the order of their names.
    pub(crate) fn thumbprint(&self) -> String {
        let Jwk {
            crv, e, n, x, y, ..
        } = &self.jwk;
        let kty = &Some(self.jwk.kty.clone());
        let members = match self.jwk.kty.as_str() {
            "RSA" => vec![("e", e), ("kty", kty), ("n", n)],
            "EC" => vec![("crv", crv), ("kty", kty), ("x", x), ("y", y)],
            _ => vec![("crv", crv), ("kty", kty), ("x", x)],
        };
        let members = members
            .iter()
            .map(|(name, value)| format!("\"{name}\":{}", serde_json::json!(value)));
        let json = format!("{{{}}}", members.collect::<Vec<_>>().join(","));
        encode_base64url(digest(&SHA256, json.as_bytes()).as_ref())
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.jwk == other.jwk
    }

    /// Whether the signature holds, or `None` if the key is not for this algorithm.
    pub(crate) fn verify(
        &self,
        algorithm: Algorithm,
        signed: &[u8],
        signature: &[u8],
    ) -> Option<bool> {
        (algorithm == self.algorithm).then(|| self.verifier.verify_sig(signed, signature).is_ok())
    }

    /// Marks the key as removed from the JWKS, which invalidates the cached tokens that it signed.
    pub(crate) fn retire(&self) {
        self.retired.store(true, Ordering::Release);
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Acquire)
    }
}

type Parsed = Result<ParsedPublicKey, Unusable>;

impl Jwk {
    fn is_for_signatures(&self) -> bool {
        let may_verify = |operations: &Vec<String>| operations.iter().any(|op| op == "verify");
        self.usage.as_ref().is_none_or(|usage| usage == "sig")
            && self.key_ops.as_ref().is_none_or(may_verify)
    }

    /// `None` if the algorithm is for another kind of key.
    fn verifier(&self, algorithm: Algorithm) -> Option<Parsed> {
        use Algorithm::*;
        Some(match (algorithm, self.kty.as_str(), self.crv.as_deref()) {
            (Rs256, "RSA", _) => self.rsa(&aws::RSA_PKCS1_2048_8192_SHA256),
            (Rs384, "RSA", _) => self.rsa(&aws::RSA_PKCS1_2048_8192_SHA384),
            (Rs512, "RSA", _) => self.rsa(&aws::RSA_PKCS1_2048_8192_SHA512),
            (Ps256, "RSA", _) => self.rsa(&aws::RSA_PSS_2048_8192_SHA256),
            (Ps384, "RSA", _) => self.rsa(&aws::RSA_PSS_2048_8192_SHA384),
            (Ps512, "RSA", _) => self.rsa(&aws::RSA_PSS_2048_8192_SHA512),
            (Es256, "EC", Some("P-256")) => self.ecdsa(&aws::ECDSA_P256_SHA256_FIXED, 32),
            (Es384, "EC", Some("P-384")) => self.ecdsa(&aws::ECDSA_P384_SHA384_FIXED, 48),
            (Es512, "EC", Some("P-521")) => self.ecdsa(&aws::ECDSA_P521_SHA512_FIXED, 66),
            (Ed25519, "OKP", Some("Ed25519")) => {
                bytes(&self.x).and_then(|key| parsed(&aws::ED25519, &key))
            }
            _ => return None,
        })
    }

    fn rsa(&self, parameters: &'static aws::RsaParameters) -> Parsed {
        let components = RsaPublicKeyComponents {
            n: integer(&self.n)?,
            e: integer(&self.e)?,
        };
        if !(2048..=8192).contains(&(components.n.len() * 8)) {
            return Err(Unusable::Unsupported);
        }
        components
            .to_parsed_public_key(parameters)
            .map_err(|_| Unusable::Malformed)
    }

    fn ecdsa(&self, parameters: &'static dyn aws::VerificationAlgorithm, width: usize) -> Parsed {
        // An uncompressed SEC 1 point. Some servers drop a coordinate's leading zeros.
        let mut point = vec![4];
        for coordinate in [integer(&self.x)?, integer(&self.y)?] {
            let padding = width
                .checked_sub(coordinate.len())
                .ok_or(Unusable::Malformed)?;
            point.extend(std::iter::repeat_n(0, padding).chain(coordinate));
        }
        parsed(parameters, &point)
    }
}

fn parsed(parameters: &'static dyn aws::VerificationAlgorithm, public_key: &[u8]) -> Parsed {
    ParsedPublicKey::new(parameters, public_key).map_err(|_| Unusable::Malformed)
}

fn bytes(field: &Option<String>) -> Result<Vec<u8>, Unusable> {
    let encoded = field.as_deref().ok_or(Unusable::Malformed)?;
    decode_base64url(encoded.trim_end_matches('=').as_bytes()).ok_or(Unusable::Malformed)
}

/// A big-endian integer, without leading zeros.
fn integer(field: &Option<String>) -> Result<Vec<u8>, Unusable> {
    Ok(bytes(field)?
        .into_iter()
        .skip_while(|byte| *byte == 0)
        .collect())
}
