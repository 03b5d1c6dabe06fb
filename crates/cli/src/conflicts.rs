//! `conflicts`: the rows whose link to Keycloak an operator must decide.

use std::collections::BTreeSet;

use clap::builder::PossibleValuesParser;
use clap::{Args, Subcommand};
use indicatif::ProgressBar;
use tower_keycloak::accounts::{Accounts, Conflict, Report, Uuid};

use crate::arguments::ids_in;
use crate::env_file::read_text;
use crate::users::{accounts, one_cell, show, sum_up};
use crate::{Result, Variables};

const KINDS: [&str; 5] = [
    "unverified-row",
    "unverified-user",
    "verified-since",
    "linked-unverified",
    "linked-unchecked",
];

#[derive(Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Prints each one's row id, kind and e-mail address, Keycloak's id and user name, and the user's
    /// other account; this is the default
    List,
    /// Links rows to their Keycloak users, as the same people
    Approve(Rows),
    /// Takes the e-mail address and the link from rows, as other people's
    Detach(Rows),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Rows {
    /// The rows' ids
    ids: Vec<Uuid>,
    /// Reads an id from the start of each line of standard input, as `list` prints them
    #[arg(long)]
    stdin: bool,
    /// Every conflict of this kind
    #[arg(long, value_name = "KIND", value_parser = PossibleValuesParser::new(KINDS))]
    all: Option<String>,
}

pub(crate) async fn run(variables: &Variables, options: Options) -> Result<bool> {
    let accounts = accounts(variables).await?;
    let (rows, approves) = match options.action {
        None | Some(Action::List) => return list(&accounts).await,
        Some(Action::Approve(rows)) => (rows, true),
        Some(Action::Detach(rows)) => (rows, false),
    };
    let report = match rows.all {
        Some(kind) => settle_kind(&accounts, &kind, approves).await?,
        None if rows.stdin => {
            settle_each(&accounts, ids_in(&read_text(std::io::stdin())?)?, approves).await
        }
        None => settle_each(&accounts, rows.ids.into_iter().collect(), approves).await,
    };
    Ok(sum_up(
        &report,
        if approves { "approved" } else { "detached" },
    ))
}

async fn list(accounts: &Accounts) -> Result<bool> {
    let mut count = 0;
    let print = |Conflict {
                     kind,
                     account,
                     user,
                     other_account,
                     ..
                 }: Conflict| {
        let email = one_cell(account.email.as_deref().unwrap_or_default());
        let other = other_account.map(|id| id.to_string()).unwrap_or_default();
        println!(
            "{}\t{kind}\t{email}\t{}\t{}\t{other}",
            account.id,
            one_cell(&user.id),
            one_cell(&user.username)
        );
        count += 1;
    };
    accounts.conflicts().list(print).await?;
    eprintln!("{count} to decide");
    Ok(true)
}

async fn settle_kind(accounts: &Accounts, kind: &str, approves: bool) -> Result<Report> {
    let (conflicts, bar) = (
        accounts.conflicts(),
        ProgressBar::new(accounts.store().count().await?),
    );
    let picks = |conflict: &Conflict| conflict.kind.to_string() == kind;
    let report = if approves {
        conflicts
            .approve_all(picks, |row, outcome| show(&bar, row, outcome))
            .await
    } else {
        conflicts
            .detach_all(picks, |row, outcome| show(&bar, row, outcome))
            .await
    };
    bar.finish_and_clear();
    Ok(report?)
}

async fn settle_each(accounts: &Accounts, ids: BTreeSet<Uuid>, approves: bool) -> Report {
    let (conflicts, mut report) = (accounts.conflicts(), Report::default());
    for id in ids {
        let settled = if approves {
            conflicts.approve(id).await
        } else {
            conflicts.detach(id).await
        };
        match settled {
            Ok(_) => report.done += 1,
            Err(refusal) => {
                println!("failed\t{id}\t\t{}", one_cell(&refusal.to_string()));
                report.failed += 1;
            }
        }
    }
    report
}
