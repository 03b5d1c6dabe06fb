//! `doctor`: why is this token refused?

mod access;
mod rechecks;
mod report;
mod server;
mod token;

use std::io::IsTerminal;

use clap::Args;
use tower_keycloak::admin::AdminClient;
use tower_keycloak::roles::RolePolicy;
use tower_keycloak::{Config, ConfigError, Validation, Validator};
use tower_keycloak_core::internal::Realm;

use self::report::{Report, problem};
use crate::variables::read_text;
use crate::{Result, Variables};

#[derive(Args)]
pub(crate) struct Options {
    /// A role that the token must have; may be repeated
    #[arg(long, value_name = "ROLE")]
    require_role: Vec<String>,
    /// Another client whose roles the service's RolePolicy reads; may be repeated
    #[arg(long, value_name = "CLIENT")]
    roles_of: Vec<String>,
    /// The service's RolePolicy is normalised
    #[arg(long)]
    normalised: bool,
    /// Prints JSON
    #[arg(long)]
    json: bool,
}

struct Doctor {
    config: Config,
    realm: Realm,
    /// As the service has it.
    validator: Validator,
    /// `None` without a client secret.
    admin: Option<AdminClient>,
    uses_feature_roles: bool,
    report: Report,
}

pub(crate) async fn run(variables: &Variables, options: Options) -> Result<bool> {
    let input = match std::io::stdin().is_terminal() {
        true => String::new(),
        false => {
            read_text(std::io::stdin()).map_err(|problem| format!("standard input {problem}"))?
        }
    };
    let report = match Doctor::new(variables, &options) {
        Ok(doctor) => {
            doctor
                .examine(
                    token::unwrap_pasted(&input).as_deref(),
                    &options.require_role,
                )
                .await
        }
        Err(error) => {
            let mut report = Report::default();
            report.fail(
                "settings",
                problem(
                    "usable KEYCLOAK_* variables",
                    &error,
                    format!("correct {}", error.variable()),
                ),
            );
            report
        }
    };
    match options.json {
        true => println!("{:#}", report.to_json()),
        false => print!("{report}"),
    }
    Ok(report.is_healthy())
}

impl Doctor {
    fn new(variables: &Variables, options: &Options) -> std::result::Result<Self, ConfigError> {
        let policy = options
            .roles_of
            .iter()
            .fold(RolePolicy::default(), RolePolicy::client);
        let config = variables.config()?.roles(if options.normalised {
            policy.normalised()
        } else {
            policy
        });
        Ok(Self {
            realm: Realm::new(&config)?,
            validator: Validator::new(&config)?,
            admin: AdminClient::new(&config).ok(),
            uses_feature_roles: variables.get("FEATURE_ROLES_CLIENT_ID").is_some(),
            report: Report::default(),
            config,
        })
    }

    async fn examine(mut self, token: Option<&str>, roles: &[String]) -> Report {
        self.report.ok(
            "settings",
            format!(
                "{}, validation {:?}",
                self.realm.issuer, self.realm.validation
            ),
        );
        if !self.check_server().await {
            return self.report;
        }
        self.check_client().await;
        self.check_rights().await;
        self.check_budget().await;
        match token {
            Some(token) => self.check_token(token, roles).await,
            None if roles.is_empty() => self.report.skip("token", "pipe one in to check it"),
            None => self.report.fail(
                "token",
                problem(
                    "a token, for --require-role",
                    "none",
                    "pipe one to standard input",
                ),
            ),
        }
        self.report
    }

    fn introspects(&self) -> bool {
        self.realm.validation != Validation::Local
    }

    fn validator_in(&self, mode: Validation) -> Option<Validator> {
        Validator::new(
            &self
                .config
                .clone()
                .validation(mode)
                .dangerous_local_fallback(false),
        )
        .ok()
    }
}
