use std::fmt;

/// A setting that can come from the environment or from serde.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Setting(pub(super) &'static str);

impl Setting {
    // Together these give the issuer. The others are in `settings`.
    pub(crate) const ISSUER: Self = Self("ISSUER");
    pub(crate) const URL: Self = Self("URL");
    pub(crate) const REALM: Self = Self("REALM");

    pub(crate) fn variable(self) -> String {
        format!("KEYCLOAK_{}", self.0)
    }

    pub(super) fn field(self) -> String {
        self.0.to_ascii_lowercase()
    }

    pub(crate) fn error(self, problem: impl fmt::Display) -> ConfigError {
        ConfigError::new(self.variable(), problem)
    }
}

/// The error for a setting that is wrong or missing. Its message names the setting and the problem.
///
/// For a [`Config`](super::Config) it names the environment variable. The builder method and the
/// serde field have the same name, in lower case and without `KEYCLOAK_`.
#[derive(Clone, thiserror::Error)]
#[error("{variable}: {problem}")]
pub struct ConfigError {
    variable: String,
    problem: String,
}

impl ConfigError {
    #[doc(hidden)]
    pub fn new(variable: impl Into<String>, problem: impl fmt::Display) -> Self {
        Self {
            variable: variable.into(),
            problem: problem.to_string(),
        }
    }

    pub(super) fn and(self, more: impl fmt::Display) -> Self {
        Self::new(self.variable, format!("{}; {more}", self.problem))
    }

    /// Returns the name of the variable at fault, such as `KEYCLOAK_ISSUER`.
    ///
    /// For a value that can only be given in code, it is the name of the method or of its argument.
    /// Match only on the `KEYCLOAK_` names, since the others may be reworded.
    pub fn variable(&self) -> &str {
        &self.variable
    }
}

/// Prints the same sentence as `Display`, because an error that `main` returns is printed with
/// `Debug`.
impl fmt::Debug for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
