use std::cell::RefCell;
use std::io;
use std::sync::Once;

thread_local! {
    static CAPTURED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// What our crates log on this thread, at debug level and above.
///
/// One global subscriber writes to each thread's buffer: a subscriber per test would race with
/// the other tests over which events tracing thinks are enabled.
pub struct Logs(());

struct ToThread;

impl io::Write for ToThread {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        CAPTURED.with_borrow_mut(|captured| captured.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Logs {
    pub fn capture() -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let logger = tracing_subscriber::fmt().with_env_filter("tower_keycloak=debug");
            logger.with_ansi(false).with_writer(|| ToThread).init();
            // Another thread may have met a log statement halfway through `init`.
            tracing::callsite::rebuild_interest_cache();
        });
        CAPTURED.take();
        Self(())
    }

    pub fn lines_with(&self, text: &str) -> Vec<String> {
        let all = CAPTURED.with_borrow(|captured| String::from_utf8_lossy(captured).into_owned());
        all.lines()
            .filter(|line| line.contains(text))
            .map(Into::into)
            .collect()
    }
}
