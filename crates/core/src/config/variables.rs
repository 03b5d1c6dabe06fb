//! A service's environment variables, read by the same rules as the `KEYCLOAK_*` ones.

use std::collections::BTreeMap;
use std::fmt;

use tower_keycloak_roles::RolePolicy;

use super::{ConfigError, Setting, typed};

/// A snapshot of environment variables, for the settings that a service has beside its
/// [`Config`](super::Config).
///
/// Values lose the spaces, quotes and carriage returns that `.env` files leave around them, and an
/// empty value counts as unset. The `Debug` output has names only, since values may be secrets.
///
/// ```
/// use tower_keycloak::{Config, Variables};
///
/// let variables = Variables::from_env()?.with_defaults([
///     ("KEYCLOAK_ISSUER", "https://sso.example/realms/acme"),
///     ("KEYCLOAK_AUDIENCE", "orders-api"),
///     ("ORDERS_CURRENCIES", "EUR, NOK"),
/// ]);
/// let config = Config::from_vars(&variables)?.roles(variables.role_policy());
///
/// assert_eq!(variables.list("ORDERS_CURRENCIES"), ["EUR", "NOK"]);
/// assert_eq!(variables.flag("ORDERS_READ_ONLY")?, None);
/// # Ok::<(), tower_keycloak::ConfigError>(())
/// ```
#[derive(Clone, Default)]
#[doc(alias = "env", alias = "environment")]
pub struct Variables(BTreeMap<String, String>);

impl Variables {
    /// Reads this process's environment.
    ///
    /// A value that is not valid Unicode is an error in one of the `KEYCLOAK_*` settings. In any
    /// other variable, which may belong to another program, it logs a warning and counts as unset.
    pub fn from_env() -> Result<Self, ConfigError> {
        let mut variables = BTreeMap::new();
        for (name, value) in std::env::vars_os() {
            let Ok(name) = name.into_string() else {
                continue;
            };
            match value.into_string() {
                Ok(value) => drop(variables.insert(name, value)),
                Err(_) if Setting::ALL.iter().any(|known| known.variable() == name) => {
                    return Err(ConfigError::new(name, "is not valid Unicode"));
                }
                Err(_) => tracing::warn!("{name:?} is not valid Unicode, so it counts as unset"),
            }
        }
        Ok(Self(variables))
    }

    /// Gives these values to the variables that are unset.
    #[must_use]
    pub fn with_defaults(
        mut self,
        defaults: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Self {
        for (name, value) in defaults {
            if self.get(name.as_ref()).is_none() {
                self.extend([(name, value)]);
            }
        }
        self
    }

    /// Returns a variable's value, or `None` if it is unset or empty.
    pub fn get(&self, name: &str) -> Option<&str> {
        let value = typed::tidy(self.0.get(name)?);
        (!value.is_empty()).then_some(value)
    }

    /// Splits a variable at its commas. An unset variable gives an empty list.
    pub fn list(&self, name: &str) -> Vec<String> {
        self.get(name).map(typed::list).unwrap_or_default()
    }

    /// Reads `true`, `yes`, `on` or `1`, and their opposites, in any case. Any other value is an
    /// error that names the variable.
    pub fn flag(&self, name: &str) -> Result<Option<bool>, ConfigError> {
        let flag = self.get(name).map(typed::flag).transpose();
        flag.map_err(|problem| ConfigError::new(name, problem))
    }

    /// Returns the default role policy with the admin roles that `FULL_ADMIN_ROLE` and `VIEWER_ROLE`
    /// name. They are `full_admin` and `viewer` by default.
    pub fn role_policy(&self) -> RolePolicy {
        RolePolicy::default().admin_roles(
            self.get("FULL_ADMIN_ROLE").unwrap_or("full_admin"),
            self.get("VIEWER_ROLE").unwrap_or("viewer"),
        )
    }
}

/// A later value replaces an earlier one of the same name.
impl<N: AsRef<str>, V: AsRef<str>> Extend<(N, V)> for Variables {
    fn extend<I: IntoIterator<Item = (N, V)>>(&mut self, pairs: I) {
        let owned = |(name, value): (N, V)| (name.as_ref().into(), value.as_ref().into());
        self.0.extend(pairs.into_iter().map(owned));
    }
}

impl<N: AsRef<str>, V: AsRef<str>> FromIterator<(N, V)> for Variables {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let mut variables = Self::default();
        variables.extend(pairs);
        variables
    }
}

/// Yields each name with its value as it was given.
impl<'a> IntoIterator for &'a Variables {
    type Item = (&'a str, &'a str);
    type IntoIter = Box<dyn Iterator<Item = Self::Item> + Send + 'a>;

    fn into_iter(self) -> Self::IntoIter {
        Box::new(self.0.iter().map(|(name, value)| (&**name, &**value)))
    }
}

impl fmt::Debug for Variables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::Variables;

    #[test]
    fn values_are_read_as_people_type_them() {
        let variables = Variables::from_iter([
            ("NAME", " \"orders\"\r"),
            ("EMPTY", "''"),
            ("LIST", "\"a\", b,,c "),
            ("OPEN", "'No'"),
            ("WRONG", "flase"),
        ])
        .with_defaults([("NAME", "other"), ("EMPTY", "filled")]);
        assert_eq!(variables.get("NAME"), Some("orders"));
        assert_eq!(variables.get("EMPTY"), Some("filled"));
        assert_eq!(variables.list("LIST"), ["a", "b", "c"]);
        assert_eq!(variables.flag("OPEN").unwrap(), Some(false));
        assert_eq!(variables.flag("UNSET").unwrap(), None);
        assert_eq!(
            variables.flag("WRONG").unwrap_err().to_string(),
            r#"WRONG: expected true or false, found "flase""#
        );
        assert!(!format!("{variables:?}").contains("orders"));
    }
}
