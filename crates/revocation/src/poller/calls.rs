//! A poller's calls to Keycloak. Those about a tenant's realm are paid for from the budget.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tower_keycloak_admin::{AdminClient, AdminError, Listing};
use tower_keycloak_core::internal::{IssuerRevocations, Realm};
use tower_keycloak_core::oauth::{ServiceAccount, Tokens};
use tower_keycloak_core::revocation::RevocationList;
use tower_keycloak_core::{Config, ConfigError};

use super::budget::Budget;

/// A token, the settings, and the first page of each of the two lists.
const CALLS_IN_A_USUAL_TURN: u32 = 4;
/// The admin client makes up to this many further requests before it gives a call up.
const RETRIES: u32 = 3;
/// How many events the admin client fetches with one call.
const EVENTS_IN_A_PAGE: usize = 100;

#[derive(Clone)]
pub(super) struct Calls {
    pub(super) admin: AdminClient,
    meter: Option<Arc<Meter>>,
}

struct Meter {
    account: Arc<Account>,
    budget: Arc<Budget>,
    calls_in_turn: AtomicU32,
}

/// A service account that reads the events of one tenant, or of all tenants on its server.
#[derive(Debug)]
pub(super) struct Account {
    pub(super) realm: Realm,
    /// Knows the server's time, from this account's tokens.
    pub(super) clock: IssuerRevocations,
    admin: AdminClient,
    /// The one that `admin` uses.
    service_account: ServiceAccount,
    paid_token: Mutex<Option<Arc<Tokens>>>,
}

impl Account {
    pub(super) fn new(config: &Config, list: &RevocationList) -> Result<Self, ConfigError> {
        let config = config.clone().revocations(list.clone()).sharing_parts();
        let realm = Realm::new(&config)?;
        Ok(Self {
            service_account: ServiceAccount::new(&config)?,
            admin: AdminClient::new(&config)?,
            clock: IssuerRevocations::polled(list, &realm.issuer),
            paid_token: Mutex::default(),
            realm,
        })
    }

    /// Makes sure of a current token, and returns whether that took a call that is not paid for.
    async fn has_new_token(&self) -> Result<bool, AdminError> {
        let current = self.service_account.tokens().await?;
        let mut paid = (self.paid_token.lock()).unwrap_or_else(PoisonError::into_inner);
        let earlier = paid.replace(current.clone());
        Ok(earlier.is_none_or(|earlier| !Arc::ptr_eq(&earlier, &current)))
    }
}

impl Calls {
    pub(super) fn unlimited(admin: AdminClient) -> Self {
        Self { admin, meter: None }
    }

    pub(super) fn on_budget(account: Arc<Account>, realm: &str, budget: Arc<Budget>) -> Self {
        Self {
            admin: account.admin.in_realm(realm),
            meter: Some(Arc::new(Meter {
                account,
                budget,
                calls_in_turn: AtomicU32::new(0),
            })),
        }
    }

    pub(super) fn are_on_budget(&self) -> bool {
        self.meter.is_some()
    }

    /// Starts a turn, whose first call the scheduler has paid for.
    pub(super) fn begin_turn(&self) {
        if let Some(meter) = &self.meter {
            meter.calls_in_turn.store(0, Ordering::Relaxed);
        }
    }

    /// Makes one call of the admin client, once the budget allows it.
    pub(super) async fn make<T>(
        &self,
        call: impl Future<Output = Result<T, AdminError>>,
    ) -> Result<T, AdminError> {
        let Some(meter) = &self.meter else {
            return call.await;
        };
        meter.pay().await;
        if meter.account.has_new_token().await? {
            meter.pay().await;
        }
        // This limit covers the retries too, so a server that hangs is asked only once in a turn.
        let limit = meter.account.realm.transport.timeout();
        let outcome = tokio::time::timeout(limit, call).await;
        let outcome = outcome.unwrap_or_else(|_| Err(no_answer(limit)));
        if outcome.as_ref().is_err_and(may_have_been_retried) {
            meter.budget.reserve(RETRIES);
        }
        outcome
    }

    /// Returns the event at this position of a list that is being read from its start.
    pub(super) async fn next_event<T>(
        &self,
        events: &mut Listing<T>,
        position: usize,
    ) -> Result<Option<T>, AdminError> {
        match position.is_multiple_of(EVENTS_IN_A_PAGE) {
            true => self.make(events.try_next()).await,
            false => events.try_next().await,
        }
    }
}

impl Meter {
    async fn pay(&self) {
        match self.calls_in_turn.fetch_add(1, Ordering::Relaxed) {
            0 => {}
            1..CALLS_IN_A_USUAL_TURN => self.budget.take().await,
            _ => self.budget.take_for_long_turn().await,
        }
    }
}

fn no_answer(limit: Duration) -> AdminError {
    AdminError::Unavailable(format!("Keycloak gave no answer within {limit:?}"))
}

fn may_have_been_retried(error: &AdminError) -> bool {
    !matches!(error, AdminError::NotFound(_) | AdminError::BadRequest(_))
}
