use http::Method;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::{Excerpt, owned};

use crate::error::found;
use crate::rights::{MANAGEMENT_CLIENT, admin_role};
use crate::visibility::Hidden;
use crate::{AdminClient, AdminError, Group, Listing, RawCall, Result, User};

/// A realm role or a client role.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RoleDefinition {
    /// The role's internal id.
    pub id: String,
    /// The role's name, as it appears in tokens.
    pub name: String,
    /// The description, if there is one.
    pub description: Option<String>,
}

/// A user or a group that roles are mapped to.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Holder<'a> {
    /// The user with this id.
    User(&'a str),
    /// The group with this id. Its members and subgroups inherit its roles.
    Group(&'a str),
}

/// The calls for roles and role mappings, from [`AdminClient::realm_roles`] or
/// [`AdminClient::client_roles`].
///
/// The admin roles that they need depend on which of the two it is:
///
/// | Calls | For realm roles | For a client's roles |
/// | --- | --- | --- |
/// | `list`, `find` | `view-realm` | `view-clients` |
/// | `create`, `delete` | `manage-realm` | `manage-clients` |
/// | `members`, `groups` | `view-realm` and `view-users` | `view-clients` and `view-users` |
/// | `direct`, `effective` | `view-users` | `view-clients` and `view-users` |
/// | `grant`, `remove` | `manage-users` | `view-clients` and `manage-users` |
///
/// To grant one of the `realm-management` roles, the account must hold that role itself.
#[doc(alias = "role mapping")]
#[derive(Debug, Clone, Copy)]
pub struct Roles<'a> {
    admin: &'a AdminClient,
    client_id: Option<&'a str>,
}

impl<'a> Roles<'a> {
    pub(crate) fn new(admin: &'a AdminClient, client_id: Option<&'a str>) -> Self {
        Self { admin, client_id }
    }

    /// Lists all the roles.
    pub fn list(&self) -> Listing<RoleDefinition> {
        self.listing(|owner| Listing::of_full_pages(owner.definitions(Method::GET, &[])))
    }

    /// Lists the users who were given the role directly. Others may hold it through one of its
    /// [groups](Self::groups), or through a composite role.
    pub fn members(&self, name: &str) -> Listing<User> {
        let name = name.to_owned();
        self.listing(move |owner| {
            let call = owner.definitions(Method::GET, &[&name, "users"]);
            Listing::of(call.hiding(Hidden::Users))
        })
    }

    /// Lists the groups that were given the role directly.
    pub fn groups(&self, name: &str) -> Listing<Group> {
        let name = name.to_owned();
        self.listing(move |owner| {
            Listing::of(owner.definitions(Method::GET, &[&name, "groups"]).in_full())
        })
    }

    fn listing<T: DeserializeOwned + Send + 'static>(
        &self,
        of: impl FnOnce(Owner) -> Listing<T> + Send + 'static,
    ) -> Listing<T> {
        let (admin, client_id) = (self.admin.clone(), self.client_id.map(str::to_owned));
        Listing::after(async move {
            Roles::new(&admin, client_id.as_deref())
                .owner()
                .await
                .map(of)
        })
    }

    /// Returns the role with this name, if there is one.
    pub async fn find(&self, name: &str) -> Result<Option<RoleDefinition>> {
        found(
            self.owner()
                .await?
                .definitions(Method::GET, &[name])
                .fetch()
                .await,
        )
    }

    /// Creates a role, or fails with [`AdminError::Conflict`] if the name is taken.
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

    /// Deletes a role, which also removes it from everyone who holds it.
    pub async fn delete(&self, name: &str) -> Result<()> {
        self.owner()
            .await?
            .definitions(Method::DELETE, &[name])
            .repeatable()
            .send()
            .await
    }

    /// Returns the roles that were given to the user or group directly.
    pub async fn direct(&self, holder: Holder<'_>) -> Result<Vec<RoleDefinition>> {
        self.owner()
            .await?
            .mappings(Method::GET, holder, &[])
            .fetch()
            .await
    }

    /// Returns all the roles that the user or group has, including those that come through groups
    /// and composite roles.
    pub async fn effective(&self, holder: Holder<'_>) -> Result<Vec<RoleDefinition>> {
        self.owner()
            .await?
            .mappings(Method::GET, holder, &["composite"])
            .fetch()
            .await
    }

    /// Gives these roles to the user or group, either all of them or none. Giving a role twice is
    /// harmless. The change shows in a user's next token.
    #[doc(alias = "assign")]
    pub async fn grant(
        &self,
        holder: Holder<'_>,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        self.change(Method::POST, holder, owned(names)).await
    }

    /// Removes these direct roles from the user or group, either all of them or none.
    pub async fn remove(
        &self,
        holder: Holder<'_>,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        self.change(Method::DELETE, holder, owned(names)).await
    }

    async fn change(&self, method: Method, holder: Holder<'_>, names: Vec<String>) -> Result<()> {
        let resolved = match self.resolve(names.clone()).await {
            Err(denied @ AdminError::Forbidden { .. }) => {
                self.resolve_for(holder, &names).await?.ok_or(denied)?
            }
            resolved => resolved?,
        };
        resolved.apply(method, holder).await
    }

    /// Whoever may map a role, and not read its definition, still finds it among the holder's.
    async fn resolve_for(&self, holder: Holder<'_>, names: &[String]) -> Result<Option<Resolved>> {
        let owner = self.owner().await?;
        let mut roles: Vec<RoleDefinition> = Vec::new();
        for list in [&[][..], &["available"]] {
            let call = owner.mappings(Method::GET, holder, list);
            roles.extend(call.fetch::<Vec<_>>().await?);
        }
        roles.retain(|role| names.contains(&role.name));
        let is_found = |name: &String| roles.iter().any(|role| role.name == *name);
        Ok(names
            .iter()
            .all(is_found)
            .then_some(Resolved { owner, roles }))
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
            has_admin_roles: self.client_id == Some(MANAGEMENT_CLIENT),
        })
    }
}

/// The realm, or a client by Keycloak's id for it.
#[derive(Debug)]
struct Owner {
    admin: AdminClient,
    client: Option<String>,
    has_admin_roles: bool,
}

impl Owner {
    fn definitions(&self, method: Method, rest: &[&str]) -> RawCall {
        let start = match &self.client {
            Some(id) => vec!["clients", id, "roles"],
            None => vec!["roles"],
        };
        self.admin.raw(method, &[&start, rest].concat())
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
        self.admin.raw(method, &[&path, rest].concat())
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
        // Nobody may map an admin role that they do not hold.
        let admin_roles = self.roles.iter().filter(|_| self.owner.has_admin_roles);
        let call = self
            .owner
            .mappings(method, holder, &[])
            .also_needing(admin_roles.filter_map(|role| admin_role(&role.name)))
            .json(&self.roles)
            .repeatable();
        if adds {
            call.add().await
        } else {
            call.send().await
        }
    }
}
