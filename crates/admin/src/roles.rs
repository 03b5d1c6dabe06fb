use http::Method;
use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::{Excerpt, owned};

use crate::error::found;
use crate::rights::Right::{self, ManageUsers, ViewUsers};
use crate::{AdminClient, AdminError, Listing, RawCall, Result};

/// A realm role or a client role.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RoleDefinition {
    /// Keycloak's id.
    pub id: String,
    /// The name, as in tokens.
    pub name: String,
    /// What it is for.
    pub description: Option<String>,
}

/// Who holds roles, by id.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Holder<'a> {
    /// A user.
    User(&'a str),
    /// A group, and through it its members and subgroups.
    Group(&'a str),
}

/// From [`AdminClient::realm_roles`] or [`AdminClient::client_roles`].
///
/// Definitions need `view-realm` or `view-clients` to read, and the `manage-` role to change.
/// Mappings need `view-users` to read and `manage-users` to change, beside that `view-` role.
#[derive(Debug, Clone, Copy)]
pub struct Roles<'a> {
    admin: &'a AdminClient,
    client_id: Option<&'a str>,
}

impl<'a> Roles<'a> {
    pub(crate) fn new(admin: &'a AdminClient, client_id: Option<&'a str>) -> Self {
        Self { admin, client_id }
    }

    /// Every role.
    pub fn list(&self) -> Listing<RoleDefinition> {
        let (admin, client_id) = (self.admin.clone(), self.client_id.map(str::to_owned));
        Listing::after(async move {
            let owner = Roles::new(&admin, client_id.as_deref()).owner().await?;
            Ok(owner.definitions(Method::GET, &[]))
        })
    }

    /// The role with this name.
    pub async fn find(&self, name: &str) -> Result<Option<RoleDefinition>> {
        found(
            self.owner()
                .await?
                .definitions(Method::GET, &[name])
                .fetch()
                .await,
        )
    }

    /// Creates a role.
    pub async fn create(&self, name: &str) -> Result<()> {
        #[derive(Serialize)]
        struct NewRole<'a> {
            name: &'a str,
        }
        self.owner()
            .await?
            .definitions(Method::POST, &[])
            .json(&NewRole { name })
            .send()
            .await
    }

    /// Deletes a role, and takes it from all who hold it.
    pub async fn delete(&self, name: &str) -> Result<()> {
        self.owner()
            .await?
            .definitions(Method::DELETE, &[name])
            .repeatable()
            .send()
            .await
    }

    /// The roles given to the holder directly.
    pub async fn direct(&self, holder: Holder<'_>) -> Result<Vec<RoleDefinition>> {
        self.owner()
            .await?
            .mappings(Method::GET, holder, &[])
            .fetch()
            .await
    }

    /// Those, and the roles that come through groups and composite roles.
    pub async fn effective(&self, holder: Holder<'_>) -> Result<Vec<RoleDefinition>> {
        self.owner()
            .await?
            .mappings(Method::GET, holder, &["composite"])
            .fetch()
            .await
    }

    /// Gives all these roles, or none of them. Giving one twice is harmless.
    pub async fn grant(
        &self,
        holder: Holder<'_>,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        self.resolve(owned(names))
            .await?
            .apply(Method::POST, holder)
            .await
    }

    /// Takes all these direct roles away, or none of them.
    pub async fn remove(
        &self,
        holder: Holder<'_>,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        self.resolve(owned(names))
            .await?
            .apply(Method::DELETE, holder)
            .await
    }

    /// A mapping takes each role's id as well as its name.
    pub(crate) async fn resolve(&self, names: Vec<String>) -> Result<Resolved> {
        let owner = self.owner().await?;
        let mut roles: Vec<RoleDefinition> = Vec::new();
        for name in names {
            if !roles.iter().any(|role| role.name == name) {
                let role = found(owner.definitions(Method::GET, &[&name]).fetch().await)?;
                roles.push(role.ok_or_else(|| {
                    AdminError::NotFound(format!("Role {} not found", Excerpt(&name)))
                })?);
            }
        }
        Ok(Resolved { owner, roles })
    }

    async fn owner(&self) -> Result<Owner> {
        let client = match self.client_id {
            Some(client_id) => Some(self.admin.clients().get(client_id).await?.id),
            None => None,
        };
        Ok(Owner {
            admin: self.admin.clone(),
            client,
        })
    }
}

/// The realm, or a client by Keycloak's id for it.
#[derive(Debug)]
struct Owner {
    admin: AdminClient,
    client: Option<String>,
}

impl Owner {
    fn definitions(&self, method: Method, rest: &[&str]) -> RawCall {
        let (start, view, manage) = match &self.client {
            Some(id) => (
                vec!["clients", id, "roles"],
                Right::ViewClients,
                Right::ManageClients,
            ),
            None => (vec!["roles"], Right::ViewRealm, Right::ManageRealm),
        };
        let right = if method == Method::GET { view } else { manage };
        self.admin
            .raw(method, &[&start, rest].concat())
            .needs(right)
    }

    fn mappings(&self, method: Method, holder: Holder<'_>, rest: &[&str]) -> RawCall {
        let mut path = match holder {
            Holder::User(id) => vec!["users", id, "role-mappings"],
            Holder::Group(id) => vec!["groups", id, "role-mappings"],
        };
        match &self.client {
            Some(id) => path.extend(["clients", id]),
            None => path.push("realm"),
        }
        let right = if method == Method::GET {
            ViewUsers
        } else {
            ManageUsers
        };
        self.admin.raw(method, &[&path, rest].concat()).needs(right)
    }
}

#[derive(Debug)]
pub(crate) struct Resolved {
    owner: Owner,
    roles: Vec<RoleDefinition>,
}

impl Resolved {
    /// The body is always sent: a `DELETE` without one removes every role.
    pub(crate) async fn apply(&self, method: Method, holder: Holder<'_>) -> Result<()> {
        if self.roles.is_empty() {
            return Ok(());
        }
        let adds = method == Method::POST;
        let call = self
            .owner
            .mappings(method, holder, &[])
            .json(&self.roles)
            .repeatable();
        if adds {
            call.add().await
        } else {
            call.send().await
        }
    }
}
