//! Gives the next turn to the tenant that has waited longest.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use tower_keycloak_core::Config;
use tower_keycloak_core::internal::{IssuerRevocations, Realm};
use tower_keycloak_core::revocation::RevocationList;

use super::Roster;
use super::credentials::Credentials;
use super::shared::Report;
use super::tenant::{Tenant, Turn};
use crate::poller::budget::Budget;
use crate::poller::calls::Calls;
use crate::poller::polling::Polling;

/// How long the polling replica gets to hear of a new tenant, and to report that it has.
const TIME_TO_BE_REPORTED: Duration = Duration::from_secs(10);

pub(super) struct Schedule {
    pub(super) tenants: BTreeMap<String, Tenant>,
    pub(super) budget: Arc<Budget>,
    /// Whether this replica polls for all. If not, it polls only the tenants that `report` lacks.
    pub(super) leads: bool,
    /// The latest one from the store.
    report: Report,
    credentials: Credentials,
    list: RevocationList,
}

impl Schedule {
    pub(super) fn new(list: RevocationList, credentials: Credentials, budget: Budget) -> Self {
        Self {
            tenants: BTreeMap::new(),
            budget: Arc::new(budget),
            leads: true,
            report: Report::default(),
            credentials,
            list,
        }
    }

    /// Adds, changes and removes tenants, to match the roster.
    pub(super) fn update(&mut self, roster: Roster) {
        self.tenants.retain(|id, tenant| {
            (roster.get(id)).is_some_and(|config| Arc::ptr_eq(config, &tenant.config))
        });
        for (id, config) in roster {
            if !self.tenants.contains_key(&id) {
                let list = IssuerRevocations::polled(&self.list, &config.issuer());
                let polling = self.polling(&config, list.clone());
                let mut tenant = Tenant::new(&id, config, list, polling);
                if let Some(progress) = self.report.get(&tenant.issuer) {
                    tenant.keep_place(progress);
                }
                self.tenants.insert(id, tenant);
            }
        }
    }

    fn polling(&self, config: &Config, list: IssuerRevocations) -> Result<Polling, String> {
        let realm = Realm::new(config).map_err(|error| error.to_string())?;
        let account = self.credentials.account_for(config, &realm)?;
        let clock = account.clock.clone();
        let calls = Calls::on_budget(account, &realm.name(), self.budget.clone());
        Ok(Polling::new(calls, realm.issuer, list, clock))
    }

    /// Returns the id of the tenant whose turn is next, if any wants one now.
    pub(super) fn next(&self) -> Option<&str> {
        let now = Instant::now();
        let is_ours = |tenant: &Tenant| {
            self.leads
                || now >= tenant.added_at + TIME_TO_BE_REPORTED
                    && !self.report.contains_key(&tenant.issuer)
        };
        let ours = self.tenants.iter().filter(|(_, tenant)| is_ours(tenant));
        let waiting = ours.filter_map(|(id, tenant)| Some((tenant.due_at()?, id.as_str())));
        let (due_at, id) = waiting.min_by_key(|(due_at, _)| *due_at)?;
        (due_at <= now).then_some(id)
    }

    pub(super) fn begin_next_turn(&mut self, turns: &mut JoinSet<Turn>) {
        if let Some(id) = self.next().map(str::to_owned)
            && let Some(tenant) = self.tenants.get_mut(&id)
        {
            tenant.begin_turn(&id, turns);
        }
    }

    pub(super) fn end_turn(&mut self, turn: Turn) {
        // The tenant may have been removed or replaced just as its turn ended.
        let tenant = self.tenants.get_mut(&turn.id);
        if let Some(tenant) = tenant.filter(|tenant| Arc::ptr_eq(&tenant.config, &turn.config)) {
            tenant.end_turn(turn);
        }
    }

    /// Returns what the other replicas need to know. They poll the tenants that it leaves out.
    pub(super) fn report(&self) -> Report {
        let readable = self.tenants.values().filter(|tenant| tenant.is_readable());
        let entries = readable.map(|tenant| (tenant.issuer.clone(), tenant.progress()));
        entries.collect()
    }

    /// A replica that leads from its start skips nothing, and reads as far back as a token can be
    /// old, since the store may have lost revocations while no replica ran.
    pub(super) fn take_report(&mut self, report: Report) {
        if !self.leads {
            for tenant in self.tenants.values_mut() {
                if let Some(progress) = report.get(&tenant.issuer) {
                    tenant.follow(progress);
                }
            }
        }
        self.report = report;
    }
}
