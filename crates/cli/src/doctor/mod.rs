//! `doctor`: why is this token refused?

mod access;
mod client;
mod login;
mod logouts;
mod membership;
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
use crate::env_file::read_text;
use crate::parts::Parts;
use crate::variables::misspellings;
use crate::{Result, Variables};

#[derive(Args)]
pub(crate) struct Options {
    #[command(flatten)]
    required: Required,
    #[command(flatten)]
    parts: Parts,
    /// The service receives the back-channel logouts of the token's client
    #[arg(long)]
    backchannel_logout: bool,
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

/// What the token must have.
#[derive(Args)]
struct Required {
    /// A role that the token must have; may be repeated
    #[arg(long = "require-role", value_name = "ROLE")]
    roles: Vec<String>,
    /// A group that the token must have; may be repeated
    #[arg(long = "require-group", value_name = "GROUP")]
    groups: Vec<String>,
    /// The alias of an organization that the token must have; may be repeated
    #[arg(long = "require-organization", value_name = "ALIAS")]
    organizations: Vec<String>,
}

impl Required {
    fn first_option(&self) -> Option<&'static str> {
        let all = [
            ("--require-role", &self.roles),
            ("--require-group", &self.groups),
            ("--require-organization", &self.organizations),
        ];
        all.into_iter()
            .find_map(|(option, names)| (!names.is_empty()).then_some(option))
    }
}

struct Doctor {
    config: Config,
    realm: Realm,
    /// As the service has it.
    validator: Validator,
    /// `None` without a client secret.
    admin: Option<AdminClient>,
    feature_roles_client: Option<String>,
    parts: Parts,
    has_backchannel_logout: bool,
    report: Report,
}

pub(crate) async fn run(variables: &Variables, options: Options) -> Result<bool> {
    let input = match std::io::stdin().is_terminal() {
        true => String::new(),
        false => {
            read_text(std::io::stdin()).map_err(|problem| format!("standard input {problem}"))?
        }
    };
    let mut report = match Doctor::new(variables, &options) {
        Ok(doctor) => {
            let token = token::unwrap_pasted(&input);
            doctor.examine(token.as_deref(), &options.required).await
        }
        Err(error) => {
            let mut report = Report::default();
            let fix = format!("correct {}", error.variable());
            report.fail(
                "settings",
                problem("usable KEYCLOAK_* variables", &error, fix),
            );
            report
        }
    };
    for misspelling in misspellings(variables) {
        let unread = problem(
            "a name that the service reads",
            misspelling,
            "rename the variable",
        );
        report.fail_if(false, "variable names", unread);
    }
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
            .fold(variables.role_policy(), RolePolicy::client);
        let config = Config::from_vars(variables)?.roles(if options.normalised {
            policy.normalised()
        } else {
            policy
        });
        Ok(Self {
            realm: Realm::new(&config)?,
            validator: Validator::new(&config)?,
            admin: AdminClient::new(&config).ok(),
            feature_roles_client: variables.get("FEATURE_ROLES_CLIENT_ID").map(Into::into),
            parts: options.parts.clone(),
            has_backchannel_logout: options.backchannel_logout,
            report: Report::default(),
            config,
        })
    }

    async fn examine(mut self, token: Option<&str>, required: &Required) -> Report {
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
        self.check_switches().await;
        self.check_browser_login().await;
        self.check_poller().await;
        self.check_budget().await;
        match (token, required.first_option()) {
            (Some(token), _) => self.check_token(token, required).await,
            (None, None) => self.report.skip("token", "pipe one in to check it"),
            (None, Some(option)) => {
                let expected = format!("a token, for {option}");
                self.report.fail(
                    "token",
                    problem(expected, "none", "pipe one to standard input"),
                );
            }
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
