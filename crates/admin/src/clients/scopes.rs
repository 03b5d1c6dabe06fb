use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::Excerpt;

use super::mappers::{OPENID_CONNECT, Owner};
use crate::visibility::Hidden;
use crate::{AdminClient, AdminError, ProtocolMapper, ProtocolMappers, Result};

/// A client scope: a word in `scope`, and mappers that clients share.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct ClientScope {
    /// Keycloak's id.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// The word that a client asks for.
    pub name: String,
    /// What it is for.
    pub description: Option<String>,
    /// `openid-connect` or `saml`.
    pub protocol: String,
    /// Its options, such as `include.in.token.scope`.
    pub attributes: BTreeMap<String, String>,
    /// Its mappers.
    pub protocol_mappers: Vec<ProtocolMapper>,
}

/// When a client's tokens have a client scope.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ScopeAssignment {
    /// Always.
    Default,
    /// When the client asks for it.
    Optional,
}

impl ScopeAssignment {
    fn path<'a>(self, client: &'a str, scope: &'a str) -> [&'a str; 4] {
        let list = match self {
            Self::Default => "default-client-scopes",
            Self::Optional => "optional-client-scopes",
        };
        ["clients", client, list, scope]
    }
}

/// From [`AdminClient::client_scopes`]. Reading needs `view-clients`, and changing `manage-clients`.
/// Every method takes a scope's name.
#[derive(Debug, Clone, Copy)]
pub struct ClientScopes<'a>(pub(crate) &'a AdminClient);

impl<'a> ClientScopes<'a> {
    /// Every client scope.
    pub async fn list(&self) -> Result<Vec<ClientScope>> {
        let call = self.0.get(&["client-scopes"]);
        call.hiding(Hidden::Clients).fetch_all().await
    }

    /// The client scope with exactly this name.
    pub async fn find(&self, name: &str) -> Result<Option<ClientScope>> {
        let all = self.list().await?;
        Ok(all.into_iter().find(|scope| scope.name == name))
    }

    pub(super) async fn get(&self, name: &str) -> Result<ClientScope> {
        let missing = || AdminError::NotFound(format!("Client scope {} not found", Excerpt(name)));
        self.find(name).await?.ok_or_else(missing)
    }

    /// Creates a scope that shows in a token's `scope`. No client has it until it is
    /// [assigned](Self::assign).
    pub async fn create(&self, name: &str) -> Result<()> {
        let scope = ClientScope {
            name: name.into(),
            protocol: OPENID_CONNECT.into(),
            attributes: [("include.in.token.scope".into(), "true".into())].into(),
            ..ClientScope::default()
        };
        self.0.post(&["client-scopes"]).json(&scope).send().await
    }

    /// Deletes a scope, and takes it from every client.
    pub async fn delete(&self, name: &str) -> Result<()> {
        let id = self.get(name).await?.id;
        self.0.delete(&["client-scopes", &id]).send().await
    }

    /// A scope's mappers.
    pub fn mappers(&self, name: &'a str) -> ProtocolMappers<'a> {
        ProtocolMappers {
            admin: self.0,
            owner: Owner::Scope(name),
        }
    }

    /// Gives a client a scope, or changes how it has it. Doing so twice is harmless.
    pub async fn assign(&self, name: &str, client_id: &str, how: ScopeAssignment) -> Result<()> {
        let (scope, client) = (
            self.get(name).await?,
            self.0.clients().get(client_id).await?,
        );
        let before = match client.assignment_of(name) {
            Some(before) if before == how => return Ok(()),
            before => before.map(|before| before.path(&client.id, &scope.id)),
        };
        // Keycloak answers 204, and changes nothing, while the client has the scope the other way.
        if let Some(before) = before {
            self.0.delete(&before).send().await?;
        }
        let assigned = self.0.put(&how.path(&client.id, &scope.id)).add().await;
        if let (Err(_), Some(before)) = (&assigned, before) {
            self.0.put(&before).add().await?;
        }
        assigned
    }

    /// Takes a scope from a client, whichever way it has it.
    pub async fn unassign(&self, name: &str, client_id: &str) -> Result<()> {
        let (scope, client) = (
            self.get(name).await?,
            self.0.clients().get(client_id).await?,
        );
        match client.assignment_of(name) {
            Some(how) => self.0.delete(&how.path(&client.id, &scope.id)).send().await,
            None => Ok(()),
        }
    }
}
