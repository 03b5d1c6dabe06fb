use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::owned;

use crate::attributes::{self, Attributes};
use crate::error::found;
use crate::visibility::Hidden;
use crate::{AdminClient, AdminError, Listing, RawCall, Result, User};

/// A group of users. Its members inherit its roles and those of its parent groups.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Group {
    /// The group's id, which other calls take.
    pub id: String,
    /// The group's name, which is the last part of its path.
    pub name: String,
    /// The full path, such as `/staff/eu`.
    pub path: String,
    /// The id of the parent group, or `None` for a top-level group.
    pub parent_id: Option<String>,
    /// The description, if there is one.
    pub description: Option<String>,
    /// The group's own attributes, without those of its parent groups.
    #[serde(default)]
    pub attributes: BTreeMap<String, Vec<String>>,
}

impl Group {
    /// Returns the first value of an attribute.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        attributes::first(&self.attributes, name)
    }
}

/// The changes for [`Groups::update`] to make. Whatever you do not set stays as it is.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct GroupUpdate {
    name: Option<String>,
    description: Option<String>,
    attributes: Attributes,
}

impl GroupUpdate {
    /// Creates an update that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Renames the group, which changes the paths in its members' next tokens.
    pub fn name(mut self, name: &str) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Sets the description.
    pub fn description(mut self, text: &str) -> Self {
        self.description = Some(text.into());
        self
    }

    /// Sets an attribute's values. An empty list removes the attribute.
    pub fn attribute(
        mut self,
        name: &str,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.attributes.insert(name.into(), owned(values));
        self
    }
}

#[derive(Default, Serialize)]
struct Body<'a> {
    /// With an id, a `POST` moves that group.
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a str>,
    name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    description: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attributes: Option<Attributes>,
}

impl<'a> Body<'a> {
    fn named(name: &'a str) -> Self {
        Self {
            name,
            ..Self::default()
        }
    }
}

/// The calls for groups and their members, from [`AdminClient::groups`].
///
/// They identify a group by its id. Use [`find`](Self::find) to get the id from a path.
#[derive(Debug, Clone, Copy)]
pub struct Groups<'a>(pub(crate) &'a AdminClient);

