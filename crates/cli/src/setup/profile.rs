//! The realm's user profile, in which a claim's attribute must be declared.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tower_keycloak::admin::{AdminClient, AdminError, Method};

const PATH: &[&str] = &["users", "profile"];

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct Profile {
    attributes: Vec<Attribute>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unmanaged_attribute_policy: Option<String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Attribute {
    name: String,
    pub(super) multivalued: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    permissions: Option<Permissions>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Permissions {
    view: Vec<String>,
    edit: Vec<String>,
}

impl Attribute {
    fn editors(&self) -> &[String] {
        self.permissions.as_ref().map_or(&[], |may| &may.edit)
    }
}

impl Profile {
    /// A file that declares any attribute must declare the built-in ones too.
    pub(super) fn stock() -> Self {
        serde_json::from_str(include_str!("stock-profile.json")).unwrap_or_default()
    }

    pub(super) async fn read(admin: &AdminClient) -> Result<Self, AdminError> {
        admin.raw(Method::GET, PATH).fetch().await
    }

    pub(super) async fn write(&self, admin: &AdminClient) -> Result<(), AdminError> {
        admin.raw(Method::PUT, PATH).json(self).send().await
    }

    pub(super) fn find(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().find(|own| own.name == name)
    }

    /// Whether users can have attributes that are not declared.
    pub(super) fn has_unmanaged_attributes(&self) -> bool {
        self.unmanaged_attribute_policy.is_some()
    }

    pub(super) fn is_for_admins_only(&self, name: &str) -> bool {
        match self.find(name) {
            Some(attribute) => attribute.editors() == ["admin"],
            None => self.unmanaged_attribute_policy.as_deref() == Some("ADMIN_EDIT"),
        }
    }

    pub(super) fn lets_users_edit(&self, name: &str) -> bool {
        match self.find(name) {
            Some(attribute) => attribute.editors().iter().any(|who| who == "user"),
            None => self.unmanaged_attribute_policy.as_deref() == Some("ENABLED"),
        }
    }

    /// Declares the attribute if it is new, and lets only admins edit it.
    pub(super) fn guard(&mut self, name: &str) {
        let is_visible = self.find(name).is_none() || self.lets_users_edit(name);
        if self.find(name).is_none() {
            self.attributes.push(Attribute {
                name: name.into(),
                ..Attribute::default()
            });
        }
        for attribute in self.attributes.iter_mut().filter(|own| own.name == name) {
            let may = attribute.permissions.get_or_insert_default();
            may.edit = vec!["admin".into()];
            // Whoever could edit it could see it, and still should.
            if is_visible && !may.view.iter().any(|who| who == "user") {
                may.view.push("user".into());
            }
        }
    }
}
