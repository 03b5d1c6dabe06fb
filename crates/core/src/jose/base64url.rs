//! Base64url as JOSE writes it. Decoding is strict: a value has no padding and no spare bits, so it
//! has only one spelling.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

#[cfg(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", target_feature = "neon")
))]
static DECODER: LazyLock<base64::engine::Simd> =
    LazyLock::new(|| base64::engine::Simd::url_safe(base64::engine::general_purpose::NO_PAD));
#[cfg(not(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", target_feature = "neon")
)))]
static DECODER: LazyLock<base64::engine::GeneralPurpose> = LazyLock::new(|| URL_SAFE_NO_PAD);

/// The payload of a token of about 3 KB fits.
const STACK_BYTES: usize = 2048;

pub(crate) fn encode_base64url(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(super) fn decode_base64url(encoded: &[u8]) -> Option<Vec<u8>> {
    DECODER.decode(encoded).ok()
}

/// Room for one decoded part of a token. Only an unusually large part takes an allocation.
pub(crate) struct Buffer {
    stack: [u8; STACK_BYTES],
    heap: Vec<u8>,
}

impl Buffer {
    pub(crate) fn new() -> Self {
        Self {
            stack: [0; STACK_BYTES],
            heap: Vec::new(),
        }
    }

    pub(super) fn decode(&mut self, encoded: &[u8]) -> Option<&[u8]> {
        if base64::decoded_len_estimate(encoded.len()) > STACK_BYTES {
            self.heap = decode_base64url(encoded)?;
            return Some(&self.heap);
        }
        let length = DECODER.decode_slice(encoded, &mut self.stack).ok()?;
        Some(&self.stack[..length])
    }
}

#[cfg(test)]
mod tests {
    use super::{Buffer, STACK_BYTES, encode_base64url};

    #[test]
    fn a_buffer_is_exact_and_strict_on_both_sides_of_its_size() {
        for length in (0..8).chain(STACK_BYTES - 8..STACK_BYTES + 8) {
            let bytes: Vec<_> = (0..length).map(|index| index as u8).collect();
            let (encoded, mut buffer) = (encode_base64url(&bytes), Buffer::new());
            assert_eq!(buffer.decode(encoded.as_bytes()), Some(&bytes[..]));
            assert_eq!(buffer.decode(format!("{encoded}=").as_bytes()), None);
            if length % 3 != 0 {
                let with_spare_bit = format!("{}B", &encoded[..encoded.len() - 1]);
                assert_eq!(buffer.decode(with_spare_bit.as_bytes()), None);
            }
        }
    }
}
