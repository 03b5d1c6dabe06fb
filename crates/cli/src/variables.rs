//! The service's variables, from the environment and from a file.

use std::path::Path;

use tower_keycloak::{Database, Variables};
use tower_keycloak_core::internal::misspelled_variables;

use crate::{Result, env_file};

/// Reads the environment, and then the file, whose values win.
pub(crate) fn load(file: Option<&Path>) -> Result<Variables> {
    let mut variables = Variables::from_env()?;
    if let Some(path) = file {
        let environment = variables.into_iter();
        let environment = environment.map(|(name, value)| (name.to_owned(), value.to_owned()));
        let of_file = std::fs::File::open(path)
            .map_err(|error| error.to_string())
            .and_then(|file| env_file::read(file, &environment.collect()));
        variables.extend(of_file.map_err(|problem| format!("{}: {problem}", path.display()))?);
    }
    Ok(variables)
}

pub(crate) fn database(variables: &Variables) -> Result<Database> {
    let url = variables.get("DATABASE_URL");
    let url = url.ok_or("DATABASE_URL: is missing")?;
    Ok(Database::new(url).map_err(|error| format!("DATABASE_URL: {error}"))?)
}

/// Returns a sentence for each name that is nearly one of ours.
pub(crate) fn misspellings(variables: &Variables) -> Vec<String> {
    let found = misspelled_variables(variables.into_iter().map(|(name, _)| name));
    found.iter().map(ToString::to_string).collect()
}
