//! The service's variables, from the environment and from a file.

use std::collections::BTreeMap;
use std::path::Path;

use tower_keycloak::{Config, ConfigError};
use tower_keycloak_core::internal::{list, misspelled_variables, tidy};

use crate::env_file;

pub(crate) struct Variables(BTreeMap<String, String>);

impl Variables {
    pub(crate) fn load(file: Option<&Path>) -> Result<Self, String> {
        let own = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        let mut variables: BTreeMap<_, _> = own.collect();
        if let Some(path) = file {
            let of_file = std::fs::File::open(path)
                .map_err(|error| error.to_string())
                .and_then(|file| env_file::read(file, &variables));
            variables.extend(of_file.map_err(|problem| format!("{}: {problem}", path.display()))?);
        }
        Ok(Self(variables))
    }

    pub(crate) fn database(&self) -> Result<tower_keycloak::Database, String> {
        let url = self.get("DATABASE_URL").ok_or("DATABASE_URL: is missing")?;
        tower_keycloak::Database::new(url).map_err(|error| format!("DATABASE_URL: {error}"))
    }

    pub(crate) fn config(&self) -> Result<Config, ConfigError> {
        Config::from_vars(&self.0)
    }

    /// A sentence for each name that is nearly one of ours.
    pub(crate) fn misspellings(&self) -> Vec<String> {
        let found = misspelled_variables(self.0.keys());
        found.iter().map(ToString::to_string).collect()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0
            .get(name)
            .map(|value| tidy(value))
            .filter(|value| !value.is_empty())
    }

    pub(crate) fn list(&self, name: &str) -> Vec<String> {
        self.get(name).map(list).unwrap_or_default()
    }
}
