use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::Excerpt;

use super::mappers::{OPENID_CONNECT, Owner};
use crate::visibility::Hidden;
use crate::{AdminClient, AdminError, ProtocolMapper, ProtocolMappers, Result};

/// A client scope, which is a value for OAuth's `scope` together with mappers that clients can
/// share.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct ClientScope {
    /// The scope's internal id.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// The name that a client puts in `scope` to ask for it.
    pub name: String,
    /// The description, if there is one.
    pub description: Option<String>,
    /// The protocol, which is `openid-connect` or `saml`.
    pub protocol: String,
    /// The scope's options, such as `include.in.token.scope`.
    pub attributes: BTreeMap<String, String>,
    /// The scope's protocol mappers.
    pub protocol_mappers: Vec<ProtocolMapper>,
}

/// How a client scope is assigned to a client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ScopeAssignment {
    /// The scope applies to all of the client's tokens.
    Default,
    /// The scope applies only when the client asks for it.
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

/// The calls for client scopes, from [`AdminClient::client_scopes`]. They identify a scope by its
/// name.
#[derive(Debug, Clone, Copy)]
pub struct ClientScopes<'a>(pub(crate) &'a AdminClient);

impl<'a> ClientScopes<'a> {
    /// Returns all client scopes.
    ///
    /// Needs the `view-clients` role.
    pub async fn list(&self) -> Result<Vec<ClientScope>> {
        let call = self.0.get(&["client-scopes"]);
        call.hiding(Hidden::Clients).fetch_all().await
    }

    /// Returns the client scope with exactly this name, if there is one.
    ///
    /// Needs the `view-clients` role.
    pub async fn find(&self, name: &str) -> Result<Option<ClientScope>> {
        let all = self.list().await?;
        Ok(all.into_iter().find(|scope| scope.name == name))
    }

    pub(super) async fn get(&self, name: &str) -> Result<ClientScope> {
        let missing = || AdminError::NotFound(format!("Client scope {} not found", Excerpt(name)));
        self.find(name).await?.ok_or_else(missing)
    }

    /// Creates a client scope that appears in a token's `scope` claim. No client has it until you
    /// [`assign`](Self::assign) it.
    ///
    /// Needs the `manage-clients` role.
    pub async fn create(&self, name: &str) -> Result<()> {
        let scope = ClientScope {
            name: name.into(),
            protocol: OPENID_CONNECT.into(),
            attributes: [("include.in.token.scope".into(), "true".into())].into(),
            ..ClientScope::default()
        };
        self.0.post(&["client-scopes"]).json(&scope).send().await
    }

    /// Deletes a client scope, which also removes it from every client.
    ///
    /// Needs the `manage-clients` role.
    pub async fn delete(&self, name: &str) -> Result<()> {
        let id = self.get(name).await?.id;
        self.0.delete(&["client-scopes", &id]).send().await
    }

    /// Returns the calls for a scope's protocol mappers.
    pub fn mappers(&self, name: &'a str) -> ProtocolMappers<'a> {
        ProtocolMappers {
            admin: self.0,
            owner: Owner::Scope(name),
        }
    }

    /// Assigns a scope to a client, or switches it between default and optional. Doing so twice is
    /// harmless.
    ///
    /// Needs the `manage-clients` role.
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

    /// Removes a scope from a client, whether it is a default or an optional one.
    ///
    /// Needs the `manage-clients` role.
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
