use std::borrow::Cow;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{Algorithm, decode_base64url, from_object};
use crate::refusal::Excerpt;
use crate::{Cause, Refusal};

const MAX_TOKEN_BYTES: usize = 64 * 1024;

/// A compact JWS, split at its last dot and otherwise unread, which is all that a cache hit needs.
#[derive(Clone, Copy)]
pub(crate) struct Jws<'a> {
    /// Header, dot and payload, still encoded.
    pub(crate) signed: &'a [u8],
    pub(crate) encoded_signature: &'a [u8],
}

pub(crate) struct Header {
    pub(crate) algorithm: Algorithm,
    pub(crate) key_id: Option<String>,
}

/// Keys and URLs that a token brings along (`jwk`, `jku`, `x5c`, `x5u`) are never read.
#[derive(Deserialize)]
struct HeaderFields<'a> {
    #[serde(borrow)]
    alg: Cow<'a, str>,
    kid: Option<String>,
    crit: Option<IgnoredAny>,
    #[serde(borrow, rename = "typ")]
    _typ: Option<Cow<'a, str>>,
}

impl<'a> Jws<'a> {
    pub(crate) fn split(token: &'a [u8]) -> Result<Self, Refusal> {
        if token.len() > MAX_TOKEN_BYTES {
            let detail = format!("{} bytes; the limit is {MAX_TOKEN_BYTES}", token.len());
            return Err(Cause::TokenTooLarge.because(detail));
        }
        let dot = memchr::memrchr(b'.', token).ok_or_else(not_three_parts)?;
        Ok(Self {
            signed: &token[..dot],
            encoded_signature: &token[dot + 1..],
        })
    }

    pub(crate) fn header(&self) -> Result<Header, Refusal> {
        let (name, key_id) = self.algorithm_and_key()?;
        let unsupported = || {
            Cause::WrongAlgorithm.because(format!(
                "{} is not supported; see the client's \"Access token signature algorithm\" or \
                 \"ID token signature algorithm\", and else the realm's default",
                Excerpt(&name)
            ))
        };
        let algorithm = Algorithm::named(&name).ok_or_else(unsupported)?;
        Ok(Header { algorithm, key_id })
    }

    pub(super) fn algorithm_and_key(&self) -> Result<(String, Option<String>), Refusal> {
        let json = self.header_json()?;
        let fields: HeaderFields<'_> = from_object(&json)
            .ok_or_else(|| Cause::Malformed.because("the header is not a JOSE header"))?;
        if fields.crit.is_some() {
            return Err(
                Cause::Malformed.because("the header has `crit`; no extension is supported")
            );
        }
        Ok((fields.alg.into(), fields.kid))
    }

    pub(crate) fn header_json(&self) -> Result<String, Refusal> {
        decode_text("header", self.header_and_payload()?.0)
    }

    pub(crate) fn payload(&self) -> Result<String, Refusal> {
        decode_text("payload", self.header_and_payload()?.1)
    }

    pub(crate) fn signature(&self) -> Result<Vec<u8>, Refusal> {
        decode("signature", self.encoded_signature)
    }

    fn header_and_payload(&self) -> Result<(&'a [u8], &'a [u8]), Refusal> {
        let dot = memchr::memchr(b'.', self.signed).ok_or_else(not_three_parts)?;
        Ok((&self.signed[..dot], &self.signed[dot + 1..]))
    }
}

fn not_three_parts() -> Refusal {
    Cause::Malformed.because("the token is not three parts with dots between them")
}

fn decode(part: &str, encoded: &[u8]) -> Result<Vec<u8>, Refusal> {
    decode_base64url(encoded)
        .ok_or_else(|| Cause::Malformed.because(format!("the {part} is not base64url")))
}

fn decode_text(part: &str, encoded: &[u8]) -> Result<String, Refusal> {
    String::from_utf8(decode(part, encoded)?)
        .map_err(|_| Cause::Malformed.because(format!("the {part} is not UTF-8")))
}
