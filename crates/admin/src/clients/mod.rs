mod mappers;
mod scopes;

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tower_keycloak_core::internal::{Excerpt, owned};

pub use mappers::{ProtocolMapper, ProtocolMappers};
pub use scopes::{ClientScope, ClientScopes, ScopeAssignment};

use self::mappers::Owner;
use crate::visibility::Hidden;
use crate::{AdminClient, AdminError, Listing, RawCall, Result};

/// A client, without its secret.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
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
    /// The client scopes that it may ask for.
    pub optional_client_scopes: Vec<String>,
    attributes: Attributes,
    protocol_mappers: Vec<ProtocolMapper>,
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

impl Client {
    /// What the client's own audience mappers put in its access tokens.
    pub fn audiences(&self) -> impl Iterator<Item = &str> {
        let mappers = self.protocol_mappers.iter();
        mappers.filter_map(ProtocolMapper::mapped_audience)
    }

    fn assignment_of(&self, scope: &str) -> Option<ScopeAssignment> {
        let is_in = |names: &[String]| names.iter().any(|name| name == scope);
        let as_default = is_in(&self.default_client_scopes).then_some(ScopeAssignment::Default);
        as_default.or(is_in(&self.optional_client_scopes).then_some(ScopeAssignment::Optional))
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
    protocol_mappers: Vec<ProtocolMapper>,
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
    pub fn audience(self, audience: &str) -> Self {
        self.mapper(ProtocolMapper::audience(audience))
    }

    /// Adds a mapper.
    pub fn mapper(mut self, mut mapper: ProtocolMapper) -> Self {
        mapper.id.clear();
        self.protocol_mappers.push(mapper);
        self
    }
}

/// From [`AdminClient::clients`]. Reading needs `view-clients`, and changing `manage-clients`.
/// Every method takes the client id as in tokens.
#[derive(Debug, Clone, Copy)]
pub struct Clients<'a>(pub(crate) &'a AdminClient);

impl<'a> Clients<'a> {
    /// The client's own mappers.
    pub fn mappers(&self, client_id: &'a str) -> ProtocolMappers<'a> {
        ProtocolMappers {
            admin: self.0,
            owner: Owner::Client(client_id),
        }
    }
}

impl Clients<'_> {
    /// Every client.
    pub fn list(&self) -> Listing<Client> {
        Listing::of(self.searching())
    }

    fn searching(&self) -> RawCall {
        self.0.get(&["clients"]).hiding(Hidden::Clients)
    }

    /// The client with exactly this client id.
    pub async fn find(&self, client_id: &str) -> Result<Option<Client>> {
        // To Keycloak, an empty id matches every client.
        if client_id.trim().is_empty() {
            return Ok(None);
        }
        let call = self.searching().query("clientId", client_id);
        let clients: Vec<Client> = call.fetch_all().await?;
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
        self.0.post(&["clients"]).json(client).send().await
    }

    /// Deletes a client.
    pub async fn delete(&self, client_id: &str) -> Result<()> {
        self.0
            .delete(&["clients", &self.get(client_id).await?.id])
            .send()
            .await
    }

    /// Replaces the addresses that a browser login may return to.
    pub async fn set_redirect_uris(
        &self,
        client_id: &str,
        uris: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        let (uris, id) = (owned(uris), self.get(client_id).await?.id);
        // Keycloak resets some settings that are left out, and which ones depends on its version.
        let mut client: Map<String, Value> = self.0.get(&["clients", &id]).fetch().await?;
        // It keeps these, and sending them back could undo a change that was made meanwhile. The
        // attributes must go back, since client policies check and fill in the body as it is sent.
        for kept in ["secret", "protocolMappers"] {
            client.remove(kept);
        }
        client.insert("redirectUris".into(), json!(uris));
        self.0.put(&["clients", &id]).json(&client).send().await
    }

    /// Adds an audience mapper, unless the client has one for this audience.
    pub async fn add_audience(&self, client_id: &str, audience: &str) -> Result<()> {
        let client = self.get(client_id).await?;
        if client.audiences().any(|mapped| mapped == audience) {
            return Ok(());
        }
        let path = ["clients", &client.id, "protocol-mappers", "models"];
        self.0
            .post(&path)
            .json(&ProtocolMapper::audience(audience))
            .send()
            .await
    }
}
