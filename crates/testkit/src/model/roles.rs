use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::new_id;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Role {
    #[serde(default = "new_id")]
    pub(crate) id: String,
    pub(crate) name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) description: Option<String>,
    #[serde(default, skip_serializing)]
    pub(crate) composites: Mappings,
}

impl Role {
    pub(crate) fn named(name: &str) -> Self {
        Self {
            id: new_id(),
            name: name.into(),
            description: None,
            composites: Mappings::default(),
        }
    }
}

/// Role names: the realm's, and each client's by client id.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Mappings {
    #[serde(alias = "realm")]
    pub(crate) realm_roles: BTreeSet<String>,
    #[serde(alias = "client")]
    pub(crate) client_roles: BTreeMap<String, BTreeSet<String>>,
}

impl Mappings {
    /// The roles of a client, or with `None` of the realm.
    pub(crate) fn of(&mut self, client: Option<&str>) -> &mut BTreeSet<String> {
        match client {
            Some(client) => self.client_roles.entry(client.into()).or_default(),
            None => &mut self.realm_roles,
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Option<&str>, &str)> {
        let of_clients = self.client_roles.iter().flat_map(|(client, names)| {
            names
                .iter()
                .map(move |name| (Some(client.as_str()), name.as_str()))
        });
        self.realm_roles
            .iter()
            .map(|name| (None, name.as_str()))
            .chain(of_clients)
    }
}
