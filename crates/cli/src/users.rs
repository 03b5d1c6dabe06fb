//! `migrate-users` and `sync-users`. Each user who needs attention is a line on standard output.

use clap::{Args, ValueEnum};
use indicatif::ProgressBar;
use tower_keycloak::accounts::{
    Account, Accounts, Field, FieldMap, Outcome, Passwords, Report, SqlUserStore,
};
use tower_keycloak::admin::{AdminClient, EditableBy, FeatureRoles};
use tower_keycloak::{Config, ExposeSecret};

use crate::variables::database;
use crate::{Result, Variables};

#[derive(Args)]
pub(crate) struct Migrate {
    /// Changes no user, and reports what would happen
    #[arg(long)]
    dry_run: bool,
    /// How many users move at once
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=64))]
    concurrency: u8,
    /// How users get a password in Keycloak
    #[arg(long, value_enum, default_value_t = PasswordChoice::Keep)]
    passwords: PasswordChoice,
    /// Also gives DEFAULT_FEATURE_ROLES to moved users who count as having had them
    #[arg(long)]
    regrant_default_roles: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum PasswordChoice {
    /// The old one works at the first login, and moves then
    Keep,
    /// A random one to change in a browser, printed on standard output
    Temporary,
    /// Keycloak sends a reset e-mail; the old one works until it is used
    ResetEmail,
}

pub(crate) async fn accounts(variables: &Variables) -> Result<Accounts> {
    let config = Config::from_vars(variables)?;
    let database = database(variables)?;
    let admin = AdminClient::new(&config)?;
    let fields = fields_of(&admin).await?;
    let roles = FeatureRoles::from_vars(admin, variables)?;
    if !roles.has_defaults() {
        eprintln!(
            "DEFAULT_FEATURE_ROLES is not set, so users get no feature roles until a run that has it"
        );
    }
    let builder = Accounts::builder(&config, SqlUserStore::open(&database).await?);
    Ok(builder.fields(fields).feature_roles(roles).build()?)
}

/// The default map, except that what the realm keeps from users stays kept from them.
async fn fields_of(admin: &AdminClient) -> Result<FieldMap> {
    let (stock, declared) = (FieldMap::default(), admin.profile().attributes().await?);
    let guarded = declared
        .iter()
        .filter(|attribute| attribute.editable_by() == Some(EditableBy::Admins));
    // The avatar is guarded already, since it only ever goes to Keycloak.
    let names = guarded
        .map(|attribute| attribute.name())
        .filter(|name| *name != "avatar" && stock.names().any(|own| own == *name));
    Ok(names.fold(FieldMap::default(), |fields, name| {
        fields.with(Field::new(name).admins_only())
    }))
}

pub(crate) async fn migrate(variables: &Variables, options: Migrate) -> Result<bool> {
    if options.regrant_default_roles && variables.list("DEFAULT_FEATURE_ROLES").is_empty() {
        return Err(
            "DEFAULT_FEATURE_ROLES: is missing, and --regrant-default-roles needs it".into(),
        );
    }
    let accounts = accounts(variables).await?;
    if !options.dry_run
        && let Err(refusal) = accounts.declare_attributes().await
    {
        eprintln!(
            "the profile's attributes are not all declared, so users who have them will fail: {refusal}"
        );
    }
    let migration = accounts
        .migration()
        .dry_run(options.dry_run)
        .regrant_default_roles(options.regrant_default_roles)
        .concurrency(options.concurrency.into());
    let migration = migration.passwords(match options.passwords {
        PasswordChoice::Keep => Passwords::Keep,
        PasswordChoice::Temporary => Passwords::Temporary,
        PasswordChoice::ResetEmail => Passwords::ResetEmail,
    });
    let bar = ProgressBar::new(accounts.store().count().await?);
    let report = migration
        .run(|account, outcome| show(&bar, account, outcome))
        .await;
    bar.finish_and_clear();
    Ok(sum_up(
        &report?,
        if options.dry_run {
            "would move"
        } else {
            "moved"
        },
    ))
}

pub(crate) async fn sync(variables: &Variables) -> Result<bool> {
    let accounts = accounts(variables).await?;
    let bar = ProgressBar::new(accounts.store().count().await?);
    let report = accounts
        .sync_all(|account, outcome| show(&bar, account, outcome))
        .await;
    bar.finish_and_clear();
    Ok(sum_up(&report?, "changed"))
}

pub(crate) fn one_cell(text: &str) -> String {
    text.replace(char::is_control, " ")
}

pub(crate) fn show(bar: &ProgressBar, account: &Account, outcome: &Outcome) {
    bar.inc(1);
    let (kind, text) = match outcome {
        Outcome::Failed(refusal) => ("failed", refusal.to_string()),
        Outcome::TemporaryPassword(password) => ("password", password.expose_secret().into()),
        _ => return,
    };
    let email = one_cell(account.email.as_deref().unwrap_or_default());
    bar.suspend(|| println!("{kind}\t{}\t{email}\t{}", account.id, one_cell(&text)));
}

pub(crate) fn sum_up(report: &Report, done: &str) -> bool {
    eprintln!(
        "{} {done}, {} needed nothing, {} failed",
        report.done, report.skipped, report.failed
    );
    report.failed == 0
}
