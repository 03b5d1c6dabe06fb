//! Runs a job over all accounts, and counts the outcomes.

use futures_util::{StreamExt, stream};
use secrecy::SecretString;
use tower_keycloak_core::Refusal;
use uuid::Uuid;

use crate::refusals::about_accounts;
use crate::{Account, Accounts, Result, Selection};

pub(crate) const PAGE_SIZE: u32 = 200;
const MAX_FAILURES_KEPT: usize = 1000;
/// So many failures in a row are an outage or a missing right, and the rest would fail too.
const MAX_FAILURES_IN_A_ROW: u32 = 50;

/// What a migration, a sync or a bulk decision on conflicts did with one account.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Outcome {
    /// The run changed something, or would have if it were not a dry run.
    Done,
    /// The run gave the user this temporary password, which is kept nowhere else.
    TemporaryPassword(SecretString),
    /// There was nothing to do.
    Skipped,
    /// The work on this account failed, and a later run tries it again.
    Failed(Refusal),
}

/// The totals of a run over all accounts.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Report {
    /// The number of accounts for which something was done.
    pub done: u64,
    /// The number of accounts that needed nothing.
    pub skipped: u64,
    /// The number of accounts that failed.
    pub failed: u64,
    /// The ids of the first 1,000 accounts that failed, each with its reason.
    pub failures: Vec<(Uuid, Refusal)>,
}

impl Accounts {
    pub(crate) async fn note_password_owed(
        &self,
        account: Account,
        is_owed: bool,
    ) -> Result<Account> {
        self.modify(account, |_, state| {
            state.owes_password = is_owed;
            Ok(())
        })
        .await
    }

    /// Runs `work` on each account. It holds one page at a time, so memory does not grow with the
    /// number of accounts.
    ///
    /// `work` returns [`Outcome::Failed`] if only a part failed, which is no reason to end the run.
    pub(crate) async fn for_each<F: Future<Output = Result<Outcome>>>(
        &self,
        which: Selection,
        concurrency: usize,
        work: impl Fn(Account) -> F,
        mut on_each: impl FnMut(&Account, &Outcome),
    ) -> Result<Report> {
        let (mut report, mut after, mut failures_in_a_row) = (Report::default(), None, 0);
        loop {
            let page = self
                .0
                .store
                .page(which, after, PAGE_SIZE)
                .await
                .map_err(about_accounts)?;
            let Some(last) = page.last() else {
                return Ok(report);
            };
            after = Some(last.id);
            let jobs = stream::iter(page).map(|account| {
                let outcome = work(account.clone());
                async move { (account, outcome.await.map_err(about_accounts)) }
            });
            let mut told = Vec::new();
            let mut outcomes = jobs.buffer_unordered(concurrency);
            while let Some((account, outcome)) = outcomes.next().await {
                match &outcome {
                    Err(failure) if failure.status().is_server_error() => failures_in_a_row += 1,
                    Ok(Outcome::Skipped) => {}
                    _ => failures_in_a_row = 0,
                }
                let outcome = outcome.unwrap_or_else(Outcome::Failed);
                on_each(&account, &outcome);
                if let Outcome::TemporaryPassword(_) = outcome {
                    told.push(account.id);
                }
                match outcome {
                    Outcome::Failed(failure) if failures_in_a_row >= MAX_FAILURES_IN_A_ROW => {
                        return Err(failure);
                    }
                    outcome => report.add(account.id, outcome),
                }
            }
            // Only now has the password been reported. After a crash before this point, the next
            // run makes a new one.
            for id in told {
                self.note_password_owed(self.get(id).await?, false).await?;
            }
        }
    }
}

impl Report {
    fn add(&mut self, id: Uuid, outcome: Outcome) {
        match outcome {
            Outcome::Done | Outcome::TemporaryPassword(_) => self.done += 1,
            Outcome::Skipped => self.skipped += 1,
            Outcome::Failed(failure) => {
                self.failed += 1;
                if self.failures.len() < MAX_FAILURES_KEPT {
                    self.failures.push((id, failure));
                }
            }
        }
    }
}
