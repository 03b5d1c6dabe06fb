//! Keycloak's representations, as far as the command reads or changes them.
//!
//! What is written back keeps the members that we do not know: Keycloak resets some that a `PUT`
//! leaves out.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tower_keycloak::admin::{AdminClient, AdminError, Method};

pub(crate) const OIDC: &str = "openid-connect";

/// The names of a client's attributes.
pub(crate) mod attribute {
    pub(crate) const BACKCHANNEL_URL: &str = "backchannel.logout.url";
    pub(crate) const BACKCHANNEL_SESSION: &str = "backchannel.logout.session.required";
    pub(crate) const PKCE: &str = "pkce.code.challenge.method";
    pub(crate) const POST_LOGOUT_URIS: &str = "post.logout.redirect.uris";
}

/// It has no `Debug`, since it may hold the secret.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Client {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) id: String,
    pub(crate) client_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) protocol: Option<String>,
    pub(crate) enabled: bool,
    pub(crate) public_client: bool,
    pub(crate) bearer_only: bool,
    pub(crate) consent_required: bool,
    pub(crate) standard_flow_enabled: bool,
    pub(crate) direct_access_grants_enabled: bool,
    pub(crate) service_accounts_enabled: bool,
    pub(crate) frontchannel_logout: bool,
    pub(crate) full_scope_allowed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_authenticator_type: Option<String>,
    /// Left out, the secret stays as it is.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub(crate) secret: Option<String>,
    pub(crate) redirect_uris: Vec<String>,
    pub(crate) web_origins: Vec<String>,
    pub(crate) attributes: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) default_client_scopes: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) optional_client_scopes: Vec<String>,
    /// Keycloak shows them with defaults filled in, which a `PUT` would store.
    #[serde(skip_serializing)]
    pub(crate) protocol_mappers: Vec<Mapper>,
    #[serde(flatten)]
    pub(crate) rest: Map<String, Value>,
}

impl Client {
    /// It takes `view-clients`.
    pub(crate) async fn find(admin: &AdminClient, id: &str) -> Result<Option<Self>, AdminError> {
        let call = admin.raw(Method::GET, &["clients"]).query("clientId", id);
        let mut found = call.fetch::<Vec<Self>>().await?.pop();
        if let Some(client) = &mut found {
            client.rest.remove("secret");
        }
        Ok(found)
    }

    /// The console clears an attribute by leaving it empty.
    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        let value = self.attributes.get(name).map(String::as_str);
        value.filter(|value| !value.is_empty())
    }

    pub(crate) fn has_on(&self, switch: &str) -> bool {
        self.attribute(switch) == Some("true")
    }

    pub(crate) fn has_default_scope(&self, name: &str) -> bool {
        self.default_client_scopes.iter().any(|own| own == name)
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct ClientScope {
    #[serde(skip_serializing)]
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) protocol: String,
    pub(crate) attributes: BTreeMap<String, String>,
    pub(crate) protocol_mappers: Vec<Mapper>,
}

impl ClientScope {
    pub(crate) async fn list(admin: &AdminClient) -> Result<Vec<Self>, AdminError> {
        admin.raw(Method::GET, &["client-scopes"]).fetch().await
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Mapper {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) protocol: String,
    #[serde(rename = "protocolMapper")]
    pub(crate) kind: String,
    pub(crate) config: BTreeMap<String, String>,
}

impl Mapper {
    pub(crate) const ACCESS_TOKEN: &str = "access.token.claim";
    pub(crate) const INTROSPECTION: &str = "introspection.token.claim";

    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.config.get(key).map(String::as_str)
    }

    pub(crate) fn is_in_access_token(&self) -> bool {
        self.get(Self::ACCESS_TOKEN) == Some("true")
    }

    /// Without the setting, introspection follows the access token.
    pub(crate) fn is_kept_from_introspection(&self) -> bool {
        self.get(Self::INTROSPECTION) == Some("false")
    }
}

/// The realm's event settings.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Events {
    pub(crate) events_enabled: bool,
    pub(crate) admin_events_enabled: bool,
    /// None means Keycloak's usual ones, and is left so by a `PUT` without the member.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) enabled_event_types: Vec<String>,
    /// In seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) events_expiration: Option<u64>,
}

impl Events {
    pub(crate) const PATH: &[&str] = &["events", "config"];
    /// The poller fails without these.
    pub(crate) const ESSENTIAL: &[&str] = &["LOGOUT", "REVOKE_GRANT"];

    /// It takes `view-events`.
    pub(crate) async fn read(admin: &AdminClient) -> Result<Self, AdminError> {
        admin.raw(Method::GET, Self::PATH).fetch().await
    }

    pub(crate) fn left_out(&self, kinds: &[&'static str]) -> Vec<&'static str> {
        let saved = &self.enabled_event_types;
        let is_left_out = |kind: &&str| !saved.is_empty() && !saved.iter().any(|own| own == kind);
        kinds.iter().copied().filter(is_left_out).collect()
    }
}

pub(crate) fn texts<const N: usize>(pairs: [(&str, &str); N]) -> BTreeMap<String, String> {
    pairs.map(|(key, value)| (key.into(), value.into())).into()
}
