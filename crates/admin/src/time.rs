//! Times as Keycloak writes them: milliseconds since the epoch, unless said otherwise.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub(crate) fn milliseconds(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_millis().try_into().unwrap_or(u64::MAX)
}

fn after_epoch<E: de::Error>(time: Duration) -> Result<SystemTime, E> {
    (UNIX_EPOCH.checked_add(time)).ok_or_else(|| E::custom("the time is out of range"))
}

pub(crate) fn serialize<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
    milliseconds(*time).serialize(to)
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<SystemTime, D::Error> {
    after_epoch(Duration::from_millis(u64::deserialize(from)?))
}

pub(crate) mod optional {
    use super::*;

    pub(crate) fn serialize<S: Serializer>(
        time: &Option<SystemTime>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        time.map(milliseconds).serialize(to)
    }

    /// Keycloak writes -1 for a time that a directory does not give.
    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<SystemTime>, D::Error> {
        let time = Option::<i64>::deserialize(from)?.and_then(|time| u64::try_from(time).ok());
        Ok(time.and_then(|time| UNIX_EPOCH.checked_add(Duration::from_millis(time))))
    }
}

pub(crate) mod seconds {
    use super::*;

    pub(crate) fn serialize<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
        (milliseconds(*time) / 1000).serialize(to)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<SystemTime, D::Error> {
        after_epoch(Duration::from_secs(u64::deserialize(from)?))
    }
}
