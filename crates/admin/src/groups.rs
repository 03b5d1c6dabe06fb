use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::owned;

use crate::attributes::{self, Attributes};
use crate::error::found;
use crate::visibility::Hidden;
use crate::{AdminClient, AdminError, Listing, RawCall, Result, User};

/// A group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Group {
    /// Keycloak's id.
    pub id: String,
    /// The last part of the path.
    pub name: String,
    /// Such as `/staff/eu`.
    pub path: String,
    /// The id of the group above it.
    pub parent_id: Option<String>,
    /// What it is for.
    pub description: Option<String>,
    /// Its own attributes, without those of the groups above it.
    #[serde(default)]
    pub attributes: BTreeMap<String, Vec<String>>,
}

impl Group {
    /// An attribute's first value.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        attributes::first(&self.attributes, name)
    }
}

/// Changes to a group. What it does not name stays as it is.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct GroupUpdate {
    name: Option<String>,
    description: Option<String>,
    attributes: Attributes,
}

impl GroupUpdate {
    /// No change yet.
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

    /// Sets an attribute's values. With none, the attribute is removed.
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

/// From [`AdminClient::groups`]. Reading needs `view-users`, and changing `manage-users`.
#[derive(Debug, Clone, Copy)]
pub struct Groups<'a>(pub(crate) &'a AdminClient);

impl Groups<'_> {
    /// The top-level groups.
    pub fn list(&self) -> Listing<Group> {
        Listing::of(self.searching())
    }

    /// The groups, at any depth, whose name has `text` in it, in any letter case.
    pub fn search(&self, text: &str) -> Listing<Group> {
        let text = text.trim().to_lowercase();
        // Keycloak has wildcards, which differ by version, and reads an empty text as no search.
        Listing::of(self.searching().query("search", format!("{text} ")))
            .keeping(move |group: &Group| group.name.to_lowercase().contains(&text))
    }

    /// The groups, at any depth, that have exactly this value of an attribute.
    pub fn with_attribute(&self, name: &str, value: &str) -> Listing<Group> {
        (self.searching().with_attribute(name, value)).map_or_else(Listing::failed, Listing::of)
    }

    /// By default a search gives the top-level group above each match, and not the match.
    fn searching(&self) -> RawCall {
        let call = self.0.get(&["groups"]).in_full().hiding(Hidden::Groups);
        call.query("populateHierarchy", false)
    }

    /// How many groups there are, at any depth.
    pub async fn count(&self) -> Result<u64> {
        #[derive(Deserialize)]
        struct Count {
            count: u64,
        }
        let Count { count } = self.0.get(&["groups", "count"]).fetch().await?;
        Ok(count)
    }

    /// The groups directly under one.
    pub fn children(&self, id: &str) -> Listing<Group> {
        Listing::of_full_pages(self.0.get(&["groups", id, "children"]).in_full())
    }

    /// The group with this id.
    pub async fn get(&self, id: &str) -> Result<Group> {
        if id == "count" {
            return Err(AdminError::NotFound("Could not find group by id".into()));
        }
        self.0.get(&["groups", id]).fetch().await
    }

    /// The group at a path such as `/staff/eu`.
    pub async fn find(&self, path: &str) -> Result<Option<Group>> {
        let segments: Vec<_> = ["group-by-path"]
            .into_iter()
            .chain(path.trim_matches('/').split('/'))
            .collect();
        found(self.0.get(&segments).fetch().await)
    }

    /// Creates a top-level group, and gives its id.
    pub async fn create(&self, name: &str) -> Result<String> {
        self.under(None).json(&Body::named(name)).create().await
    }

    /// Creates a group under another, and gives its id.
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

    /// Changes what `update` names, and nothing else.
    ///
    /// Keycloak takes a group only as a whole, so two updates at the same moment can undo each other.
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
    pub async fn rename(&self, id: &str, name: &str) -> Result<()> {
        self.update(id, &GroupUpdate::new().name(name)).await
    }

    /// Moves a group, with all under it, under another group, or with `None` to the top. Its members
    /// then inherit the roles of the new place.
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

    /// A name may have a slash in it, so the path only rules out, and the ids decide.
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

    /// Deletes a group and those under it.
    pub async fn delete(&self, id: &str) -> Result<()> {
        self.0.delete(&["groups", id]).send().await
    }

    /// The users who are directly in a group.
    pub fn members(&self, id: &str) -> Listing<User> {
        Listing::of(self.0.get(&["groups", id, "members"]))
    }

    /// Puts a user in a group.
    pub async fn add_member(&self, id: &str, user_id: &str) -> Result<()> {
        self.0.put(&["users", user_id, "groups", id]).add().await
    }

    /// Takes a user out of a group.
    pub async fn remove_member(&self, id: &str, user_id: &str) -> Result<()> {
        let path = ["users", user_id, "groups", id];
        self.0.delete(&path).send().await
    }
}