impl Groups<'_> {
    /// Lists the top-level groups.
    ///
    /// Needs the `view-users` role.
    pub fn list(&self) -> Listing<Group> {
        Listing::of(self.searching())
    }

    /// Lists the groups, at any depth, whose name contains `text` in any letter case.
    ///
    /// Needs the `view-users` role.
    pub fn search(&self, text: &str) -> Listing<Group> {
        let text = text.trim().to_lowercase();
        // Keycloak has wildcards, which differ by version, and reads an empty text as no search.
        Listing::of(self.searching().query("search", format!("{text} ")))
            .keeping(move |group: &Group| group.name.to_lowercase().contains(&text))
    }

    /// Lists the groups, at any depth, that have exactly this value of an attribute.
    ///
    /// Needs the `view-users` role.
    pub fn with_attribute(&self, name: &str, value: &str) -> Listing<Group> {
        (self.searching().with_attribute(name, value)).map_or_else(Listing::failed, Listing::of)
    }

    /// By default a search gives the top-level group above each match, and not the match.
    fn searching(&self) -> RawCall {
        let call = self.0.get(&["groups"]).in_full().hiding(Hidden::Groups);
        call.query("populateHierarchy", false)
    }

    /// Returns the number of groups, at any depth.
    ///
    /// Needs the `view-users` role.
    pub async fn count(&self) -> Result<u64> {
        #[derive(Deserialize)]
        struct Count {
            count: u64,
        }
        let Count { count } = self.0.get(&["groups", "count"]).fetch().await?;
        Ok(count)
    }

    /// Lists a group's direct subgroups.
    ///
    /// Needs the `view-users` role.
    pub fn children(&self, id: &str) -> Listing<Group> {
        Listing::of_full_pages(self.0.get(&["groups", id, "children"]).in_full())
    }

    /// Returns the group with this id, or fails with [`AdminError::NotFound`].
    ///
    /// Needs the `view-users` role.
    pub async fn get(&self, id: &str) -> Result<Group> {
        if id == "count" {
            return Err(AdminError::NotFound("Could not find group by id".into()));
        }
        self.0.get(&["groups", id]).fetch().await
    }

    /// Returns the group at a path such as `/staff/eu`, if there is one.
    ///
    /// Needs the `view-users` role.
    pub async fn find(&self, path: &str) -> Result<Option<Group>> {
        let segments: Vec<_> = ["group-by-path"]
            .into_iter()
            .chain(path.trim_matches('/').split('/'))
            .collect();
        found(self.0.get(&segments).fetch().await)
    }

    /// Creates a top-level group, and returns its id.
    ///
    /// Needs the `manage-users` role.
    pub async fn create(&self, name: &str) -> Result<String> {
        self.under(None).json(&Body::named(name)).create().await
    }

    /// Creates a subgroup, and returns its id.
    ///
    /// Needs the `manage-users` role.
    pub async fn create_child(&self, parent_id: &str, name: &str) -> Result<String> {
        let call = self.under(Some(parent_id));
        call.json(&Body::named(name)).create().await
    }

    fn under(&self, parent_id: Option<&str>) -> RawCall {
        match parent_id {
            Some(id) => self.0.post(&["groups", id, "children"]),
            None => self.0.post(&["groups"]),
        }
    }

    /// Changes what `update` sets, and nothing else.
    ///
    /// Keycloak only accepts a whole group, so this reads the group and then writes it. Two
    /// concurrent updates can undo each other.
    ///
    /// Needs the `manage-users` role.
    pub async fn update(&self, id: &str, update: &GroupUpdate) -> Result<()> {
        let current = self.get(id).await?;
        let body = Body {
            id: None,
            name: update.name.as_ref().unwrap_or(&current.name),
            // Keycloak erases a description that is left out.
            description: (update.description.as_deref()).or(current.description.as_deref()),
            attributes: (!update.attributes.is_empty())
                .then(|| attributes::merged(current.attributes, &update.attributes)),
        };
        self.0.put(&["groups", id]).json(&body).send().await
    }

    /// Renames a group, which changes the paths in its members' next tokens.
    ///
    /// Needs the `manage-users` role.
    pub async fn rename(&self, id: &str, name: &str) -> Result<()> {
        self.update(id, &GroupUpdate::new().name(name)).await
    }

    /// Moves a group and its subgroups under another group, or with `None` to the top level. Its
    /// members then inherit the roles of the new parent. Moving a group under itself fails with
    /// [`AdminError::BadRequest`].
    ///
    /// Needs the `manage-users` role.
    pub async fn move_to(&self, id: &str, parent_id: Option<&str>) -> Result<()> {
        let group = self.get(id).await?;
        // Keycloak does not check this, and a loop would cut the groups off from the tree.
        if let Some(parent_id) = parent_id
            && self.is_within(parent_id, &group).await?
        {
            return Err(AdminError::BadRequest(
                "A group cannot move under itself".into(),
            ));
        }
        let body = Body {
            id: Some(id),
            ..Body::named(&group.name)
        };
        self.under(parent_id).json(&body).repeatable().send().await
    }

    /// A name may contain a slash, so paths can only rule a group out. The ids decide.
    async fn is_within(&self, id: &str, outer: &Group) -> Result<bool> {
        let mut place = self.get(id).await?;
        while place.id != outer.id {
            match &place.parent_id {
                Some(parent) if place.path.starts_with(&outer.path) => {
                    place = self.get(parent).await?;
                }
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Deletes a group and its subgroups.
    ///
    /// Needs the `manage-users` role.
    pub async fn delete(&self, id: &str) -> Result<()> {
        self.0.delete(&["groups", id]).send().await
    }

    /// Lists a group's direct members, without those of its subgroups.
    ///
    /// Needs the `view-users` role.
    pub fn members(&self, id: &str) -> Listing<User> {
        Listing::of(self.0.get(&["groups", id, "members"]))
    }

    /// Adds a user to a group. Doing so twice is harmless.
    ///
    /// Needs the `manage-users` role.
    pub async fn add_member(&self, id: &str, user_id: &str) -> Result<()> {
        self.0.put(&["users", user_id, "groups", id]).add().await
    }

    /// Removes a user from a group.
    ///
    /// Needs the `manage-users` role.
    pub async fn remove_member(&self, id: &str, user_id: &str) -> Result<()> {
        let path = ["users", user_id, "groups", id];
        self.0.delete(&path).send().await
    }
}
