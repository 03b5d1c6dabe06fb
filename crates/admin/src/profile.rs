use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use tower_keycloak_core::internal::{SharedCache, owned};

use crate::{AdminClient, AdminError, Result};

const PATH: [&str; 2] = ["users", "profile"];

/// The calls for the realm's user profile, from [`AdminClient::profile`].
///
/// The user profile declares which attributes users can have. By default, Keycloak silently drops
/// any other attribute, so [`declare`](Self::declare) one before you set it.
#[derive(Debug, Clone, Copy)]
pub struct Profile<'a>(pub(crate) &'a AdminClient);

/// Who may write an attribute. Users and administrators can both read it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum EditableBy {
    /// Only administrators can write it, which includes this admin client.
    Admins,
    /// The user can write it too, in Keycloak's account console and account API.
    UsersAndAdmins,
}

/// An attribute in the realm's user profile.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProfileAttribute {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    permissions: Option<Permissions>,
    #[serde(skip_serializing_if = "Option::is_none")]
    required: Option<Condition>,
    #[serde(skip_serializing_if = "Option::is_none")]
    selector: Option<Condition>,
    #[serde(rename = "defaultValue", skip_serializing_if = "Option::is_none")]
    default_value: Option<String>,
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

/// Whom, and under which client scopes, a rule applies to.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Condition {
    #[serde(skip_serializing_if = "Option::is_none")]
    roles: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scopes: Option<Vec<String>>,
}

impl Condition {
    fn holds_at_every_login(&self) -> bool {
        let roles = self.roles.as_deref().unwrap_or_default();
        self.scopes.as_ref().is_none_or(Vec::is_empty)
            && (roles.is_empty() || roles.iter().any(|who| who == "user"))
    }
}

impl ProfileAttribute {
    /// Returns the attribute's name, such as `firstName` or `city`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns who may write the attribute, or `None` if administrators may not.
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

    /// Whether a login stops until the user has filled it in. Keycloak asks for no field that has a
    /// default, or that the user may not edit.
    fn is_asked_of_users(&self) -> bool {
        let users_may_edit = match &self.permissions {
            Some(Permissions { view, edit }) if !view.is_empty() || !edit.is_empty() => {
                edit.iter().any(|who| who == "user")
            }
            _ => self.name == "email",
        };
        users_may_edit
            && (self.default_value.as_deref()).is_none_or(|value| value.trim().is_empty())
            && (self.required.as_ref()).is_some_and(Condition::holds_at_every_login)
            && (self.selector.as_ref()).is_none_or(Condition::holds_at_every_login)
    }
}

/// The profile as Keycloak applies it to administrators. Unlike the declared one, it has the
/// attributes that settings add, such as `locale`.
#[derive(Debug, Default, Deserialize)]
pub(crate) struct Rules {
    attributes: Vec<Rule>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Rule {
    name: String,
    pub(crate) read_only: bool,
    pub(crate) multivalued: bool,
}

impl Rules {
    pub(crate) fn of(&self, name: &str) -> Option<&Rule> {
        self.attributes.iter().find(|rule| rule.name == name)
    }

    pub(crate) fn let_us_write(&self, name: &str) -> bool {
        self.of(name).is_some_and(|rule| !rule.read_only)
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Document {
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

    fn asks_users_for(&self) -> impl Iterator<Item = &str> {
        let asked = self
            .attributes
            .iter()
            .filter(|field| field.is_asked_of_users());
        asked.map(ProfileAttribute::name)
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
    /// Returns the declared attributes, including the built-in ones.
    ///
    /// Needs the `view-users` role.
    pub async fn attributes(&self) -> Result<Vec<ProfileAttribute>> {
        Ok(self.fetch().await?.attributes)
    }

    /// Declares attributes, or corrects who may write them. The rest of the profile stays as it is,
    /// and nothing is written if nothing has to change.
    ///
    /// Needs the `manage-realm` role.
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
                    selector: None,
                    default_value: None,
                    rest: Map::new(),
                }),
            }
            is_changed = true;
        }
        if is_changed {
            self.0.put(&PATH).json(&profile).send().await?;
        }
        Ok(())
    }

    /// Fails if Keycloak would drop one of these attributes.
    pub(crate) async fn check_writable(&self, names: impl Iterator<Item = &String>) -> Result<()> {
        let mut names: Vec<_> = names.collect();
        if names.is_empty() {
            return Ok(());
        }
        let accepts_all = |profile: &Document| names.iter().all(|name| profile.accepts(name));
        let profile = self.cached(accepts_all).await?;
        names.retain(|name| !profile.accepts(name));
        if names.is_empty() {
            return Ok(());
        }
        let rules: Rules = self
            .0
            .get(&["users", "profile", "metadata"])
            .fetch()
            .await?;
        match names.into_iter().find(|name| !rules.let_us_write(name)) {
            Some(name) => Err(AdminError::UndeclaredAttribute(name.clone())),
            None => Ok(()),
        }
    }

    /// The fields that Keycloak would ask a new user for, before it lets them log in.
    pub(crate) async fn still_required(
        &self,
        is_given: impl Fn(&str) -> bool,
    ) -> Result<Vec<String>> {
        let profile = match self
            .cached(|profile| profile.asks_users_for().all(&is_given))
            .await
        {
            // Fine-grained permissions can allow creating users and not reading the profile.
            Err(AdminError::Forbidden { .. }) => return Ok(Vec::new()),
            profile => profile?,
        };
        let missing = owned(profile.asks_users_for().filter(|name| !is_given(name)));
        if missing.is_empty() || self.is_verified_at_login().await? {
            return Ok(missing);
        }
        Ok(Vec::new())
    }

    /// Whether the required action *Verify Profile* is on, as it is in a stock realm. Finding out
    /// takes `query-users`, `view-users` or `view-realm`; `manage-users` alone is not enough.
    async fn is_verified_at_login(&self) -> Result<bool> {
        #[derive(Deserialize)]
        struct Action {
            alias: Option<String>,
            enabled: bool,
        }
        let is_it = |action: &Action| action.alias.as_deref() == Some("VERIFY_PROFILE");
        let call = self.0.get(&["authentication", "required-actions"]);
        match call.fetch::<Vec<Action>>().await {
            Err(AdminError::Forbidden { .. }) => Ok(true),
            actions => Ok(actions?
                .iter()
                .any(|action| is_it(action) && action.enabled)),
        }
    }

    /// A realm may have no use for names. That is no reason to refuse a user who has them.
    pub(crate) fn warn_if_dropped(&self, is_given: impl Fn(&str) -> bool) {
        let Some(profile) = self.0.shared.profiles.0.get(&self.0.realm) else {
            return;
        };
        for field in ["firstName", "lastName"] {
            if is_given(field) && !profile.accepts(field) {
                tracing::warn!(field, "the user profile drops this field of a new user");
            }
        }
    }

    /// Trusts the cached profile only if `says_yes`, so that a refusal always rests on a fresh one.
    async fn cached(&self, says_yes: impl FnOnce(&Document) -> bool) -> Result<Arc<Document>> {
        let load = || {
            let admin = self.0.clone();
            async move { admin.profile().fetch().await.map(Arc::new) }
        };
        let cache = &self.0.shared.profiles.0;
        (cache.get_or_load(self.0.realm.clone(), |profile| says_yes(profile), load)).await
    }

    async fn fetch(&self) -> Result<Document> {
        self.0.get(&PATH).fetch().await
    }
}
