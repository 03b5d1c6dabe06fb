//! The `tower-keycloak` command.

mod answer;
mod arguments;
mod conflicts;
mod doctor;
mod env_file;
mod model;
mod parts;
mod setup;
mod switches;
mod users;
mod variables;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tower_keycloak::Variables;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Tools for a service that uses Keycloak. They read the service's own KEYCLOAK_* variables.
#[derive(Parser)]
#[command(name = "tower-keycloak", version)]
struct Arguments {
    /// Reads variables from this file, in place of those of the same name in the environment
    #[arg(long, global = true, value_name = "PATH")]
    env_file: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Checks the set-up, and a token from standard input, and says what to change
    Doctor(doctor::Options),
    /// Shows what the realm lacks for the service, and with --apply makes it
    Setup(Box<setup::Options>),
    /// Creates or upgrades the library's tables in DATABASE_URL, for a service whose own role may not
    MigrateDatabase,
    /// Moves the users in DATABASE_URL to Keycloak; safe to interrupt and to repeat
    MigrateUsers(users::Migrate),
    /// Reconciles the users in DATABASE_URL with Keycloak
    SyncUsers,
    /// Lists the users in DATABASE_URL whose link to Keycloak is in question, or settles them
    Conflicts(conflicts::Options),
}

/// Whether all went well.
async fn run(arguments: Arguments) -> Result<bool> {
    let variables = variables::load(arguments.env_file.as_deref())?;
    match arguments.command {
        Command::Doctor(options) => doctor::run(&variables, options).await,
        Command::Setup(options) => setup::run(&variables, *options).await,
        Command::MigrateDatabase => {
            tower_keycloak::migrate(&variables::database(&variables)?).await?;
            println!("the tables are up to date");
            Ok(true)
        }
        Command::MigrateUsers(options) => users::migrate(&variables, options).await,
        Command::Conflicts(options) => conflicts::run(&variables, options).await,
        Command::SyncUsers => users::sync(&variables).await,
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Arguments::parse()).await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
