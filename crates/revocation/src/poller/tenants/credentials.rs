//! Chooses the service account that reads a tenant's events.
//!
//! Keycloak's admin API takes a token of the realm itself or of `master`, and no other. So the
//! application's own client can read a tenant's events only if its realm is `master`.

use std::sync::Arc;

use tower_keycloak_core::internal::Realm;
use tower_keycloak_core::revocation::RevocationList;
use tower_keycloak_core::{Config, ConfigError};

use crate::poller::calls::Account;

const MASTER: &str = "master";
const SETTING: &str = "KeycloakBuilder::tenant_event_client";

#[derive(Debug)]
pub(super) struct Credentials {
    list: RevocationList,
    master: Option<Arc<Account>>,
}

impl Credentials {
    pub(super) fn new(
        own: &Config,
        master: Option<&Config>,
        list: &RevocationList,
    ) -> Result<Self, ConfigError> {
        let is_in_master = Realm::new(own)?.name() == MASTER;
        let master = master.or(is_in_master.then_some(own));
        let master = master.map(|config| master_account(config, list));
        Ok(Self {
            master: master.transpose()?,
            list: list.clone(),
        })
    }

    /// Prefers the client of `master`, whose one token serves all tenants on its server.
    pub(super) fn account_for(
        &self,
        tenant: &Config,
        realm: &Realm,
    ) -> Result<Arc<Account>, String> {
        match &self.master {
            Some(master) if share_a_server(&master.realm, realm) => Ok(master.clone()),
            _ if realm.has_secret() => match Account::new(tenant, &self.list) {
                Ok(account) => Ok(Arc::new(account)),
                Err(error) => Err(error.to_string()),
            },
            master => Err(format!(
                "no client can read its events; give its `Config` a client of its realm that has \
                 a secret and the role `view-events`{}",
                match master {
                    Some(_) => ", since the client of `master` is on another server".into(),
                    None => format!(", or give `{SETTING}` a client of `master`"),
                }
            )),
        }
    }
}

fn master_account(config: &Config, list: &RevocationList) -> Result<Arc<Account>, ConfigError> {
    let realm = Realm::new(config)?;
    let problem = if realm.name() != MASTER {
        "must be a client of the realm `master`, since no other realm's can read a tenant's events"
    } else if !realm.has_secret() {
        "has no client secret, which its service account needs"
    } else {
        return Account::new(config, list).map(Arc::new);
    };
    Err(ConfigError::new(SETTING, problem))
}

/// Another server may have a realm of the same name, whose events say nothing about this one.
fn share_a_server(one: &Realm, other: &Realm) -> bool {
    let servers = |realm: &Realm| [&realm.public, &realm.backend].map(|url| url.join(".").ok());
    let mut pairs = servers(one).into_iter().zip(servers(other));
    pairs.any(|(one, other)| one.is_some() && one == other)
}
