use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{new_id, yes};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Client {
    #[serde(default = "new_id")]
    pub(crate) id: String,
    pub(crate) client_id: String,
    #[serde(default = "yes")]
    pub(crate) enabled: bool,
    #[serde(default)]
    pub(crate) not_before: u64,
    pub(crate) secret: Option<String>,
    #[serde(default)]
    pub(crate) public_client: bool,
    #[serde(default = "yes")]
    pub(crate) standard_flow_enabled: bool,
    #[serde(default)]
    pub(crate) direct_access_grants_enabled: bool,
    #[serde(default)]
    pub(crate) service_accounts_enabled: bool,
    #[serde(default)]
    pub(crate) frontchannel_logout: bool,
    #[serde(default)]
    pub(crate) redirect_uris: Vec<String>,
    #[serde(default)]
    pub(crate) web_origins: Vec<String>,
    #[serde(default)]
    pub(crate) attributes: BTreeMap<String, String>,
    #[serde(default)]
    pub(crate) protocol_mappers: Vec<Mapper>,
    pub(crate) default_client_scopes: Option<Vec<String>>,
    pub(crate) optional_client_scopes: Option<Vec<String>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Mapper {
    #[serde(default = "new_id")]
    pub(crate) id: String,
    pub(crate) name: String,
    #[serde(default)]
    protocol: String,
    pub(crate) protocol_mapper: String,
    #[serde(default)]
    pub(crate) config: BTreeMap<String, String>,
}

impl Client {
    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.get(name).map(String::as_str)
    }

    /// `+`, like no entry at all, stands for the redirect URIs.
    pub(crate) fn post_logout_redirect_uris(&self) -> Vec<String> {
        let listed = self
            .attribute("post.logout.redirect.uris")
            .unwrap_or_default();
        let expand = |entry: &str| match entry {
            "" | "+" => self.redirect_uris.clone(),
            pattern => vec![pattern.into()],
        };
        listed.split("##").flat_map(expand).collect()
    }

    pub(crate) fn has_option(&self, name: &str) -> bool {
        self.attribute(name) == Some("true")
    }

    pub(crate) fn has_scope(&self, name: &str) -> bool {
        let lists = [&self.default_client_scopes, &self.optional_client_scopes];
        lists.into_iter().flatten().flatten().any(|own| own == name)
    }

    pub(crate) fn remove_scope(&mut self, name: &str) {
        let lists = [
            &mut self.default_client_scopes,
            &mut self.optional_client_scopes,
        ];
        lists
            .into_iter()
            .flatten()
            .for_each(|list| list.retain(|own| own != name));
    }
}
