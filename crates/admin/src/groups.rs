use serde::{Deserialize, Serialize};

use crate::error::found;
use crate::rights::Right::{ManageUsers, ViewUsers};
use crate::{AdminClient, Listing, Result, User};

/// A group.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Group {
    /// Keycloak's id.
    pub id: String,
    /// The last part of the path.
    pub name: String,
    /// Such as `/staff/eu`.
    pub path: String,
}

#[derive(Serialize)]
struct NewGroup<'a> {
    name: &'a str,
}

/// From [`AdminClient::groups`]. Reading needs `view-users`, and changing `manage-users`.
#[derive(Debug, Clone, Copy)]
pub struct Groups<'a>(pub(crate) &'a AdminClient);

impl Groups<'_> {
    /// The top-level groups.
    pub fn list(&self) -> Listing<Group> {
        Listing::of(self.0.get(&["groups"], ViewUsers))
    }

    /// The groups directly under one.
    pub fn children(&self, id: &str) -> Listing<Group> {
        Listing::of(self.0.get(&["groups", id, "children"], ViewUsers))
    }

    /// The group at a path such as `/staff/eu`.
    pub async fn find(&self, path: &str) -> Result<Option<Group>> {
        let segments: Vec<_> = ["group-by-path"]
            .into_iter()
            .chain(path.trim_matches('/').split('/'))
            .collect();
        found(self.0.get(&segments, ViewUsers).fetch().await)
    }

    /// Creates a top-level group, and gives its id.
    pub async fn create(&self, name: &str) -> Result<String> {
        self.0
            .post(&["groups"], ManageUsers)
            .json(&NewGroup { name })
            .create()
            .await
    }

    /// Creates a group under another, and gives its id.
    pub async fn create_child(&self, parent_id: &str, name: &str) -> Result<String> {
        self.0
            .post(&["groups", parent_id, "children"], ManageUsers)
            .json(&NewGroup { name })
            .create()
            .await
    }

    /// Deletes a group and those under it.
    pub async fn delete(&self, id: &str) -> Result<()> {
        self.0.delete(&["groups", id], ManageUsers).send().await
    }

    /// The users who are directly in a group.
    pub fn members(&self, id: &str) -> Listing<User> {
        Listing::of(self.0.get(&["groups", id, "members"], ViewUsers))
    }

    /// Puts a user in a group.
    pub async fn add_member(&self, id: &str, user_id: &str) -> Result<()> {
        self.0
            .put(&["users", user_id, "groups", id], ManageUsers)
            .add()
            .await
    }

    /// Takes a user out of a group.
    pub async fn remove_member(&self, id: &str, user_id: &str) -> Result<()> {
        self.0
            .delete(&["users", user_id, "groups", id], ManageUsers)
            .send()
            .await
    }
}
