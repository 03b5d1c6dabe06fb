//! Sessions in encrypted cookies.
//!
//! The sealed record is split over cookies named `NAME`, `NAME.1`, and so on. The first starts
//! with their number and a dot, so that parts left over from a longer record are ignored.

use std::time::Duration;

use async_trait::async_trait;
use axum::http::HeaderMap;
use tower_keycloak_core::{Cause, Refusal};

use super::{Context, Record, SessionBackend};
use crate::cookies::SetCookie;
use crate::secret::{Cipher, decode, encode};

/// Browsers drop a cookie of over 4,096 bytes, name included.
const PART_BYTES: usize = 3800;
const MAX_PARTS: usize = 8;

pub(super) struct Stateless {
    pub(super) context: Context,
    /// Never empty. The first one seals.
    pub(super) keys: Vec<Cipher>,
}

fn suffix(part: usize) -> String {
    if part == 0 {
        String::new()
    } else {
        format!(".{part}")
    }
}

impl Stateless {
    fn read(&self, request: &HeaderMap) -> Option<Record> {
        let cookies = &self.context.cookies;
        let (count, first) = cookies.get(request, "")?.split_once('.')?;
        let count = count.parse().ok().filter(|count| *count <= MAX_PARTS)?;
        let mut parts = [""; MAX_PARTS];
        parts[0] = first;
        for (number, part) in parts.iter_mut().enumerate().take(count).skip(1) {
            *part = cookies.get(request, &suffix(number))?;
        }
        let encoded = parts.concat();
        // A key that fails has overwritten the bytes, so each key decodes them anew.
        let record = (self.keys.iter()).find_map(|key| Record::open(&mut decode(&encoded)?, key));
        record.filter(|record| self.context.is_alive(record))
    }

    fn write(
        &self,
        request: &HeaderMap,
        record: &Record,
        cookies: &mut Vec<SetCookie>,
    ) -> Result<(), Refusal> {
        let sealed = encode(record.seal(&self.keys[0])?);
        let count = sealed.len().div_ceil(PART_BYTES);
        if count > MAX_PARTS {
            return Err(Refusal::new(Cause::Misconfigured).with_detail(format!(
                "the session takes {} bytes, and cookies hold {}; use smaller tokens, or a store",
                sealed.len(),
                MAX_PARTS * PART_BYTES
            )));
        }
        for (part, bytes) in sealed.as_bytes().chunks(PART_BYTES).enumerate() {
            let start = if part == 0 {
                format!("{count}.")
            } else {
                String::new()
            };
            let value = start + &String::from_utf8_lossy(bytes);
            cookies.push(self.context.cookies.set(
                &suffix(part),
                &value,
                self.context.lifetimes.absolute,
            ));
        }
        self.remove_from(count, request, cookies);
        Ok(())
    }

    fn remove_from(&self, first: usize, request: &HeaderMap, cookies: &mut Vec<SetCookie>) {
        let rules = &self.context.cookies;
        let present = (first..MAX_PARTS)
            .map(suffix)
            .filter(|suffix| rules.get(request, suffix).is_some());
        cookies.extend(present.map(|suffix| rules.remove(&suffix)));
    }
}

#[async_trait]
impl SessionBackend for Stateless {
    async fn find(&self, request: &HeaderMap) -> Result<Option<Record>, Refusal> {
        Ok(self.read(request))
    }

    async fn resume(
        &self,
        request: &HeaderMap,
        refused: Option<&str>,
        cookies: &mut Vec<SetCookie>,
    ) -> Result<Option<Record>, Refusal> {
        let (context, now) = (&self.context, self.context.now());
        let Some(mut record) = self.read(request) else {
            return Ok(None);
        };
        if context.is_due(&record, refused) {
            record = match Box::pin(context.refresh(&record)).await {
                Ok(Some(tokens)) => record.with_tokens(&tokens, now),
                Ok(None) => return self.end(request, cookies).await.map(|()| None),
                Err(failure) => {
                    return context.fall_back_to_current_token(record, refused, failure);
                }
            };
        } else if record.needs_touch(context.lifetimes, now) {
            record.used_at = now;
        } else {
            return Ok(Some(record));
        }
        self.write(request, &record, cookies)?;
        Ok(Some(record))
    }

    async fn start(
        &self,
        request: &HeaderMap,
        record: &Record,
        cookies: &mut Vec<SetCookie>,
    ) -> Result<(), Refusal> {
        self.write(request, record, cookies)
    }

    fn outlives_logout_by(&self) -> Duration {
        self.context.lifetimes.absolute
    }

    async fn end(&self, request: &HeaderMap, cookies: &mut Vec<SetCookie>) -> Result<(), Refusal> {
        self.remove_from(0, request, cookies);
        Ok(())
    }
}
