//! The harness for the suites in this package and for the examples' tests.

#[cfg(doctest)]
mod manual;

mod browser;
#[cfg(feature = "sql")]
mod database;
mod files;
mod http;
mod keycloak;
mod ldap;
mod logs;
pub mod mock_tenants;
mod nginx;
pub mod notes_service;
#[cfg(feature = "sql")]
mod own_server;
#[cfg(feature = "sql")]
mod pgbouncer;
mod process;
mod readme;
mod realm_keys;
mod redis;
mod relay;
pub mod round_trips;
mod shell;
mod smtp;
#[cfg(feature = "sql")]
pub mod soak;
mod spicedb;

use std::time::{Duration, Instant};

pub use browser::{Browser, PkceLogin};
#[cfg(feature = "sql")]
pub use database::{OLD_PASSWORD, TestDatabase, legacy_account};
pub use files::Folder;
pub use http::{Answer, Call, client, use_client};
pub use keycloak::{Keycloak, PATIENCE, Realm, Tokens, Version, claims_of, give_rights};
pub use ldap::LdapServer;
pub use logs::Logs;
pub use nginx::Nginx;
#[cfg(feature = "sql")]
pub use pgbouncer::PgBouncer;
pub use process::{Process, free_port, serve, signal};
pub use readme::Readme;
pub use redis::{Flavour, RedisServer, redis_url};
pub use relay::Relay;
pub use shell::{Shell, repository, shell_blocks};
pub use smtp::SmtpSink;
pub use spicedb::SpiceDbServer;

/// Turns each `async fn(Keycloak)` into tests on the mock and on both real versions.
#[macro_export]
macro_rules! on_every_keycloak {
    ($($test:ident),+ $(,)?) => { $( $crate::keycloak_tests!($test: mock); )+ };
}

/// Turns each `async fn(Keycloak)` into tests on both real versions.
#[macro_export]
macro_rules! on_real_keycloak {
    ($($test:ident),+ $(,)?) => { $( $crate::keycloak_tests!($test:); )+ };
}

#[doc(hidden)]
#[macro_export]
macro_rules! keycloak_tests {
    ($test:ident: $($mock:ident)?) => {
        mod $test {
            $(
                #[tokio::test]
                async fn $mock() {
                    super::$test($crate::Keycloak::mock().await).await;
                }
            )?

            #[tokio::test]
            #[ignore = "needs Keycloak 26.7: run scripts/test"]
            async fn keycloak_26_7() {
                super::$test($crate::Keycloak::real($crate::Version::V26_7)).await;
            }

            #[tokio::test]
            #[ignore = "needs Keycloak 26.4: run scripts/test"]
            async fn keycloak_26_4() {
                super::$test($crate::Keycloak::real($crate::Version::V26_4)).await;
            }
        }
    };
}

/// The address of a server that `scripts/test` starts.
pub fn server_url(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set: run scripts/test"))
}

/// Waits for a condition. The limit only ends a hang; it is no claim about speed.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Lets background tasks on this thread's runtime finish what they have begun. In many short naps,
/// since a stalled machine would sleep through one long one.
pub async fn settle() {
    for _ in 0..40 {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

pub fn unique(prefix: &str) -> String {
    format!(
        "{prefix}-{}",
        &uuid::Uuid::new_v4().simple().to_string()[..12]
    )
}

/// Base64 text with one character changed.
pub fn altered(text: &str, at: usize) -> String {
    let other = if text[at..].starts_with('A') {
        'B'
    } else {
        'A'
    };
    format!("{}{other}{}", &text[..at], &text[at + 1..])
}

/// Runs `work` to its end from a `Drop`, which cannot await.
fn clean_up(work: impl Future<Output = ()> + Send + 'static) {
    let run = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(work)
    };
    let _ = std::thread::spawn(run).join();
}
