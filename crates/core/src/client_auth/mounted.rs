//! A credential in a file that may be replaced while we run.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use secrecy::{ExposeSecret, SecretString};

use crate::ConfigError;
use crate::config::typed::tidy;
use crate::config::{Setting, file};

type Parse<T> = fn(&str) -> Result<T, &'static str>;

pub(super) struct Mounted<T> {
    path: PathBuf,
    parse: Parse<T>,
    latest: Mutex<Latest<T>>,
}

struct Latest<T> {
    text: SecretString,
    value: Arc<T>,
    is_failing: bool,
}

impl<T> Mounted<T> {
    pub(super) fn open(
        setting: Setting,
        path: &Path,
        parse: Parse<T>,
    ) -> Result<Self, ConfigError> {
        let text = file::read_text(path).map_err(|problem| setting.error(problem))?;
        let value = parse(&text)
            .map_err(|problem| setting.error(format!("{} {problem}", path.display())))?;
        Ok(Self {
            path: path.into(),
            parse,
            latest: Mutex::new(Latest {
                text: text.into(),
                value: Arc::new(value),
                is_failing: false,
            }),
        })
    }

    /// Returns what the file holds now. While it is missing or half written, the last good value is
    /// used.
    pub(super) fn now(&self) -> Arc<T> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = self.read_into(&mut latest);
        if let (Err(problem), false) = (&outcome, latest.is_failing) {
            tracing::warn!(problem, "the client goes on with its earlier credential");
        }
        latest.is_failing = outcome.is_err();
        latest.value.clone()
    }

    fn read_into(&self, latest: &mut Latest<T>) -> Result<(), String> {
        let text = file::read_text(&self.path)?;
        if text != latest.text.expose_secret() {
            let value = (self.parse)(&text);
            let value = value.map_err(|problem| format!("{} {problem}", self.path.display()))?;
            (latest.text, latest.value) = (text.into(), Arc::new(value));
        }
        Ok(())
    }
}

/// A secret or a token, read as its variable would be.
pub(super) fn one_line(text: &str) -> Result<SecretString, &'static str> {
    match tidy(text) {
        "" => Err("is empty"),
        text if text.contains(['\n', '\r']) => Err("has more than one line"),
        text => Ok(text.into()),
    }
}

impl<T> fmt::Debug for Mounted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mounted").field(&self.path).finish()
    }
}
