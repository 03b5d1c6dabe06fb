//! The user profile: which fields a user may have, and what they may hold.

use serde_json::{Value, json};

use super::User;
use super::realm::Settings;
use crate::failure::{Failure, Outcome};

pub(crate) struct Profile(pub(crate) Value);

impl Default for Profile {
    fn default() -> Self {
        let permissions = json!({"view": ["admin", "user"], "edit": ["admin", "user"]});
        let required = |name| json!({"name": name, "permissions": permissions, "required": {"roles": ["user"]}});
        let username = json!({"name": "username", "permissions": permissions});
        Self(
            json!({"attributes": [username, required("email"), required("firstName"), required("lastName")]}),
        )
    }
}

impl Profile {
    /// Refuses what the stock validators refuse, and silently drops undeclared attributes.
    pub(crate) fn apply(&self, user: &mut User, settings: &Settings) -> Outcome<()> {
        user.username = user.username.to_lowercase();
        user.email = user.email.as_deref().map(str::to_lowercase);
        for field in [&mut user.email, &mut user.first_name, &mut user.last_name] {
            field.take_if(|text| text.is_empty());
        }
        user.attributes.retain(|name, values| {
            self.admins_may_edit(name, settings) && values.iter().any(|value| !value.is_empty())
        });
        for attribute in self.attributes() {
            if let (Some(name), Some(value)) = (
                attribute["name"].as_str(),
                attribute["defaultValue"].as_str(),
            ) && user.values_of(name).is_empty()
            {
                user.attributes.insert(name.into(), vec![value.into()]);
            }
        }

        let bad_name = |name: &Option<String>| {
            name.as_ref()
                .is_some_and(|name| name.contains(|c| "<>&\"$%!#?§;*~/\\|^=[]{}()".contains(c)))
        };
        let checks = [
            (
                user.username.chars().count() < 3,
                "username",
                "error-invalid-length",
            ),
            (
                user.username
                    .contains(|c| "<>&\"'$%!#?§,;:*~/\\|^=[]{}()` ".contains(c)),
                "username",
                "error-username-invalid-character",
            ),
            (
                user.email
                    .as_ref()
                    .is_some_and(|email| !User::is_email(email)),
                "email",
                "error-invalid-email",
            ),
            (
                bad_name(&user.first_name),
                "firstName",
                "error-person-name-invalid-character",
            ),
            (
                bad_name(&user.last_name),
                "lastName",
                "error-person-name-invalid-character",
            ),
        ];
        let failed = checks.into_iter().filter(|(fails, ..)| *fails);
        let mut errors: Vec<_> = failed
            .map(|(_, field, code)| json!({"field": field, "errorMessage": code}))
            .collect();
        match errors.len() {
            0 => Ok(()),
            1 => Err(Failure(400, errors.remove(0))),
            _ => Err(Failure(400, json!({"errors": errors}))),
        }
    }

    /// Whether the user has each field that a login would ask them for.
    pub(crate) fn is_filled_in(&self, user: &User) -> bool {
        let is_none = |list: &Value| list.as_array().is_none_or(Vec::is_empty);
        let is_asked = |attribute: &&Value| {
            let required = &attribute["required"];
            required.is_object()
                && (is_none(&required["roles"]) || lists(&required["roles"], "user"))
                && is_none(&required["scopes"])
                && is_none(&attribute["selector"]["scopes"])
                && lists(&attribute["permissions"]["edit"], "user")
                && attribute["defaultValue"].is_null()
        };
        let mut names = self
            .attributes()
            .filter(is_asked)
            .filter_map(|asked| asked["name"].as_str());
        names.all(|name| !user.values_of(name).is_empty())
    }

    /// The profile as it applies to administrators.
    pub(crate) fn metadata(&self, settings: &Settings) -> Value {
        let locale = json!({"name": "locale"});
        let all = self
            .attributes()
            .chain(settings.internationalization_enabled.then_some(&locale));
        let shown = all.map(|attribute| {
            let name = attribute["name"].as_str().unwrap_or_default();
            json!({
                "name": name, "multivalued": attribute["multivalued"] == true,
                "readOnly": name == "username" || !self.admins_may_edit(name, settings),
            })
        });
        json!({"attributes": shown.collect::<Vec<_>>()})
    }

    fn attributes(&self) -> impl Iterator<Item = &Value> {
        self.0["attributes"].as_array().into_iter().flatten()
    }

    fn admins_may_edit(&self, name: &str, settings: &Settings) -> bool {
        match self
            .attributes()
            .find(|attribute| attribute["name"] == name)
        {
            Some(declared) => lists(&declared["permissions"]["edit"], "admin"),
            None if name == "locale" => settings.internationalization_enabled,
            None => matches!(
                self.0["unmanagedAttributePolicy"].as_str(),
                Some("ENABLED" | "ADMIN_EDIT")
            ),
        }
    }
}

fn lists(list: &Value, item: &str) -> bool {
    list.as_array()
        .is_some_and(|list| list.iter().any(|own| own == item))
}
