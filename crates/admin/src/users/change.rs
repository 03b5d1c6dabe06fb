//! What we tell Keycloak of users.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use secrecy::{ExposeSecret, SecretString};
use serde::{Serialize, Serializer};
use tower_keycloak_core::internal::owned;

use super::User;
use crate::time::milliseconds;

/// A user to create with [`Users::create`](crate::Users::create).
///
/// By default the user is enabled, and their e-mail address is not verified.
#[derive(Debug, Clone, Serialize)]
#[must_use]
pub struct NewUser {
    #[serde(rename = "createdTimestamp", skip_serializing_if = "Option::is_none")]
    created_at: Option<u64>,
    #[serde(flatten)]
    pub(super) fields: UserUpdate,
    #[serde(skip_serializing_if = "Option::is_none")]
    credentials: Option<[Password; 1]>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<String>,
    #[serde(skip)]
    pub(super) may_be_incomplete: bool,
}

impl NewUser {
    /// Describes a user with this user name, which Keycloak stores in lower case.
    pub fn new(username: &str) -> Self {
        Self {
            created_at: None,
            fields: UserUpdate::new().username(username).enabled(true),
            credentials: None,
            groups: Vec::new(),
            may_be_incomplete: false,
        }
    }

    /// Sets the e-mail address.
    pub fn email(self, email: &str) -> Self {
        self.with(|fields| fields.email(email))
    }

    /// Sets whether the e-mail address is verified.
    pub fn email_verified(self, verified: bool) -> Self {
        self.with(|fields| fields.email_verified(verified))
    }

    /// Sets the given name.
    pub fn first_name(self, name: &str) -> Self {
        self.with(|fields| fields.first_name(name))
    }

    /// Sets the family name.
    pub fn last_name(self, name: &str) -> Self {
        self.with(|fields| fields.last_name(name))
    }

    /// Sets whether the user may log in.
    pub fn enabled(self, enabled: bool) -> Self {
        self.with(|fields| fields.enabled(enabled))
    }

    /// Sets an attribute's values. The realm's [user profile](crate::Profile) must allow the
    /// attribute.
    pub fn attribute(self, name: &str, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.with(|fields| fields.attribute(name, values))
    }

    /// Sets the time that Keycloak shows as the user's creation, to the millisecond.
    pub fn created_at(mut self, time: SystemTime) -> Self {
        self.created_at = Some(milliseconds(time));
        self
    }

    /// Adds the user to the group at this path, such as `/staff/eu`.
    ///
    /// With fine-grained admin permissions, an account that manages only a group's members can
    /// create users only this way.
    pub fn group(mut self, path: &str) -> Self {
        self.groups.push(path.into());
        self
    }

    /// Sets the password.
    pub fn password(mut self, password: &str) -> Self {
        self.credentials = Some([Password::new(password, false)]);
        self
    }

    /// Sets a password that the user must change at their first login, which has to be in a
    /// browser.
    pub fn temporary_password(mut self, password: &str) -> Self {
        self.credentials = Some([Password::new(password, true)]);
        self
    }

    /// Allows creating the user without a field that the user profile requires. They then cannot
    /// log in until they have filled it in, in a browser.
    pub fn allow_incomplete(mut self) -> Self {
        self.may_be_incomplete = true;
        self
    }

    fn with(mut self, change: impl FnOnce(UserUpdate) -> UserUpdate) -> Self {
        self.fields = change(self.fields);
        self
    }
}

/// The changes for [`Users::update`](crate::Users::update) to make. Whatever you do not set stays
/// as it is, and an empty string clears a field.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[must_use]
pub struct UserUpdate {
    #[serde(skip_serializing_if = "Option::is_none")]
    username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) email: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    email_verified: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    first_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    enabled: Option<bool>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) attributes: BTreeMap<String, Vec<String>>,
}

impl UserUpdate {
    /// Creates an update that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the user name. The realm needs *Edit username* on in its login settings.
    pub fn username(mut self, name: &str) -> Self {
        self.username = Some(name.trim().into());
        self
    }

    /// Sets the e-mail address. A changed address becomes unverified, unless this update also sets
    /// [`email_verified`](Self::email_verified).
    pub fn email(mut self, email: &str) -> Self {
        self.email = Some(email.trim().to_lowercase());
        self
    }

    /// Sets whether the e-mail address is verified.
    pub fn email_verified(mut self, verified: bool) -> Self {
        self.email_verified = Some(verified);
        self
    }

    /// Sets the given name.
    pub fn first_name(mut self, name: &str) -> Self {
        self.first_name = Some(name.into());
        self
    }

    /// Sets the family name.
    pub fn last_name(mut self, name: &str) -> Self {
        self.last_name = Some(name.into());
        self
    }

