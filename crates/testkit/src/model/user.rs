use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Mappings, new_id};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct User {
    #[serde(default = "new_id")]
    pub(crate) id: String,
    pub(crate) username: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) email: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) first_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_name: Option<String>,
    pub(crate) enabled: bool,
    pub(crate) email_verified: bool,
    pub(crate) created_timestamp: u64,
    pub(crate) not_before: u64,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) attributes: BTreeMap<String, Vec<String>>,
    pub(crate) required_actions: Vec<String>,
    #[serde(skip_serializing)]
    pub(crate) credentials: Vec<Password>,
    #[serde(skip_serializing, flatten)]
    pub(crate) roles: Mappings,
    /// Paths.
    #[serde(skip_serializing)]
    pub(crate) groups: Vec<String>,
    #[serde(skip_serializing)]
    pub(crate) service_account_client_id: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
pub(crate) struct Password {
    pub(crate) value: String,
    #[serde(default)]
    pub(crate) temporary: bool,
    #[serde(skip)]
    pub(crate) set_at: u64,
}

impl User {
    pub(crate) fn is_called(&self, login: &str) -> bool {
        let login = login.to_lowercase();
        self.username == login || self.email.as_ref() == Some(&login)
    }

    pub(crate) fn has_password(&self, password: &str) -> bool {
        self.credentials.iter().any(|own| own.value == password)
    }

    /// The stock user profile asks for an address and both names.
    pub(crate) fn is_set_up(&self) -> bool {
        let profile = [&self.email, &self.first_name, &self.last_name];
        self.required_actions.is_empty()
            && !self.credentials.iter().any(|password| password.temporary)
            && profile
                .iter()
                .all(|field| field.as_ref().is_some_and(|text| !text.is_empty()))
    }
}
