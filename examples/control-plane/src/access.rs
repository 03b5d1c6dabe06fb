//! The same three roles, in SQL or in SpiceDB.

use example_support::variable;
use serde::Deserialize;
use tower_keycloak::permissions::{
    Memberships, Permissions, Relationship, Resource, ResourceRoles, SpiceDb,
};
use tower_keycloak::{Database, Identity};

use crate::Result;

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Owner,
    Editor,
    Viewer,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Owner => "owner",
            Self::Editor => "editor",
            Self::Viewer => "viewer",
        }
    }
}

#[derive(Clone)]
pub enum Roles {
    Sql(Memberships),
    SpiceDb(SpiceDb),
}

impl Roles {
    pub async fn open(database: &Database) -> example_support::Result<(Self, Permissions)> {
        if let Some(url) = variable("SPICEDB_URL") {
            let spicedb = SpiceDb::new(&url, &variable("SPICEDB_TOKEN").unwrap_or_default())?;
            spicedb.write_schema(include_str!("../schema.zed")).await?;
            return Ok((Self::SpiceDb(spicedb.clone()), Permissions::new(spicedb)));
        }
        let roles = ResourceRoles::new("workspace")
            .role("owner", ["read", "write", "delete", "administer"])
            .role("editor", ["read", "write"])
            .role("viewer", ["read"]);
        let memberships = Memberships::open(database, [roles]).await?;
        Ok((
            Self::Sql(memberships.clone()),
            Permissions::new(memberships),
        ))
    }

    pub async fn grant(
        &self,
        workspace: &str,
        member: &Identity,
        role: Role,
        by: &Identity,
    ) -> Result<()> {
        let workspace = Resource::new("workspace", workspace);
        match self {
            Self::Sql(memberships) => memberships.grant(&workspace, member, role.name(), by).await,
            Self::SpiceDb(spicedb) => spicedb
                .write(&[Relationship::user(&workspace, role.name(), member)])
                .await
                .map(drop),
        }
    }

    pub async fn remove_all(
        &self,
        workspace: &str,
        member: &Identity,
        by: &Identity,
    ) -> Result<()> {
        let workspace = Resource::new("workspace", workspace);
        for role in [Role::Owner, Role::Editor, Role::Viewer].map(Role::name) {
            match self {
                Self::Sql(memberships) => memberships.remove(&workspace, member, role, by).await?,
                Self::SpiceDb(spicedb) => drop(
                    spicedb
                        .delete(&[Relationship::user(&workspace, role, member)])
                        .await?,
                ),
            }
        }
        Ok(())
    }
}
