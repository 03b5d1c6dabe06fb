//! The token behind a principal, for checking it again while a handler outlives its request.
//!
//! A cache must hold nothing from which a token could be put back together. So the signature is
//! encrypted under a key that is derived from the signature itself, and only the principal that a
//! request holds carries that key.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

/// Half of the signature's SHA-256. The cache is keyed by the other half.
pub(crate) type SealKey = [u8; 16];

#[derive(Clone)]
pub(crate) struct SealedToken {
    signed: Arc<[u8]>,
    signature: Box<[u8]>,
}

impl SealedToken {
    pub(crate) fn new(signed: Arc<[u8]>, signature: &[u8], key: &SealKey) -> Option<Self> {
        let mut sealed = Vec::with_capacity(signature.len() + AES_128_GCM.tag_len());
        sealed.extend_from_slice(signature);
        cipher(key)?
            .seal_in_place_append_tag(nonce(), Aad::empty(), &mut sealed)
            .ok()?;
        Some(Self {
            signed,
            signature: sealed.into(),
        })
    }

    pub(super) fn open(&self, key: &SealKey) -> Option<Vec<u8>> {
        let mut sealed = self.signature.to_vec();
        let signature = cipher(key)?.open_in_place(nonce(), Aad::empty(), &mut sealed);
        Some([&*self.signed, b".", signature.ok()?].concat())
    }

    /// Without the signed bytes, which it shares with its cache entry.
    pub(super) fn heap_size(&self) -> usize {
        self.signature.len()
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
    use super::SealedToken;

    #[test]
    fn it_opens_with_its_key_alone() {
        let sealed = SealedToken::new(b"a.b"[..].into(), b"signature", &[1; 16]).unwrap();
        assert!(!sealed.signature.starts_with(b"signature"));
        assert_eq!(sealed.open(&[1; 16]).unwrap(), b"a.b.signature");
        assert_eq!(sealed.open(&[0; 16]), None);
    }
}
