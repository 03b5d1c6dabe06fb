use std::borrow::Cow;

use serde::Deserialize;
use serde::de::IgnoredAny;
use smallvec::SmallVec;

use super::{Algorithm, Buffer, from_object};
use crate::refusal::Excerpt;
use crate::{Cause, Refusal};

const MAX_TOKEN_BYTES: usize = 64 * 1024;

/// A compact JWS, split at its last dot and otherwise unread, which is all that a cache hit needs.
#[derive(Clone, Copy)]
pub(crate) struct Jws<'a> {
    pub(crate) token: &'a [u8],
    /// Header, dot and payload, still encoded.
    pub(crate) signed: &'a [u8],
    pub(crate) encoded_signature: &'a [u8],
}

pub(crate) struct Header {
    pub(crate) algorithm: Algorithm,
    /// Keycloak's key ids have 43 bytes.
    pub(crate) key_id: Option<SmallVec<[u8; 64]>>,
}

/// Keys and URLs that a token brings along (`jwk`, `jku`, `x5c`, `x5u`) are never read.
#[derive(Deserialize)]
struct HeaderFields<'a> {
    #[serde(borrow)]
    alg: Cow<'a, str>,
    #[serde(borrow)]
    kid: Option<Text<'a>>,
    crit: Option<IgnoredAny>,
    #[serde(borrow, rename = "typ")]
    _typ: Option<Text<'a>>,
}

/// serde borrows a `Cow` only when it is a field of its own.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Jws<'a> {
    #[inline]
    pub(crate) fn split(token: &'a [u8]) -> Result<Self, Refusal> {
        if token.len() > MAX_TOKEN_BYTES {
            let detail = format!("{} bytes; the limit is {MAX_TOKEN_BYTES}", token.len());
            return Err(Cause::TokenTooLarge.because(detail));
        }
        let dot = memchr::memrchr(b'.', token).ok_or_else(not_three_parts)?;
        Ok(Self {
            token,
            signed: &token[..dot],
            encoded_signature: &token[dot + 1..],
        })
    }

    pub(crate) fn header(&self) -> Result<Header, Refusal> {
        let mut buffer = Buffer::new();
        let HeaderFields { alg, kid, .. } = self.header_fields(&mut buffer)?;
        let unsupported = || {
            Cause::WrongAlgorithm.because(format!(
                "{} is not supported; see the client's \"Access token signature algorithm\" or \
                 \"ID token signature algorithm\", and else the realm's default",
                Excerpt(&alg)
            ))
        };
        let algorithm = Algorithm::named(&alg).ok_or_else(unsupported)?;
        let key_id = kid.map(|Text(id)| SmallVec::from_slice(id.as_bytes()));
        Ok(Header { algorithm, key_id })
    }

    pub(super) fn is_hs256(&self) -> Result<bool, Refusal> {
        Ok(self.header_fields(&mut Buffer::new())?.alg == "HS256")
    }

    fn header_fields<'b>(&self, buffer: &'b mut Buffer) -> Result<HeaderFields<'b>, Refusal> {
        let json = decode_text("header", self.header_and_payload()?.0, buffer)?;
        let fields: HeaderFields<'_> = from_object(json)
            .ok_or_else(|| Cause::Malformed.because("the header is not a JOSE header"))?;
        if fields.crit.is_some() {
            return Err(
                Cause::Malformed.because("the header has `crit`; no extension is supported")
            );
        }
        Ok(fields)
    }

    pub(crate) fn header_json(&self) -> Result<String, Refusal> {
        decode_text("header", self.header_and_payload()?.0, &mut Buffer::new()).map(Into::into)
    }

    pub(crate) fn payload(&self) -> Result<String, Refusal> {
        self.payload_in(&mut Buffer::new()).map(Into::into)
    }

    pub(crate) fn payload_in<'b>(&self, buffer: &'b mut Buffer) -> Result<&'b str, Refusal> {
        decode_text("payload", self.header_and_payload()?.1, buffer)
    }

    pub(crate) fn signature(&self) -> Result<Vec<u8>, Refusal> {
        self.signature_in(&mut Buffer::new()).map(Into::into)
    }

    pub(crate) fn signature_in<'b>(&self, buffer: &'b mut Buffer) -> Result<&'b [u8], Refusal> {
        decode("signature", self.encoded_signature, buffer)
    }

    fn header_and_payload(&self) -> Result<(&'a [u8], &'a [u8]), Refusal> {
        let dot = memchr::memchr(b'.', self.signed).ok_or_else(not_three_parts)?;
        Ok((&self.signed[..dot], &self.signed[dot + 1..]))
    }
}

fn not_three_parts() -> Refusal {
    Cause::Malformed.because("the token is not three parts with dots between them")
}

fn decode<'b>(part: &str, encoded: &[u8], buffer: &'b mut Buffer) -> Result<&'b [u8], Refusal> {
    buffer
        .decode(encoded)
        .ok_or_else(|| Cause::Malformed.because(format!("the {part} is not base64url")))
}

fn decode_text<'b>(part: &str, encoded: &[u8], buffer: &'b mut Buffer) -> Result<&'b str, Refusal> {
    str::from_utf8(decode(part, encoded, buffer)?)
        .map_err(|_| Cause::Malformed.because(format!("the {part} is not UTF-8")))
}
