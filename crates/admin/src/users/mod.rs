mod change;
mod model;

use http::Method;

pub(crate) use change::expose;
pub use change::{ActionEmail, NewUser, UserUpdate};
pub use model::{StoredCredential, User, UserSession};

use self::change::Password;
use crate::rights::Right::{ManageUsers, ViewUsers};
use crate::{AdminClient, AdminError, FieldError, Group, Listing, Result};

/// From [`AdminClient::users`]. Reading needs `view-users`, and changing `manage-users`.
#[derive(Debug, Clone, Copy)]
pub struct Users<'a>(pub(crate) &'a AdminClient);

impl Users<'_> {
    /// Creates a user, and gives their id.
    ///
    /// A user who lacks a field that the user profile requires could not log in, so that is an
    /// [`AdminError::InvalidFields`] unless [allowed](NewUser::allow_incomplete).
    pub async fn create(&self, user: &NewUser) -> Result<String> {
        let profile = self
            .0
            .profile()
            .accepting(user.fields.attributes.keys())
            .await?;
        let missing = profile
            .required_of_users()
            .filter(|name| !user.fields.fills(name));
        let missing: Vec<_> = missing
            .map(|name| FieldError {
                field: name.into(),
                code: "error-user-attribute-required".into(),
            })
            .collect();
        if !missing.is_empty() && !user.may_be_incomplete {
            return Err(AdminError::InvalidFields(missing));
        }
        self.0
            .post(&["users"], ManageUsers)
            .json(user)
            .create()
            .await
    }

    /// The user with this id.
    pub async fn get(&self, id: &str) -> Result<User> {
        self.0.get(&path_of(id)?, ViewUsers).fetch().await
    }

    /// The user with exactly this address, in any letter case.
    pub async fn find_by_email(&self, email: &str) -> Result<Option<User>> {
        self.find("email", email, |user| user.email.as_deref())
            .await
    }

    /// The user with exactly this name, in any letter case.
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
        let call = self
            .0
            .get(&["users"], ViewUsers)
            .query(field, &value)
            .query("exact", true);
        let mut users = Listing::of(call).into_vec().await?;
        users.retain(|user| of(user).is_some_and(|own| own.to_lowercase() == value));
        if users.len() > 1 {
            return Err(AdminError::Conflict(format!(
                "{} users have this {field}",
                users.len()
            )));
        }
        Ok(users.pop())
    }

    /// Every user but the service accounts, by user name.
    pub fn list(&self) -> Listing<User> {
        Listing::of(self.0.get(&["users"], ViewUsers))
    }

    /// The users whose user name, address or name starts with `text`. `*text*` looks anywhere.
    pub fn search(&self, text: &str) -> Listing<User> {
        Listing::of(self.0.get(&["users"], ViewUsers).query("search", text))
    }

    /// Changes what `update` names, and nothing else.
    ///
    /// Keycloak takes attributes only all together, so two updates of one user's attributes at the
    /// same moment can undo each other.
    pub async fn update(&self, id: &str, update: &UserUpdate) -> Result<()> {
        let mut update = update.clone();
        if !update.attributes.is_empty() {
            let profile = self.0.profile().accepting(update.attributes.keys()).await?;
            let mut current = self.get(id).await?;
            // Two writes at one moment leave a value there twice, which Keycloak would refuse.
            for (name, values) in &mut current.attributes {
                if profile.takes_one_value(name) {
                    values.dedup();
                }
            }
            update = update.completed_from(current);
        } else if update.email.is_some() {
            update = update.completed_from(self.get(id).await?);
        }
        self.0
            .put(&path_of(id)?, ManageUsers)
            .json(&update)
            .send()
            .await
    }

    /// Lets the user log in.
    pub async fn enable(&self, id: &str) -> Result<()> {
        self.update(id, &UserUpdate::new().enabled(true)).await
    }

    /// Keeps the user from logging in and from refreshing tokens.
    pub async fn disable(&self, id: &str) -> Result<()> {
        self.update(id, &UserUpdate::new().enabled(false)).await
    }

    /// Deletes the user.
    pub async fn delete(&self, id: &str) -> Result<()> {
        self.0.delete(&path_of(id)?, ManageUsers).send().await
    }

    /// Replaces the password. The user's sessions go on; [`logout`](Self::logout) ends them.
    pub async fn set_password(&self, id: &str, password: &str) -> Result<()> {
        self.reset_password(id, Password::new(password, false))
            .await
    }

    /// Sets a password that the user must change at the next login, which takes a browser.
    pub async fn set_temporary_password(&self, id: &str, password: &str) -> Result<()> {
        self.reset_password(id, Password::new(password, true)).await
    }

    /// Not repeatable: a password history would refuse the second attempt.
    async fn reset_password(&self, id: &str, password: Password) -> Result<()> {
        let call = self.0.raw(Method::PUT, &["users", id, "reset-password"]);
        call.needs(ManageUsers).json(&password).send().await
    }

    /// The user's ways to log in; none for a user with no password.
    pub async fn credentials(&self, id: &str) -> Result<Vec<StoredCredential>> {
        self.0
            .get(&["users", id, "credentials"], ViewUsers)
            .fetch()
            .await
    }

    /// Has Keycloak send the e-mail. The realm needs an SMTP server.
    pub async fn send_action_email(&self, id: &str, email: &ActionEmail) -> Result<()> {
        let mut call = self
            .0
            .raw(Method::PUT, &["users", id, "execute-actions-email"])
            .needs(ManageUsers);
        if let Some(lifespan) = email.lifespan {
            call = call.query("lifespan", lifespan.as_secs());
        }
        if let Some((client_id, uri)) = &email.client_and_redirect {
            call = call
                .query("client_id", client_id)
                .query("redirect_uri", uri);
        }
        call.json(&email.actions)
            .send()
            .await
            .map_err(|error| match error {
                AdminError::Unavailable(words) if words.contains("Failed to send") => {
                    AdminError::Misconfigured(format!("{words}; check Realm settings > Email"))
                }
                other => other,
            })
    }

    /// The groups that the user is directly in.
    pub fn groups(&self, id: &str) -> Listing<Group> {
        Listing::of(self.0.get(&["users", id, "groups"], ViewUsers))
    }

    /// The user's sessions.
    pub async fn sessions(&self, id: &str) -> Result<Vec<UserSession>> {
        self.0
            .get(&["users", id, "sessions"], ViewUsers)
            .fetch()
            .await
    }

    /// Ends one session.
    pub async fn end_session(&self, session_id: &str) -> Result<()> {
        self.0
            .delete(&["sessions", session_id], ManageUsers)
            .send()
            .await
    }

    /// Ends all of the user's sessions.
    pub async fn logout(&self, id: &str) -> Result<()> {
        self.0
            .post(&["users", id, "logout"], ManageUsers)
            .repeatable()
            .send()
            .await
    }
}

/// Two other resources share the users' path. A `PUT` to one would replace the realm's profile.
fn path_of(id: &str) -> Result<[&str; 2]> {
    match id {
        "count" | "profile" => Err(AdminError::NotFound("User not found".into())),
        _ => Ok(["users", id]),
    }
}
