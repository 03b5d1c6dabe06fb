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

/// A client in Keycloak, which is an application that obtains or accepts tokens. Its secret is left
/// out.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Client {
    /// The client's internal id, which differs from its client id.
    pub id: String,
    /// The client id, as it appears in the `azp` and `aud` claims.
    pub client_id: String,
    /// Whether the client can obtain tokens.
    pub enabled: bool,
    /// Whether the client is public, which means that it has no secret.
    pub public_client: bool,
    /// The URIs that a browser login may redirect to.
    pub redirect_uris: Vec<String>,
    /// Whether logouts go through the browser, which turns back-channel logout off.
    pub frontchannel_logout: bool,
    /// The client scopes that apply to all of the client's tokens.
    pub default_client_scopes: Vec<String>,
    /// The client scopes that apply only when the client asks for them.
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
    /// Returns the audiences that the client's own audience mappers put in its access tokens.
    pub fn audiences(&self) -> impl Iterator<Item = &str> {
        let mappers = self.protocol_mappers.iter();
        mappers.filter_map(ProtocolMapper::mapped_audience)
    }

    fn assignment_of(&self, scope: &str) -> Option<ScopeAssignment> {
        let is_in = |names: &[String]| names.iter().any(|name| name == scope);
        let as_default = is_in(&self.default_client_scopes).then_some(ScopeAssignment::Default);
        as_default.or(is_in(&self.optional_client_scopes).then_some(ScopeAssignment::Optional))
    }

    /// Returns the URL that Keycloak posts the client's logout tokens to, if one is set.
    pub fn backchannel_logout_url(&self) -> Option<&str> {
        self.attributes
            .backchannel_logout_url
            .as_deref()
            .filter(|url| !url.is_empty())
    }
}

/// A client to create with [`Clients::create`]. Browser login and the password grant are off until
/// you turn them on.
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
    /// Describes a public client, which has no secret, for a browser or mobile application.
    pub fn public(client_id: &str) -> Self {
        Self {
            client_id: client_id.into(),
            public_client: true,
            ..Self::default()
        }
    }

    /// Describes a confidential client with this secret and a service account.
    pub fn confidential(client_id: &str, secret: &str) -> Self {
        Self {
            client_id: client_id.into(),
            secret: Some(Secret(secret.into())),
            service_accounts_enabled: true,
            ..Self::default()
        }
    }

    /// Turns on the authorization code flow (*Standard flow*) with PKCE required, and sets the
    /// valid redirect URIs. Keycloak also allows CORS requests from their origins.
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

    /// Turns on the password grant (*Direct access grants*).
    pub fn password_login(mut self) -> Self {
        self.direct_access_grants_enabled = true;
        self
    }

    /// Adds a mapper that puts this audience in the `aud` claim of the client's access tokens.
    pub fn audience(self, audience: &str) -> Self {
        self.mapper(ProtocolMapper::audience(audience))
    }

    /// Adds a protocol mapper.
    pub fn mapper(mut self, mut mapper: ProtocolMapper) -> Self {
        mapper.id.clear();
        self.protocol_mappers.push(mapper);
        self
    }
}

/// The calls for clients, from [`AdminClient::clients`].
///
/// They identify a client by its client id, as in tokens, and not by Keycloak's internal id.
#[derive(Debug, Clone, Copy)]
pub struct Clients<'a>(pub(crate) &'a AdminClient);

impl<'a> Clients<'a> {
    /// Returns the calls for the client's own protocol mappers.
    pub fn mappers(&self, client_id: &'a str) -> ProtocolMappers<'a> {
        ProtocolMappers {
            admin: self.0,
            owner: Owner::Client(client_id),
        }
    }
}

impl Clients<'_> {
    /// Lists all clients.
    ///
    /// Needs the `view-clients` role.
    pub fn list(&self) -> Listing<Client> {
        Listing::of(self.searching())
    }

    fn searching(&self) -> RawCall {
        self.0.get(&["clients"]).hiding(Hidden::Clients)
    }

    /// Returns the client with exactly this client id, if there is one.
    ///
    /// Needs the `view-clients` role.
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
    ///
    /// Needs the `manage-clients` role.
    pub async fn create(&self, client: &NewClient) -> Result<()> {
        self.0.post(&["clients"]).json(client).send().await
    }

    /// Deletes a client.
    ///
    /// Needs the `manage-clients` role.
    pub async fn delete(&self, client_id: &str) -> Result<()> {
        self.0
            .delete(&["clients", &self.get(client_id).await?.id])
            .send()
            .await
    }

    /// Replaces the client's valid redirect URIs, and keeps its other settings.
    ///
    /// Needs the `manage-clients` role.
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

    /// Adds an audience mapper to the client, unless it has one for this audience.
    ///
    /// Needs the `manage-clients` role.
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