    /// Sets whether the user may log in.
    pub fn enabled(mut self, enabled: bool) -> Self {
        self.enabled = Some(enabled);
        self
    }

    /// Sets an attribute's values. An empty list removes the attribute.
    pub fn attribute(
        mut self,
        name: &str,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let values = owned(values);
        // The user profile calls these attributes too, but Keycloak lets the fields override them.
        let set = match name {
            "username" => Self::username,
            "email" => Self::email,
            "firstName" => Self::first_name,
            "lastName" => Self::last_name,
            _ => {
                self.attributes.insert(name.into(), values);
                return self;
            }
        };
        set(self, values.first().map_or("", String::as_str))
    }

    /// Whether the body to send depends on how the user is now.
    pub(super) fn depends_on_the_user(&self) -> bool {
        self.username.is_some() || self.email.is_some() || !self.attributes.is_empty()
    }

    /// Whether it asks for a user name that is neither the current one nor the e-mail address.
    pub(super) fn renames(&self, user: &User) -> bool {
        let email = self.email.as_ref().or(user.email.as_ref());
        let name = self.username.as_deref().map(str::to_lowercase);
        name.is_some_and(|name| name != user.username.to_lowercase() && Some(&name) != email)
    }

    /// Whether it gives a value to the field that the user profile calls `name`.
    pub(super) fn fills(&self, name: &str) -> bool {
        let value = match name {
            "username" => return true,
            "email" => self.email.as_ref(),
            "firstName" => self.first_name.as_ref(),
            "lastName" => self.last_name.as_ref(),
            attribute => self
                .attributes
                .get(attribute)
                .and_then(|values| values.first()),
        };
        value.is_some_and(|text| !text.trim().is_empty())
    }

    /// The body that has this effect on `current`, given two habits of Keycloak's: a changed
    /// address stays verified, and a body with `attributes` erases every field that it leaves out.
    pub(super) fn completed_from(mut self, current: User) -> Self {
        // A directory's user who is not imported has an id like this, and refuses any such flag.
        let has_flag = current.email_verified || !current.id.starts_with("f:");
        if self.email.is_some() && self.email != current.email && has_flag {
            self.email_verified.get_or_insert(false);
        }
        if !self.attributes.is_empty() {
            // Where user names can be edited, Keycloak refuses such a body without one.
            self.username = self.username.or(Some(current.username));
            self.email = self.email.or(current.email);
            self.first_name = self.first_name.or(current.first_name);
            self.last_name = self.last_name.or(current.last_name);
            self.attributes = current
                .attributes
                .into_iter()
                .chain(self.attributes)
                .collect();
        }
        self
    }
}

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "type", rename = "password")]
pub(super) struct Password {
    #[serde(serialize_with = "expose")]
    value: SecretString,
    temporary: bool,
}

impl Password {
    pub(super) fn new(value: &str, temporary: bool) -> Self {
        Self {
            value: value.into(),
            temporary,
        }
    }
}

pub(crate) fn expose<S: Serializer>(
    secret: &SecretString,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(secret.expose_secret())
}

/// An e-mail with a link that asks a user to do something, such as choose a new password. Send it
/// with [`Users::send_action_email`](crate::Users::send_action_email).
#[doc(alias = "execute-actions-email", alias = "forgot password")]
#[derive(Debug, Clone)]
#[must_use]
pub struct ActionEmail {
    pub(super) actions: Vec<String>,
    pub(super) lifespan: Option<Duration>,
    pub(super) client_and_redirect: Option<(String, String)>,
}

impl ActionEmail {
    /// Creates an e-mail that asks for these required actions, by Keycloak's names for them, such
    /// as `CONFIGURE_TOTP`.
    pub fn new(actions: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self {
            actions: owned(actions),
            lifespan: None,
            client_and_redirect: None,
        }
    }

    /// Creates an e-mail that asks the user to confirm their e-mail address.
    pub fn verify_email() -> Self {
        Self::new(["VERIFY_EMAIL"])
    }

    /// Creates an e-mail that asks the user to choose a new password.
    pub fn update_password() -> Self {
        Self::new(["UPDATE_PASSWORD"])
    }

    /// Sets how long the link works. The default is the realm's setting, which is 12 hours unless
    /// it was changed.
    pub fn lifespan(mut self, lifespan: Duration) -> Self {
        self.lifespan = Some(lifespan);
        self
    }

    /// Sets where the user goes afterwards. `uri` must be a valid redirect URI of that client.
    pub fn redirect(mut self, client_id: &str, uri: &str) -> Self {
        self.client_and_redirect = Some((client_id.into(), uri.into()));
        self
    }
}
