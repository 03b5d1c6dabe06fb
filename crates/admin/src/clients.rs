use std::collections::BTreeMap;

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::{Excerpt, owned};

use crate::rights::Right::{ManageClients, ViewClients};
use crate::{AdminClient, AdminError, Listing, Result};

const AUDIENCE_MAPPER: &str = "oidc-audience-mapper";
const AUDIENCE_KEYS: [&str; 2] = ["included.client.audience", "included.custom.audience"];

/// A client, without its secret.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Client {
    /// Keycloak's id.
    pub id: String,
    /// The name, as in `azp` and `aud`.
    pub client_id: String,
    /// Whether it can obtain tokens.
    pub enabled: bool,
    /// Whether it has no secret.
    pub public_client: bool,
    /// Where a browser login may return to.
    pub redirect_uris: Vec<String>,
    /// Whether logouts go through the browser, which turns back-channel logout off.
    pub frontchannel_logout: bool,
    /// The client scopes in each of its tokens.
    pub default_client_scopes: Vec<String>,
    attributes: Attributes,
    protocol_mappers: Vec<Mapper>,
    web_origins: Vec<String>,
    service_accounts_enabled: bool,
    authorization_services_enabled: bool,
}

/// Only these few, since others hold private keys and old secrets.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Attributes {
    #[serde(
        rename = "backchannel.logout.url",
        skip_serializing_if = "Option::is_none"
    )]
    backchannel_logout_url: Option<String>,
    #[serde(
        rename = "pkce.code.challenge.method",
        skip_serializing_if = "Option::is_none"
    )]
    pkce_method: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Mapper {
    name: String,
    protocol: String,
    protocol_mapper: String,
    config: BTreeMap<String, String>,
}

impl Mapper {
    /// As a custom audience, since a client audience is dropped while no such client exists.
    fn audience(audience: &str) -> Self {
        let config = [
            (AUDIENCE_KEYS[1], audience),
            ("access.token.claim", "true"),
            ("introspection.token.claim", "true"),
        ];
        Self {
            name: format!("audience-{audience}"),
            protocol: "openid-connect".into(),
            protocol_mapper: AUDIENCE_MAPPER.into(),
            config: config
                .into_iter()
                .map(|(key, value)| (key.into(), value.into()))
                .collect(),
        }
    }
}

impl Client {
    /// What the client's own audience mappers put in its access tokens.
    pub fn audiences(&self) -> impl Iterator<Item = &str> {
        let mappers = self.protocol_mappers.iter().filter(|mapper| {
            mapper.protocol_mapper == AUDIENCE_MAPPER
                && mapper
                    .config
                    .get("access.token.claim")
                    .is_some_and(|on| on == "true")
        });
        mappers.filter_map(|mapper| {
            AUDIENCE_KEYS
                .iter()
                .filter_map(|key| mapper.config.get(*key))
                .map(String::as_str)
                .find(|name| !name.is_empty())
        })
    }

    /// Where Keycloak posts its logout tokens.
    pub fn backchannel_logout_url(&self) -> Option<&str> {
        self.attributes
            .backchannel_logout_url
            .as_deref()
            .filter(|url| !url.is_empty())
    }
}

/// A client to create, with every flow off until it is turned on.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[must_use]
pub struct NewClient {
    client_id: String,
    public_client: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<Secret>,
    standard_flow_enabled: bool,
    direct_access_grants_enabled: bool,
    service_accounts_enabled: bool,
    redirect_uris: Vec<String>,
    web_origins: Vec<String>,
    attributes: Attributes,
    protocol_mappers: Vec<Mapper>,
}

#[derive(Debug, Clone, Serialize)]
struct Secret(#[serde(serialize_with = "crate::users::expose")] SecretString);

impl NewClient {
    /// A client with no secret, for a browser or a phone.
    pub fn public(client_id: &str) -> Self {
        Self {
            client_id: client_id.into(),
            public_client: true,
            ..Self::default()
        }
    }

    /// A client with this secret, and a service account.
    pub fn confidential(client_id: &str, secret: &str) -> Self {
        Self {
            client_id: client_id.into(),
            secret: Some(Secret(secret.into())),
            service_accounts_enabled: true,
            ..Self::default()
        }
    }

    /// Turns on browser login with PKCE, returning to these addresses. Their origins get CORS.
    pub fn browser_login(
        mut self,
        redirect_uris: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.standard_flow_enabled = true;
        self.redirect_uris = owned(redirect_uris);
        self.web_origins = vec!["+".into()];
        self.attributes.pkce_method = Some("S256".into());
        self
    }

    /// Turns on the password grant.
    pub fn password_login(mut self) -> Self {
        self.direct_access_grants_enabled = true;
        self
    }

    /// Adds an audience mapper.
    pub fn audience(mut self, audience: &str) -> Self {
        self.protocol_mappers.push(Mapper::audience(audience));
        self
    }
}

/// From [`AdminClient::clients`]. Reading needs `view-clients`, and changing `manage-clients`.
/// Every method takes the client id as in tokens.
#[derive(Debug, Clone, Copy)]
pub struct Clients<'a>(pub(crate) &'a AdminClient);

impl Clients<'_> {
    /// Every client.
    pub fn list(&self) -> Listing<Client> {
        Listing::of(self.0.get(&["clients"], ViewClients))
    }

    /// The client with exactly this client id.
    pub async fn find(&self, client_id: &str) -> Result<Option<Client>> {
        let call = self
            .0
            .get(&["clients"], ViewClients)
            .query("clientId", client_id);
        let clients: Vec<Client> = Listing::of(call).into_vec().await?;
        Ok(clients
            .into_iter()
            .find(|client| client.client_id == client_id))
    }

    pub(crate) async fn get(&self, client_id: &str) -> Result<Client> {
        let missing = || AdminError::NotFound(format!("Client {} not found", Excerpt(client_id)));
        self.find(client_id).await?.ok_or_else(missing)
    }

    /// Creates a client.
    pub async fn create(&self, client: &NewClient) -> Result<()> {
        self.0
            .post(&["clients"], ManageClients)
            .json(client)
            .send()
            .await
    }

    /// Deletes a client.
    pub async fn delete(&self, client_id: &str) -> Result<()> {
        self.0
            .delete(&["clients", &self.get(client_id).await?.id], ManageClients)
            .send()
            .await
    }

    /// Replaces the addresses that a browser login may return to.
    pub async fn set_redirect_uris(
        &self,
        client_id: &str,
        uris: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Change {
            redirect_uris: Vec<String>,
            // Keycloak resets these if they are left out.
            web_origins: Vec<String>,
            service_accounts_enabled: bool,
            authorization_services_enabled: bool,
        }
        let (redirect_uris, client) = (owned(uris), self.get(client_id).await?);
        let change = Change {
            redirect_uris,
            web_origins: client.web_origins,
            service_accounts_enabled: client.service_accounts_enabled,
            authorization_services_enabled: client.authorization_services_enabled,
        };
        self.0
            .put(&["clients", &client.id], ManageClients)
            .json(&change)
            .send()
            .await
    }

    /// Adds an audience mapper, unless the client has one for this audience.
    pub async fn add_audience(&self, client_id: &str, audience: &str) -> Result<()> {
        let client = self.get(client_id).await?;
        if client.audiences().any(|mapped| mapped == audience) {
            return Ok(());
        }
        let path = ["clients", &client.id, "protocol-mappers", "models"];
        self.0
            .post(&path, ManageClients)
            .json(&Mapper::audience(audience))
            .send()
            .await
    }
}
