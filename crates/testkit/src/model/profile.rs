//! The user profile: which fields a user may have, and what they may hold.

use serde_json::{Value, json};

use super::User;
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
    pub(crate) fn apply(&self, user: &mut User) -> Outcome<()> {
        user.username = user.username.to_lowercase();
        user.email = user.email.as_deref().map(str::to_lowercase);
        for field in [&mut user.email, &mut user.first_name, &mut user.last_name] {
            field.take_if(|text| text.is_empty());
        }
        user.attributes.retain(|name, values| {
            self.admins_may_edit(name) && values.iter().any(|value| !value.is_empty())
        });

        let bad_name = |name: &Option<String>| {
            name.as_ref()
                .is_some_and(|name| name.contains(|c| "<>&\"$%!#?§;*~/\\|^=[]{}()".contains(c)))
        };
        let bad_email = |email: &String| {
            !email
                .split_once('@')
                .is_some_and(|(name, host)| !name.is_empty() && !host.is_empty())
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
                user.email.as_ref().is_some_and(bad_email),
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

    fn admins_may_edit(&self, name: &str) -> bool {
        let mut attributes = self.0["attributes"].as_array().into_iter().flatten();
        let editors = attributes
            .find(|attribute| attribute["name"] == name)
            .and_then(|a| a["permissions"]["edit"].as_array());
        editors.is_some_and(|editors| editors.contains(&json!("admin")))
    }
}
