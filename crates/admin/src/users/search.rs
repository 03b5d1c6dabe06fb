//! Finds users.

use std::time::SystemTime;

use tower_keycloak_core::internal::Excerpt;

use super::{User, Users};
use crate::attributes::is_quotable;
use crate::time::milliseconds;
use crate::visibility::Hidden;
use crate::{AdminError, Listing, RawCall, Result};

/// Keycloak reads these names in a search as fields of its own.
const FIELDS: [&str; 6] = [
    "username",
    "email",
    "firstName",
    "lastName",
    "enabled",
    "emailVerified",
];

impl Users<'_> {
    /// Lists all users except service accounts, each once. Keycloak's own users come first, ordered
    /// by user name, and then the users of a directory (LDAP) that it has not imported.
    ///
    /// Needs the `view-users` role.
    pub fn list(&self) -> Listing<User> {
        Listing::of(self.searching())
    }

    /// Lists the users whose user name, e-mail address, first name or last name starts with `text`.
    /// Write `*text*` to match anywhere.
    ///
    /// Needs the `view-users` role.
    pub fn search(&self, text: &str) -> Listing<User> {
        Listing::of(self.searching().query("search", text))
    }

    /// Lists the users who have exactly this value of an attribute, in this letter case. Only an
    /// attribute that the user profile shows to administrators can match.
    ///
    /// Needs the `view-users` role.
    pub fn with_attribute(&self, name: &str, value: &str) -> Listing<User> {
        if FIELDS.contains(&name) {
            return Listing::failed(AdminError::BadRequest(format!(
                "{} is a field of every user, and not an attribute",
                Excerpt(name)
            )));
        }
        if value.is_empty() {
            return Listing::empty();
        }
        // What the syntax cannot carry is found by a part of it.
        let part = match value.split('\\').max_by_key(|part| part.len()) {
            Some(longest) if !is_quotable(value) => longest,
            _ => value,
        };
        let call = self.searching().query("exact", part == value);
        let found = call.with_attribute(name, part);
        let (name, value) = (name.to_owned(), value.to_owned());
        let has_it = move |user: &User| {
            (user.attributes.get(&name)).is_some_and(|values| values.contains(&value))
        };
        found
            .map_or_else(Listing::failed, Listing::of)
            .keeping(has_it)
    }

    /// Lists the users who were created at this time or later.
    ///
    /// Keycloak 26.4 cannot search by creation time, so there this reads every user. A directory's
    /// user who has not been imported always appears to be new.
    ///
    /// Needs the `view-users` role.
    pub fn created_since(&self, time: SystemTime) -> Listing<User> {
        let since = milliseconds(time);
        // With no `search`, the service accounts would come too.
        let call = self.searching().query("search", "*");
        Listing::of(call.query("createdAfter", since)).keeping(move |user: &User| {
            (user.created_at).is_some_and(|created| milliseconds(created) >= since)
        })
    }

    /// Returns the number of users, without service accounts. A directory's users count from when
    /// they are imported until Keycloak notices that they have left.
    ///
    /// Needs the `view-users` role.
    pub async fn count(&self) -> Result<u64> {
        let call = self.0.get(&["users", "count"]);
        call.hiding(Hidden::Users).count().await
    }

    /// Returns the user with exactly this e-mail address, in any letter case. It fails with
    /// [`AdminError::Conflict`] if several users have it.
    ///
    /// Needs the `view-users` role.
    pub async fn find_by_email(&self, email: &str) -> Result<Option<User>> {
        self.find("email", email, |user| user.email.as_deref())
            .await
    }

    /// Returns the user with exactly this user name, in any letter case.
    ///
    /// Needs the `view-users` role.
    pub async fn find_by_username(&self, username: &str) -> Result<Option<User>> {
        self.find("username", username, |user| Some(&user.username))
            .await
    }

    async fn find(
        &self,
        field: &str,
        value: &str,
        of: fn(&User) -> Option<&str>,
    ) -> Result<Option<User>> {
        let value = value.trim().to_lowercase();
        // To Keycloak, an empty value matches everyone.
        if value.is_empty() {
            return Ok(None);
        }
        let call = self.searching().query(field, &value).query("exact", true);
        let mut users = Listing::of_full_pages(call).into_vec().await?;
        users.retain(|user| of(user).is_some_and(|own| own.to_lowercase() == value));
        only_one(users, field)
    }

    /// Returns the user who is linked to an account at an identity provider, given the provider's
    /// alias and the account's id there.
    ///
    /// Needs the `view-users` role.
    pub async fn find_by_identity(&self, provider: &str, user_id: &str) -> Result<Option<User>> {
        if provider.is_empty() || user_id.is_empty() {
            return Ok(None);
        }
        let call = self.searching().query("idpAlias", provider);
        let mut candidates = Listing::<User>::of_full_pages(call.query("idpUserId", user_id));
        let mut linked = Vec::new();
        // A user storage provider that does not know these parameters may answer with anyone.
        while let Some(user) = candidates.try_next().await? {
            let links = self.federated_identities(&user.id).await?;
            if (links.iter()).any(|link| link.provider == provider && link.user_id == user_id) {
                linked.push(user);
            }
        }
        only_one(linked, "identity")
    }

    fn searching(&self) -> RawCall {
        self.0.get(&["users"]).hiding(Hidden::Users)
    }
}

fn only_one(mut users: Vec<User>, what: &str) -> Result<Option<User>> {
    if users.len() > 1 {
        let count = users.len();
        return Err(AdminError::Conflict(format!(
            "{count} users have this {what}"
        )));
    }
    Ok(users.pop())
}
