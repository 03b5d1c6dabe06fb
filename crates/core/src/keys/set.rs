use std::sync::Arc;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::jose::{ALL_ALGORITHMS, Algorithm, Header, Key, from_object};
use crate::{Cause, Refusal};

const MAX_KEYS: usize = 256;

/// The signing keys that a realm published at one time.
#[derive(Default)]
pub(super) struct KeySet(Vec<Arc<Key>>);

/// How many keys of a JWKS we could use. For the fuzzer and the benchmarks.
pub fn usable_keys(json: &[u8]) -> Result<usize, String> {
    KeySet::parse(json, ALL_ALGORITHMS, &KeySet::default()).map(|set| set.0.len())
}

impl KeySet {
    /// Reads a JWKS key by key, so that one unusable key does not fail the others.
    ///
    /// A key that `previous` also has keeps its `Arc`, since cached tokens point at it.
    pub(super) fn parse(
        json: &[u8],
        allowed: &[Algorithm],
        previous: &Self,
    ) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Document<'a> {
            #[serde(borrow)]
            keys: Vec<&'a RawValue>,
        }

        let Document { keys } = str::from_utf8(json)
            .ok()
            .and_then(from_object)
            .ok_or("is not a JWKS")?;
        if keys.len() > MAX_KEYS {
            return Err(format!("has {} keys; the limit is {MAX_KEYS}", keys.len()));
        }
        let usable = keys.iter().enumerate().filter_map(|(index, json)| {
            let key = Key::parse(json.get(), allowed)
                .inspect_err(|why| tracing::debug!(index, ?why, "key skipped"))
                .ok()?;
            let known = previous.0.iter().find(|known| known.is_same(&key));
            Some(known.cloned().unwrap_or_else(|| Arc::new(key)))
        });
        Ok(Self(usable.collect()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn retire_all_but(&self, kept: &Self) {
        let dropped = self
            .0
            .iter()
            .filter(|key| !kept.0.iter().any(|k| Arc::ptr_eq(k, key)));
        dropped.for_each(|key| key.retire());
    }

    /// The key that made the signature, or `None` if the set has no key of that id.
    pub(super) fn signer(
        &self,
        header: &Header,
        signed: &[u8],
        signature: &[u8],
    ) -> Option<Result<Arc<Key>, Refusal>> {
        let wanted = header.key_id.as_deref();
        let mut best = None;
        for key in self
            .0
            .iter()
            .filter(|key| wanted.is_none() || key.id().map(str::as_bytes) == wanted)
        {
            match key.verify(header.algorithm, signed, signature) {
                Some(true) => return Some(Ok(key.clone())),
                Some(false) => best = Some(Cause::BadSignature),
                None => best = best.or(Some(Cause::WrongAlgorithm)),
            }
        }
        let detail = format!(
            "the realm's key does not confirm this {} signature",
            header.algorithm
        );
        Some(Err(best?.because(detail)))
    }
}
