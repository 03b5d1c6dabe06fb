mod access;
mod change;
mod model;
mod search;

use http::Method;
use serde::Deserialize;

pub(crate) use change::expose;
pub use change::{ActionEmail, NewUser, UserUpdate};
pub use model::{Consent, FederatedIdentity, Lockout, StoredCredential, User, UserSession};

use crate::attributes::{self, Attributes};
use crate::error::without_smtp;
use crate::profile::Rules;
use crate::{AdminClient, AdminError, FieldError, Group, Listing, Result};

/// The calls for users, from [`AdminClient::users`].
///
/// They identify a user by id, which is the `sub` claim of the user's tokens.
#[derive(Debug, Clone, Copy)]
pub struct Users<'a>(pub(crate) &'a AdminClient);

/// A user, with the profile's rules as they apply to them.
#[derive(Deserialize)]
struct UserWithRules {
    #[serde(flatten)]
    user: User,
    #[serde(default, rename = "userProfileMetadata")]
    rules: Rules,
}

impl Users<'_> {
    /// Creates a user, and returns their id. If the realm has *Email as username* on, Keycloak names
    /// the user by their e-mail address, whatever user name you give.
    ///
    /// Needs the `manage-users` role.
    ///
    /// # Errors
    ///
    /// - [`AdminError::Conflict`] if the user name or the e-mail address is taken.
    /// - [`AdminError::InvalidFields`] if the user profile refuses a field. That includes a missing
    ///   required field, which Keycloak would ask for at each login, unless you [allow
    ///   that](NewUser::allow_incomplete).
    /// - [`AdminError::UndeclaredAttribute`] if Keycloak would drop an attribute.
    pub async fn create(&self, user: &NewUser) -> Result<String> {
        let is_given = |name: &str| user.may_be_incomplete || user.fields.fills(name);
        let profile = self.0.profile();
        profile
            .check_writable(user.fields.attributes.keys())
            .await?;
        let missing = profile.still_required(is_given).await?;
        if !missing.is_empty() {
            let required = |name| FieldError::new(name, "error-user-attribute-required");
            return Err(AdminError::InvalidFields(
                missing.into_iter().map(required).collect(),
            ));
        }
        profile.warn_if_dropped(|name| user.fields.fills(name));
        self.0.post(&["users"]).json(user).create().await
    }

    /// Returns the user with this id, or fails with [`AdminError::NotFound`].
    ///
    /// Needs the `view-users` role.
    pub async fn get(&self, id: &str) -> Result<User> {
        self.0.get(&path_of(id)?).fetch().await
    }

    /// Changes what `update` sets, and nothing else.
    ///
    /// Keycloak only accepts all of a user's attributes together, so two concurrent updates of one
    /// user's attributes can undo each other.
    ///
    /// Needs the `manage-users` role.
    pub async fn update(&self, id: &str, update: &UserUpdate) -> Result<()> {
        let mut update = update.clone();
        if update.depends_on_the_user() {
            update = self.completed(id, update).await?;
        }
        self.0.put(&path_of(id)?).json(&update).send().await
    }

    async fn completed(&self, id: &str, update: UserUpdate) -> Result<UserUpdate> {
        let call = self.0.get(&path_of(id)?).query("userProfileMetadata", true);
        let UserWithRules { mut user, rules } = call.fetch().await?;
        // With *Email as username*, Keycloak would ignore the name without a word.
        if update.renames(&user) && rules.of("username").is_some_and(|rule| rule.read_only) {
            return Err(read_only("username"));
        }
        if update.attributes.is_empty() {
            return Ok(update.completed_from(user));
        }
        // A directory's mappers add attributes to its users that the profile does not declare.
        let not_writable = (update.attributes.keys()).filter(|name| !rules.let_us_write(name));
        // Keycloak 26.7 ignores a change to one of a read-only directory without a word.
        if user.federation_link.is_some()
            && let Some(name) = not_writable.clone().find(|name| rules.of(name).is_some())
        {
            return Err(read_only(name));
        }
        self.0.profile().check_writable(not_writable).await?;
        // Two writes at one moment leave a value there twice, which Keycloak would refuse.
        for (name, values) in &mut user.attributes {
            if rules.of(name).is_some_and(|rule| !rule.multivalued) {
                values.dedup();
            }
        }
        // A name that the profile lacks is not shown with the user, and yet would be erased.
        if rules.of("firstName").and(rules.of("lastName")).is_none() {
            let call = self.0.get(&["users", id, "unmanagedAttributes"]);
            let unmanaged: Attributes = call.fetch().await?;
            let hidden = |name| attributes::first(&unmanaged, name).map(String::from);
            user.first_name = user.first_name.or_else(|| hidden("firstName"));
            user.last_name = user.last_name.or_else(|| hidden("lastName"));
        }
        Ok(update.completed_from(user))
    }

    /// Enables the user, so that they can log in.
    ///
    /// Needs the `manage-users` role.
    pub async fn enable(&self, id: &str) -> Result<()> {
        self.update(id, &UserUpdate::new().enabled(true)).await
    }

    /// Disables the user, so that they can neither log in nor refresh tokens.
    ///
    /// Needs the `manage-users` role.
    pub async fn disable(&self, id: &str) -> Result<()> {
        self.update(id, &UserUpdate::new().enabled(false)).await
    }

    /// Deletes the user.
    ///
    /// Needs the `manage-users` role.
    pub async fn delete(&self, id: &str) -> Result<()> {
        self.0.delete(&path_of(id)?).send().await
    }

    /// Asks Keycloak to send the user this e-mail. The realm needs an SMTP server.
    ///
    /// Needs the `manage-users` role.
    pub async fn send_action_email(&self, id: &str, email: &ActionEmail) -> Result<()> {
        let path = ["users", id, "execute-actions-email"];
        let mut call = self.0.raw(Method::PUT, &path);
        if let Some(lifespan) = email.lifespan {
            call = call.query("lifespan", lifespan.as_secs());
        }
        if let Some((client_id, uri)) = &email.client_and_redirect {
            call = call
                .query("client_id", client_id)
                .query("redirect_uri", uri);
        }
        call.json(&email.actions).send().await.map_err(without_smtp)
    }

    /// Lists the groups that the user is a direct member of.
    ///
    /// Needs the `view-users` role.
    pub fn groups(&self, id: &str) -> Listing<Group> {
        Listing::of(self.0.get(&["users", id, "groups"]).in_full())
    }
}

fn read_only(field: &str) -> AdminError {
    let error = FieldError::new(field.into(), "error-user-attribute-read-only");
    AdminError::InvalidFields(vec![error])
}

/// Two other resources share the users' path. A `PUT` to one would replace the realm's profile.
fn path_of(id: &str) -> Result<[&str; 2]> {
    match id {
        "count" | "profile" => Err(AdminError::NotFound("User not found".into())),
        _ => Ok(["users", id]),
    }
}
