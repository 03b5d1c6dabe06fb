//! The same three roles, in SQL or in SpiceDB.

use std::sync::Arc;

use example_support::variable;
use serde::Deserialize;
use tower_keycloak::Database;
use tower_keycloak::permissions::{
    MemberRoles, Memberships, Permissions, Resource, ResourceRoles, SpiceDb,
};

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Owner,
    Editor,
    Viewer,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Owner => "owner",
            Self::Editor => "editor",
            Self::Viewer => "viewer",
        }
    }
}

pub fn workspace(id: &str) -> Resource {
    Resource::new("workspace", id)
}

pub async fn open(
    database: &Database,
) -> example_support::Result<(Arc<dyn MemberRoles>, Permissions)> {
    if let Some(url) = variable("SPICEDB_URL") {
        let spicedb = SpiceDb::new(&url, &variable("SPICEDB_TOKEN").unwrap_or_default())?
            .roles("workspace", ["owner", "editor", "viewer"]);
        spicedb.write_schema(include_str!("../schema.zed")).await?;
        return Ok((Arc::new(spicedb.clone()), Permissions::new(spicedb)));
    }
    let roles = ResourceRoles::new("workspace")
        .role("owner", ["read", "write", "delete", "administer"])
        .role("editor", ["read", "write"])
        .role("viewer", ["read"]);
    let memberships = Memberships::open(database, [roles]).await?;
    Ok((Arc::new(memberships.clone()), Permissions::new(memberships)))
}
