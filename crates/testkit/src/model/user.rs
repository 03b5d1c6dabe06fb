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
    /// Paths in JSON, and ids once the user is in a realm.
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

    pub(crate) fn is_email(text: &str) -> bool {
        let parts = text.split_once('@').filter(|_| !text.contains(' '));
        parts.is_some_and(|(name, host)| !name.is_empty() && !host.is_empty())
    }

    pub(crate) fn full_name(&self) -> Option<String> {
        let names = [self.values_of("firstName"), self.values_of("lastName")].concat();
        (!names.is_empty()).then(|| names.join(" "))
    }

    /// A field or an attribute, by its name in the user profile or in a mapper.
    pub(crate) fn values_of(&self, name: &str) -> Vec<String> {
        let field = match name {
            "id" => Some(self.id.clone()),
            "username" => Some(self.username.clone()),
            "email" => self.email.clone(),
            "emailVerified" => Some(self.email_verified.to_string()),
            "firstName" => self.first_name.clone(),
            "lastName" => self.last_name.clone(),
            _ => return self.attributes.get(name).cloned().unwrap_or_default(),
        };
        field.into_iter().filter(|text| !text.is_empty()).collect()
    }

    pub(crate) fn has_actions_to_take(&self) -> bool {
        !self.required_actions.is_empty()
            || self.credentials.iter().any(|password| password.temporary)
    }
}
