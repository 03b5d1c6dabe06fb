//! The same three roles, in SQL or in SpiceDB.

use std::error::Error;
use std::sync::Arc;

use serde::Deserialize;
use tower_keycloak::permissions::{
    MemberRoles, Memberships, Permissions, Resource, ResourceRoles, SpiceDb,
};
use tower_keycloak::{Database, Variables};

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
    variables: &Variables,
) -> Result<(Arc<dyn MemberRoles>, Permissions), Box<dyn Error>> {
    if let Some(url) = variables.get("SPICEDB_URL") {
        let spicedb = SpiceDb::new(url, variables.get("SPICEDB_TOKEN").unwrap_or_default())?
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
