use serde::{Deserialize, Serialize};

use super::{Attributes, Mappings, Realm, User, new_id};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Group {
    #[serde(default = "new_id")]
    pub(crate) id: String,
    pub(crate) name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) description: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) parent_id: Option<String>,
    #[serde(default)]
    pub(crate) attributes: Attributes,
    #[serde(skip_serializing, flatten)]
    pub(crate) roles: Mappings,
    /// Only in a realm file; a realm keeps its groups flat.
    #[serde(default, skip_serializing)]
    sub_groups: Vec<Group>,
}

impl Realm {
    pub(crate) fn add_group(&mut self, mut group: Group, parent_id: Option<&str>) {
        group.parent_id = parent_id.map(Into::into);
        for child in std::mem::take(&mut group.sub_groups) {
            self.add_group(child, Some(&group.id));
        }
        self.groups.push(group);
    }

    pub(crate) fn group(&self, id: &str) -> Option<&Group> {
        self.groups.iter().find(|group| group.id == id)
    }

    pub(crate) fn group_at(&self, path: &str) -> Option<&Group> {
        let path = format!("/{}", path.trim_matches('/'));
        self.groups.iter().find(|group| self.path_of(group) == path)
    }

    /// The group, and then each one above it.
    pub(crate) fn lineage<'r>(&'r self, group: &'r Group) -> impl Iterator<Item = &'r Group> {
        std::iter::successors(Some(group), |group| self.group(group.parent_id.as_ref()?))
    }

    pub(crate) fn path_of(&self, group: &Group) -> String {
        let lineage = self.lineage(group);
        lineage.fold(String::new(), |rest, group| {
            format!("/{}{rest}", group.name)
        })
    }

    /// Those that the user is directly in.
    pub(crate) fn groups_of<'r>(&'r self, user: &'r User) -> impl Iterator<Item = &'r Group> {
        user.groups.iter().filter_map(|id| self.group(id))
    }

    /// JSON names a user's groups by path, which changes. A realm keeps their ids.
    pub(crate) fn group_ids(&self, paths: &[String]) -> Vec<String> {
        let groups = paths.iter().filter_map(|path| self.group_at(path));
        groups.map(|group| group.id.clone()).collect()
    }
}
