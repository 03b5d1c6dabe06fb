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
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Mapper {
    #[serde(default = "new_id")]
    pub(crate) id: String,
    pub(crate) name: String,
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

    pub(crate) fn mappers(&self, kind: &str) -> impl Iterator<Item = &Mapper> {
        self.protocol_mappers
            .iter()
            .filter(move |mapper| mapper.protocol_mapper == kind)
    }

    pub(crate) fn mapped_audiences(&self, in_id_token: bool) -> impl Iterator<Item = &String> {
        let applies = move |mapper: &&Mapper| {
            !in_id_token
                || mapper
                    .config
                    .get("id.token.claim")
                    .is_some_and(|on| on == "true")
        };
        self.mappers("oidc-audience-mapper")
            .filter(applies)
            .filter_map(|mapper| {
                let named = mapper.config.get("included.client.audience");
                named.or(mapper.config.get("included.custom.audience"))
            })
    }
}
