//! Many tenants on one mock Keycloak, which serves nothing else and so counts only their calls.

use serde_json::json;
use tower_keycloak::health::PartState;
use tower_keycloak::{Config, Keycloak as Setup, Store};
use tower_keycloak_testkit::{FakeKeycloak, FakeRealm};

use crate::{Keycloak, PATIENCE};

pub struct MockTenants {
    pub keycloak: Keycloak,
    pub mock: FakeKeycloak,
    pub names: Vec<String>,
    /// The client with which new replicas read events.
    pub master: Config,
    own: FakeRealm,
}

impl MockTenants {
    pub async fn start(count: usize) -> Self {
        let keycloak = Keycloak::mock().await;
        let mock = keycloak.mock.clone().unwrap();
        let names: Vec<_> = (0..count).map(|number| format!("t{number}")).collect();
        for name in &names {
            let realm = json!({
                "realm": name, "enabled": true, "defaultSignatureAlgorithm": "EdDSA",
                "eventsEnabled": true, "adminEventsEnabled": true,
            });
            mock.import(&realm.to_string()).unwrap();
        }
        Self {
            master: keycloak.provisioner_config().await.clock(mock.clock()),
            own: FakeRealm::start().await,
            keycloak,
            mock,
            names,
        }
    }

    /// The settings of a tenant that has no client, and no revocation list.
    pub fn config(&self, realm: &str) -> Config {
        self.master.for_realm(realm).unwrap().audience(["api"])
    }

    /// A replica that has all the tenants, and reads their events as a client of `master`.
    pub fn replica(&self, budget: u32, store: Option<Store>) -> Setup {
        let builder = Setup::builder(self.own.config().timeout(PATIENCE))
            .revocation()
            .tenants(|_, _| true)
            .tenant_event_client(self.master.clone())
            .tenant_event_budget(budget);
        let builder = (store.into_iter()).fold(builder, |builder, store| builder.store(store));
        let setup = builder.build().unwrap();
        for name in &self.names {
            let tenants = setup.tenants().unwrap();
            tenants.insert(name, self.config(name)).unwrap();
        }
        setup
    }

    /// How many turns each tenant has had.
    pub fn turns(&self) -> Vec<usize> {
        let of = |name| self.mock.requests_to(&format!("/{name}/admin-events"));
        self.names.iter().map(of).collect()
    }
}

/// The state and the cause of the health report's part for tenants.
pub fn tenant_health(setup: &Setup) -> (PartState, String) {
    let health = setup.health();
    let mut parts = health.parts().iter();
    let part = parts.find(|part| part.name() == "tenant events").unwrap();
    (part.state(), part.cause().unwrap_or_default().into())
}
