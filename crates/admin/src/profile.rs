use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use tower_keycloak_core::internal::SharedCache;

use crate::rights::Right::{ManageRealm, ViewUsers};
use crate::{AdminClient, AdminError, Result};

const PATH: [&str; 2] = ["users", "profile"];

/// From [`AdminClient::profile`]. Reading needs `view-users`, and declaring `manage-realm`.
#[derive(Debug, Clone, Copy)]
pub struct Profile<'a>(pub(crate) &'a AdminClient);

/// Who may write an attribute. Users and administrators can both read it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum EditableBy {
    /// Administrators, which this client is, and not the user.
    Admins,
    /// The user too, in Keycloak's account console and API.
    UsersAndAdmins,
}

/// An attribute in the realm's user profile.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProfileAttribute {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    permissions: Option<Permissions>,
    #[serde(skip_serializing_if = "Option::is_none")]
    required: Option<Required>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    multivalued: bool,
    /// Written back as it was read.
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Permissions {
    view: Vec<String>,
    edit: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Required {
    roles: Vec<String>,
    scopes: Vec<String>,
}

impl ProfileAttribute {
    /// Its name, such as `firstName` or `city`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// `None` if administrators cannot write it.
    pub fn editable_by(&self) -> Option<EditableBy> {
        let edit = &self.permissions.as_ref()?.edit;
        let may = |who| edit.iter().any(|allowed| allowed == who);
        may("admin").then(|| {
            if may("user") {
                EditableBy::UsersAndAdmins
            } else {
                EditableBy::Admins
            }
        })
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Document {
    attributes: Vec<ProfileAttribute>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unmanaged_attribute_policy: Option<String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

impl Document {
    fn accepts(&self, name: &str) -> bool {
        match self
            .attributes
            .iter()
            .find(|attribute| attribute.name == name)
        {
            Some(declared) => declared.editable_by().is_some(),
            None => matches!(
                self.unmanaged_attribute_policy.as_deref(),
                Some("ENABLED" | "ADMIN_EDIT")
            ),
        }
    }

    pub(crate) fn takes_one_value(&self, name: &str) -> bool {
        let mut declared = self.attributes.iter();
        declared.any(|attribute| attribute.name == name && !attribute.multivalued)
    }

    /// What every login asks a user to have.
    pub(crate) fn required_of_users(&self) -> impl Iterator<Item = &str> {
        let always = |required: &Required| {
            required.scopes.is_empty()
                && (required.roles.is_empty() || required.roles.iter().any(|who| who == "user"))
        };
        let required = self
            .attributes
            .iter()
            .filter(move |attribute| attribute.required.as_ref().is_some_and(always));
        required.map(ProfileAttribute::name)
    }
}

/// Profiles by realm, kept briefly so that creating many users costs one call each.
#[derive(Debug)]
pub(crate) struct ProfileCache(SharedCache<Arc<str>, Arc<Document>, AdminError>);

impl Default for ProfileCache {
    fn default() -> Self {
        Self(SharedCache::new(64, Duration::from_secs(5)))
    }
}

impl Profile<'_> {
    /// The declared attributes, the built-in ones too.
    pub async fn attributes(&self) -> Result<Vec<ProfileAttribute>> {
        Ok(self.fetch().await?.attributes)
    }

    /// Declares attributes, or corrects who may write them. All else in the profile stays, and if
    /// nothing has to change, nothing is written.
    pub async fn declare(
        &self,
        attributes: impl IntoIterator<Item = (impl AsRef<str>, EditableBy)>,
    ) -> Result<()> {
        let wanted: Vec<_> = attributes
            .into_iter()
            .map(|(name, by)| (name.as_ref().to_owned(), by))
            .collect();
        let mut profile = self.fetch().await?;
        let mut is_changed = false;
        for (name, editable_by) in wanted {
            let both = || vec!["admin".to_owned(), "user".into()];
            let edit = if editable_by == EditableBy::Admins {
                vec!["admin".into()]
            } else {
                both()
            };
            match profile
                .attributes
                .iter_mut()
                .find(|attribute| attribute.name == name)
            {
                Some(declared) if declared.editable_by() == Some(editable_by) => continue,
                Some(declared) => declared.permissions.get_or_insert_default().edit = edit,
                None => profile.attributes.push(ProfileAttribute {
                    name,
                    permissions: Some(Permissions { view: both(), edit }),
                    required: None,
                    multivalued: false,
                    rest: Map::new(),
                }),
            }
            is_changed = true;
        }
        if is_changed {
            self.0.put(&PATH, ManageRealm).json(&profile).send().await?;
        }
        Ok(())
    }

    /// The profile, if it lets us write all these attributes. Only a fresh one can say no.
    pub(crate) async fn accepting(
        &self,
        names: impl Iterator<Item = &String> + Clone,
    ) -> Result<Arc<Document>> {
        let refused = |profile: &Document| names.clone().find(|name| !profile.accepts(name));
        let cache = &self.0.shared.profiles.0;
        let load = || {
            let admin = self.0.clone();
            async move { admin.profile().fetch().await.map(Arc::new) }
        };
        let profile = cache
            .get_or_load(
                self.0.realm.clone(),
                |profile| refused(profile).is_none(),
                load,
            )
            .await?;
        match refused(&profile) {
            Some(name) => Err(AdminError::UndeclaredAttribute(name.clone())),
            None => Ok(profile),
        }
    }

    async fn fetch(&self) -> Result<Document> {
        self.0.get(&PATH, ViewUsers).fetch().await
    }
}
