//! Writes the revocation list's records to a store.

use std::time::Duration;

use super::{Store, StoredRevocation};
use crate::revocations::Record;
use crate::{Cause, Refusal};

/// The formats of records that this version reads. Each is stored apart, so that an older replica
/// never meets one that it cannot read.
pub const FORMATS: &[u8] = &[1, 2];
/// The most records in one write.
const BATCH: usize = 500;

/// Writes the records that have not expired by `now`.
pub async fn save_records(
    store: &Store,
    mut records: Vec<Record>,
    now: Duration,
) -> Result<(), Refusal> {
    let now = now.as_secs();
    records.retain(|record| record.expires_at > now);
    // Other replicas detect a loss by the longest-lasting record. It is written last, so that an
    // interrupted refill is detected too.
    records.sort_by_key(|record| (record.format(), record.expires_at));
    let by_format = records.chunk_by(|one, next| one.format() == next.format());
    for batch in by_format.flat_map(|records| records.chunks(BATCH)) {
        let stored: Vec<_> = batch.iter().map(as_stored).collect::<Result<_, _>>()?;
        let format = batch[0].format();
        store.0.save_revocations(format, &stored, now).await?;
    }
    Ok(())
}

fn as_stored(record: &Record) -> Result<StoredRevocation, Refusal> {
    let json = serde_json::to_string(record).map_err(|error| {
        let refusal = Cause::Unavailable.because("a revocation cannot be written as JSON");
        refusal.with_source(error)
    })?;
    Ok(StoredRevocation {
        json,
        expires_at: record.expires_at,
    })
}
