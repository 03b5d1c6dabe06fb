//! `setup`: makes the realm what the service needs.
//!
//! The options and variables give the [`Needs`], Keycloak gives a [`Survey`], and their difference
//! is the [`Plan`]. Nothing is kept between runs, so a run that follows an interrupted one finds
//! just the rest to do. The file for import is the plan for an empty Keycloak.

mod apply;
mod credential;
mod import;
mod mappers;
mod needs;
mod plan;
mod profile;
mod public_key;
mod step;
mod survey;

use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;
use tower_keycloak::Config;
use tower_keycloak::admin::{AdminClient, AdminError};
use tower_keycloak_core::internal::{Realm, parse_url};

use self::import::RealmFile;
use self::needs::Needs;
use self::plan::Plan;
use self::survey::Survey;
use crate::arguments::{self, Caller};
use crate::parts::Parts;
use crate::users::one_cell;
use crate::variables::misspellings;
use crate::{Result, Variables};

/// A Keycloak that has just started takes many seconds over its first realm.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub(crate) struct Options {
    /// Carries the plan out
    #[arg(long)]
    apply: bool,
    /// Prints a new realm's file for Keycloak's import, and calls no server
    #[arg(long, conflicts_with = "apply")]
    json: bool,
    /// Logs in as this user, with KEYCLOAK_ADMIN_PASSWORD or a prompt [default: KEYCLOAK_ADMIN]
    #[arg(long, value_name = "NAME")]
    admin_user: Option<String>,
    /// The realm of that user
    #[arg(long, value_name = "REALM", default_value = "master")]
    admin_realm: String,
    /// A client that obtains tokens for the API, and a redirect URI for it; may be repeated
    #[arg(long, value_name = "CLIENT[=REDIRECT_URI]", value_parser = Caller::parse)]
    caller: Vec<Caller>,
    /// A role of the API; may be repeated
    #[arg(long, value_name = "NAME", value_parser = arguments::name)]
    role: Vec<String>,
    /// Puts the user's groups in tokens
    #[arg(long)]
    groups: bool,
    /// Turns organizations on, and puts the user's in tokens
    #[arg(long)]
    organizations: bool,
    /// A user attribute to put in tokens, which only admins may edit; may be repeated
    #[arg(long, value_name = "ATTRIBUTE", value_parser = arguments::attribute_name)]
    claim: Vec<String>,
    #[command(flatten)]
    parts: Parts,
    /// Where Keycloak posts logout tokens [default: /backchannel-logout below --browser-login]
    #[arg(long, value_name = "URL", value_parser = |typed: &str| parse_url(typed).map(String::from))]
    backchannel_logout: Option<String>,
    /// Gives the API's client the service's credentials, if it has others or none
    #[arg(long)]
    replace_credentials: bool,
}

pub(crate) async fn run(variables: &Variables, options: Options) -> Result<bool> {
    for misspelling in misspellings(variables) {
        eprintln!("warning: {misspelling}");
    }
    let mut config = Config::from_vars(variables)?;
    if variables.get("KEYCLOAK_TIMEOUT").is_none() {
        config = config.timeout(TIMEOUT);
    }
    let realm = Realm::new(&config)?;
    let needs = Needs::new(variables, &realm, &options)?;
    if options.json {
        return print_file(&needs);
    }

    let user = (options
        .admin_user
        .as_deref()
        .or(variables.get("KEYCLOAK_ADMIN")))
    .ok_or("--admin-user is missing; name a user who may administer the realm")?;
    let password = password(variables, user)?;
    let admin = AdminClient::as_user(&config, &options.admin_realm, user, password)?;
    let explain = |error| explain(error, user, &options.admin_realm);

    let survey = Survey::take(&admin, &realm, &needs)
        .await
        .map_err(explain)?;
    let plan = Plan::new(&needs, &survey);
    print!("{plan}");
    if !plan.obstacles.is_empty() {
        return Err("nothing was changed, because of the obstacles above".into());
    }
    match (plan.steps.is_empty(), options.apply) {
        (true, _) => {}
        (false, false) => println!("\nNothing was changed. To carry this out, add --apply."),
        (false, true) => {
            for (number, step) in (1..).zip(&plan.steps) {
                let new_secret = step.apply(&admin, &needs).await.map_err(|error| {
                    let error = explain(error);
                    format!(
                        "step {number} failed: {error}. Run the command again to go on from there."
                    )
                })?;
                // At once, since a later step may fail.
                if let Some(secret) = new_secret {
                    println!("\nGive the service its new secret:\nKEYCLOAK_CLIENT_SECRET={secret}");
                }
            }
            println!("\nDone. `tower-keycloak doctor` checks the result.");
        }
    }
    Ok(true)
}

fn print_file(needs: &Needs) -> Result<bool> {
    let survey = Survey::of_a_new_realm();
    let plan = Plan::new(needs, &survey);
    let file = RealmFile::new(needs, &plan.steps);
    println!("{}", serde_json::to_string_pretty(&file)?);
    for note in plan.notes.iter().map(String::as_str).chain(file.note()) {
        eprintln!("note: {}", one_cell(note));
    }
    Ok(true)
}

fn password(variables: &Variables, user: &str) -> Result<String> {
    if let Some(password) = variables.get("KEYCLOAK_ADMIN_PASSWORD") {
        return Ok(password.into());
    }
    let terminal = console::Term::stderr();
    if !terminal.is_term() || !std::io::stdin().is_terminal() {
        return Err(
            "KEYCLOAK_ADMIN_PASSWORD: is missing, and there is no terminal to ask at".into(),
        );
    }
    terminal.write_str(&format!("Password of {user:?}: "))?;
    Ok(terminal.read_secure_line()?)
}

fn explain(error: AdminError, user: &str, realm: &str) -> String {
    one_cell(&match error {
        AdminError::Forbidden { .. } => format!(
            "the user {user:?} of the realm {realm:?} lacks a right; that takes the role `admin` in \
             master, or `realm-admin` of the client realm-management in the service's realm"
        ),
        AdminError::Misconfigured(words) | AdminError::Unavailable(words)
            if words.contains("answered 404") || words.contains("matching target resource") =>
        {
            format!(
                "{words}; Keycloak's URL must have /auth if, and only if, Keycloak has that prefix"
            )
        }
        AdminError::Misconfigured(words) if words.contains("got no token") => {
            format!("{words}; check --admin-user, --admin-realm and KEYCLOAK_ADMIN_PASSWORD")
        }
        other => other.to_string(),
    })
}
