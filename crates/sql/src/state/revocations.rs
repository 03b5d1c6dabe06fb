//! Revocations as a log, which each replica reads from where it left off.
//!
//! Replicas poll, since neither SQLite nor a pooler delivers notifications. Each poll also reads
//! the last row of the poll before. If that row is gone, the table may have been emptied or
//! restored, so the replica writes all that it has.

use std::time::Duration;

use async_trait::async_trait;
use aws_lc_rs::digest::{SHA256, digest};
use tower_keycloak_core::Refusal;
use tower_keycloak_core::internal::store::{StoredRevocation, Subscription, Update};

use crate::Database;
use crate::error::SqlError;
use crate::query::{Row, Value, query};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const PAGE: usize = 500;

/// Writers take turns until they commit. Otherwise a row could appear behind a position that a
/// reader has passed. The lock's number is the table's.
const SAVE_ON_POSTGRES: &str = "\
    WITH turn AS MATERIALIZED (SELECT pg_advisory_xact_lock('tower_keycloak_revocations'::regclass::oid::bigint)) \
    INSERT INTO tower_keycloak_revocations (format, digest, record, expires_at) \
    SELECT $1, item ->> 0, item ->> 1, (item ->> 2)::bigint FROM turn, json_array_elements($2::json) AS item \
    ON CONFLICT (digest) DO NOTHING";
const SAVE_ON_SQLITE: &str = "\
    INSERT INTO tower_keycloak_revocations (format, digest, record, expires_at) \
    SELECT $1, value ->> 0, value ->> 1, value ->> 2 FROM json_each($2) WHERE TRUE \
    ON CONFLICT (digest) DO NOTHING";

pub(super) async fn save(
    database: &Database,
    format: u8,
    revocations: &[StoredRevocation],
    now: u64,
) -> Result<(), SqlError> {
    insert(database, format, revocations).await?;
    let sql = "DELETE FROM tower_keycloak_revocations WHERE expires_at <= $1";
    let now = [Value::Integer(signed(now))];
    query(database, sql, &now).execute().await.map(drop)
}

async fn insert(
    database: &Database,
    format: u8,
    revocations: &[StoredRevocation],
) -> Result<(), SqlError> {
    let rows = revocations.iter().map(|revocation| {
        // A record can be too long for an index.
        let digest = crate::hex(digest(&SHA256, revocation.json.as_bytes()).as_ref());
        serde_json::json!([digest, revocation.json, signed(revocation.expires_at)])
    });
    let rows = serde_json::Value::from_iter(rows).to_string();
    let sql = database.pick(SAVE_ON_POSTGRES, SAVE_ON_SQLITE);
    let values = [Value::Integer(format.into()), rows.as_str().into()];
    query(database, sql, &values).execute().await.map(drop)
}

fn signed(seconds: u64) -> i64 {
    seconds.try_into().unwrap_or(i64::MAX)
}

pub(super) struct Reader {
    database: Database,
    formats: Vec<i64>,
    last: Option<Place>,
    has_read_all: bool,
    has_told_caught_up: bool,
}

#[derive(PartialEq)]
struct Place {
    position: i64,
    digest: Option<String>,
}

impl Place {
    fn of(row: &Row) -> Result<Self, SqlError> {
        Ok(Self {
            position: row.integer("position")?.unwrap_or_default(),
            digest: row.text("digest")?,
        })
    }
}

impl Reader {
    pub(super) async fn start(database: &Database, formats: &[u8]) -> Result<Self, SqlError> {
        // With this row of format 0, there is always a last row whose loss can be seen.
        let marker = StoredRevocation {
            json: "null".into(),
            expires_at: u64::MAX,
        };
        insert(database, 0, &[marker]).await?;
        Ok(Self {
            database: database.clone(),
            formats: formats.iter().copied().map(i64::from).collect(),
            last: None,
            has_read_all: false,
            has_told_caught_up: false,
        })
    }

    async fn read_page(&mut self) -> Result<Update, SqlError> {
        let sql = "SELECT position, digest, format, record FROM tower_keycloak_revocations \
                   WHERE position >= $1 ORDER BY position LIMIT $2";
        let from = self.last.as_ref().map_or(0, |last| last.position);
        let values = [Value::Integer(from), Value::Integer(PAGE as i64)];
        let rows = query(&self.database, sql, &values).fetch().await?;
        let (Some(first), Some(last)) = (rows.first(), rows.last()) else {
            return Ok(Update::Lost);
        };
        let known = match self.last.replace(Place::of(last)?) {
            Some(expected) if expected != Place::of(first)? => return Ok(Update::Lost),
            expected => usize::from(expected.is_some()),
        };
        self.has_read_all = rows.len() < PAGE;
        let mut records = Vec::new();
        for row in &rows[known..] {
            if (row.integer("format")?).is_some_and(|format| self.formats.contains(&format)) {
                records.extend(row.text("record")?.map(String::into_bytes));
            }
        }
        Ok(Update::Revocations(records))
    }
}

#[async_trait]
impl Subscription for Reader {
    async fn next(&mut self) -> Result<Update, Refusal> {
        loop {
            if self.has_read_all {
                if !std::mem::replace(&mut self.has_told_caught_up, true) {
                    return Ok(Update::CaughtUp);
                }
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            match self.read_page().await? {
                Update::Revocations(records) if records.is_empty() => {}
                update => return Ok(update),
            }
        }
    }
}
