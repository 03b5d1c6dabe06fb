//! The token behind a principal, for checking it again while a handler outlives its request.
//!
//! A cache must hold nothing from which a token could be put back together. So the signature is
//! encrypted under a key that is derived from the signature itself, and only the principal that a
//! request holds carries that key.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use crate::jose::Jws;

/// Half of the signature's SHA-256. The cache is keyed by the other half.
pub(crate) type SealKey = [u8; 16];

/// A token's header and payload, still encoded, which a cache hit compares.
#[derive(Clone)]
pub(crate) struct SignedBytes {
    /// If a [`SealedToken`] shares these bytes, a dot and the encrypted signature follow.
    bytes: Arc<[u8]>,
    len: usize,
}

impl SignedBytes {
    pub(crate) fn of(jws: &Jws<'_>, sealed: Option<&SealedToken>) -> Self {
        let copy = || Self {
            bytes: jws.signed.into(),
            len: jws.signed.len(),
        };
        sealed.map_or_else(copy, |sealed| sealed.signed.clone())
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[derive(Clone)]
pub(crate) struct SealedToken {
    signed: SignedBytes,
    tag: [u8; 16],
}

impl SealedToken {
    pub(crate) fn new(jws: &Jws<'_>, key: &SealKey) -> Option<Self> {
        let (mut bytes, len) = (Arc::<[u8]>::from(jws.token), jws.signed.len());
        let signature = &mut Arc::get_mut(&mut bytes)?[len + 1..];
        let tag = cipher(key)?.seal_in_place_separate_tag(nonce(), Aad::empty(), signature);
        Some(Self {
            tag: tag.ok()?.as_ref().try_into().ok()?,
            signed: SignedBytes { bytes, len },
        })
    }

    pub(super) fn open(&self, key: &SealKey) -> Option<Vec<u8>> {
        let SignedBytes { bytes, len } = &self.signed;
        let mut token = [bytes, &self.tag[..]].concat();
        (cipher(key)?.open_in_place(nonce(), Aad::empty(), &mut token[len + 1..])).ok()?;
        token.truncate(bytes.len());
        Some(token)
    }

    /// Leaves out the signed bytes, which its cache entry counts.
    pub(super) fn heap_size(&self) -> usize {
        self.signed.bytes.len() - self.signed.len
    }
}

fn cipher(key: &SealKey) -> Option<LessSafeKey> {
    UnboundKey::new(&AES_128_GCM, key)
        .ok()
        .map(LessSafeKey::new)
}

/// Each key encrypts one text only, so the nonce can be fixed.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

#[cfg(test)]
mod tests {
    use super::{Jws, SealedToken, SignedBytes};

    #[test]
    fn it_opens_with_its_key_alone() {
        let jws = Jws::split(b"a.b.signature").unwrap();
        let sealed = SealedToken::new(&jws, &[1; 16]).unwrap();
        assert!(!sealed.signed.bytes.ends_with(b"signature"));
        assert_eq!(SignedBytes::of(&jws, Some(&sealed)).as_bytes(), b"a.b");
        assert_eq!(*SignedBytes::of(&jws, None).bytes, *b"a.b");
        assert_eq!(sealed.open(&[1; 16]).unwrap(), b"a.b.signature");
        assert_eq!(sealed.open(&[0; 16]), None);
    }
}
