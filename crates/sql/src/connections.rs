//! The connections of a `Database` that was made from a URL.
//!
//! sqlx's pool pings a connection each time that it comes back, which no setting turns off, and
//! which would double the round trips of every session request. So that pool only opens
//! connections, with its retries, and they are kept here.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use sqlx::pool::PoolConnection;
use sqlx::{Connection, PgConnection, PgPool, Postgres};
use tokio::sync::{Semaphore, SemaphorePermit};

// These three are the defaults of sqlx's pool.
const MAX_CONNECTIONS: usize = 10;
const MAX_IDLE_TIME: Duration = Duration::from_secs(10 * 60);
const MAX_AGE: Duration = Duration::from_secs(30 * 60);

const REPLACEMENT_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct Connections {
    opener: PgPool,
    permits: Semaphore,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    /// The most recently used one is last.
    connections: Vec<Kept>,
    /// Connections from before this may lead to a former primary.
    replaced_at: Option<Instant>,
}

struct Kept {
    connection: PgConnection,
    opened_at: Instant,
    used_at: Instant,
}

/// Whether an idle connection is pinged before it is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Test {
    Ping,
    /// For a query that can be sent again if the connection turns out to be closed.
    Skip,
}

/// A connection that is closed unless it is given back. Its work may have been cut short, and in
/// a pool a silent connection would hold its place for good.
pub(crate) struct Borrowed<'a>(Loan<'a>);

enum Loan<'a> {
    Own(Kept, &'a Connections, SemaphorePermit<'a>),
    Users(FromUsersPool),
}

struct FromUsersPool {
    connection: PoolConnection<Postgres>,
    is_reusable: bool,
}

impl Connections {
    pub(crate) fn opened_by(opener: PgPool) -> Self {
        Self {
            opener,
            permits: Semaphore::new(MAX_CONNECTIONS),
            idle: Mutex::default(),
        }
    }

    pub(crate) async fn borrow(&self, test: Test) -> sqlx::Result<Borrowed<'_>> {
        let permit = (self.permits.acquire().await).map_err(|_| sqlx::Error::PoolClosed)?;
        while let Some(mut kept) = self.take_idle() {
            if test == Test::Skip || kept.connection.ping().await.is_ok() {
                return Ok(Borrowed(Loan::Own(kept, self, permit)));
            }
        }
        let now = Instant::now();
        let kept = Kept {
            connection: self.opener.acquire().await?.detach(),
            opened_at: now,
            used_at: now,
        };
        Ok(Borrowed(Loan::Own(kept, self, permit)))
    }

    /// Makes sure that no connection that is open now serves another query.
    pub(crate) fn replace(&self) {
        let replaced_at = &mut self.idle().replaced_at;
        // A server that is merely slow must not get a new connection for every query.
        if replaced_at.is_none_or(|at| at.elapsed() > REPLACEMENT_INTERVAL) {
            *replaced_at = Some(Instant::now());
        }
    }

    fn take_idle(&self) -> Option<Kept> {
        let (mut idle, now) = (self.idle(), Instant::now());
        let replaced_at = idle.replaced_at;
        idle.connections.retain(|kept| {
            Some(kept.opened_at) > replaced_at
                && now < kept.opened_at + MAX_AGE
                && now < kept.used_at + MAX_IDLE_TIME
        });
        idle.connections.pop()
    }

    fn idle(&self) -> MutexGuard<'_, Idle> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Borrowed<'_> {
    /// Borrows from a pool of the application's, which tests connections as it is set up to.
    pub(crate) async fn from_pool(pool: &PgPool) -> sqlx::Result<Self> {
        Ok(Self(Loan::Users(FromUsersPool {
            connection: pool.acquire().await?,
            is_reusable: false,
        })))
    }

    pub(crate) fn connection(&mut self) -> &mut PgConnection {
        match &mut self.0 {
            Loan::Own(kept, ..) => &mut kept.connection,
            Loan::Users(loan) => &mut loan.connection,
        }
    }

    pub(crate) fn give_back(self) {
        match self.0 {
            Loan::Own(mut kept, home, permit) => {
                kept.used_at = Instant::now();
                home.idle().connections.push(kept);
                // Only now, or the next borrower would open one more.
                drop(permit);
            }
            Loan::Users(mut loan) => loan.keep_open(),
        }
    }
}

impl FromUsersPool {
    fn keep_open(&mut self) {
        self.is_reusable = true;
    }
}

impl Drop for FromUsersPool {
    fn drop(&mut self) {
        if !self.is_reusable {
            self.connection.close_on_drop();
        }
    }
}
