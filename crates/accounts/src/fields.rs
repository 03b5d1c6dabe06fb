use std::borrow::Cow;

use tower_keycloak_admin::{User, UserUpdate};

/// Keycloak's limit for names and addresses.
pub(crate) const MAX_NAME_CHARS: usize = 255;
/// Keycloak's stock profile refuses these in a name, and a user with no name cannot log in.
const REFUSED_IN_NAMES: &str = "<>&\"$%!#?§;*~/\\|^=[]{}()";
const NO_NAME: &str = "-";

/// Which way a field's changes travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    /// Either way. If both sides changed since the last sync, the application's value wins.
    Both,
    /// The application's value overwrites Keycloak's.
    ToKeycloak,
    /// Keycloak's value overwrites the application's.
    FromKeycloak,
}

/// Who writes a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Writer {
    /// The user themselves.
    User,
    /// An administrator, or the application. They may also write what users may.
    Admin,
}

/// A field that is kept in step with Keycloak.
#[derive(Debug, Clone)]
#[must_use]
pub struct Field {
    pub(crate) name: String,
    pub(crate) direction: Direction,
    pub(crate) writer: Writer,
}

impl Field {
    /// `email`, `first_name`, `last_name`, or the name of an attribute. It goes both ways, and the
    /// user may write it.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            direction: Direction::Both,
            writer: Writer::User,
        }
    }

    /// Sets which way it goes.
    pub fn direction(mut self, direction: Direction) -> Self {
        self.direction = direction;
        self
    }

    /// Keeps users from writing it, through us and through Keycloak.
    pub fn admins_only(mut self) -> Self {
        self.writer = Writer::Admin;
        self
    }

    pub(crate) fn is_attribute(&self) -> bool {
        !matches!(self.name.as_str(), "email" | "first_name" | "last_name")
    }

    /// Its name in the realm's user profile.
    pub(crate) fn keycloak_name(&self) -> &str {
        match self.name.as_str() {
            "first_name" => "firstName",
            "last_name" => "lastName",
            other => other,
        }
    }

    pub(crate) fn of<'u>(&self, user: &'u User) -> &'u str {
        let value = match self.name.as_str() {
            "email" => user.email.as_deref(),
            "first_name" => user.first_name.as_deref(),
            "last_name" => user.last_name.as_deref(),
            attribute => user.attribute(attribute),
        };
        value.unwrap_or_default()
    }

    pub(crate) fn set(&self, update: UserUpdate, value: &str) -> UserUpdate {
        match self.name.as_str() {
            "email" => update.email(value),
            "first_name" => update.first_name(value),
            "last_name" => update.last_name(value),
            attribute => update.attribute(attribute, Some(value).filter(|value| !value.is_empty())),
        }
    }
}

/// For a user whose address cannot be their user name.
pub(crate) fn generated_username() -> String {
    format!("user-{}", uuid::Uuid::new_v4().simple())
}

/// What Keycloak gets for one of our values. The account keeps the original.
pub(crate) fn for_keycloak<'v>(field: &str, value: &'v str) -> Cow<'v, str> {
    match field {
        "email" => value.to_lowercase().into(),
        "first_name" | "last_name" => {
            let kept: String = value
                .chars()
                .filter(|c| !REFUSED_IN_NAMES.contains(*c) && !c.is_control())
                .take(MAX_NAME_CHARS)
                .collect();
            Some(kept.trim())
                .filter(|name| !name.is_empty())
                .unwrap_or(NO_NAME)
                .to_owned()
                .into()
        }
        _ => value.into(),
    }
}

/// The fields that are kept in step with Keycloak. Whether an address is verified always comes
/// from Keycloak.
///
/// The default has `email`, `first_name`, `last_name`, `phone_number`, `country`, `city`,
/// `address`, `zip_code` and `role` both ways, and `avatar` to Keycloak. Only admins write `role`.
///
/// ```
/// # use tower_keycloak_accounts::*;
/// let fields = FieldMap::basic().with(Field::new("plan").admins_only());
/// assert!(fields.names().eq(["email", "first_name", "last_name", "plan"]));
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct FieldMap(Vec<Field>);

impl FieldMap {
    /// `email`, `first_name` and `last_name`, and no attributes.
    pub fn basic() -> Self {
        Self(["email", "first_name", "last_name"].map(Field::new).into())
    }

    /// Adds a field, or replaces the one of its name.
    pub fn with(mut self, field: Field) -> Self {
        self.0.retain(|known| known.name != field.name);
        self.0.push(field);
        self
    }

    /// The fields' names.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|field| field.name.as_str())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Field> + Clone {
        self.0.iter()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Field> {
        self.0.iter().find(|field| field.name == name)
    }
}

impl Default for FieldMap {
    fn default() -> Self {
        let attributes = ["phone_number", "country", "city", "address", "zip_code"].map(Field::new);
        attributes
            .into_iter()
            .fold(Self::basic(), Self::with)
            .with(Field::new("role").admins_only())
            .with(Field::new("avatar").direction(Direction::ToKeycloak))
    }
}
