use std::borrow::Cow;

use tower_keycloak_admin::{User, UserUpdate};

/// Keycloak's limit for names and e-mail addresses.
pub(crate) const MAX_NAME_CHARS: usize = 255;
/// Keycloak's stock profile refuses these in a name, and a user with no name cannot log in.
const REFUSED_IN_NAMES: &str = "<>&\"$%!#?§;*~/\\|^=[]{}()";
const NO_NAME: &str = "-";

/// The direction in which a field's changes are synced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    /// Changes go both ways. If both sides changed since the last sync, the application's value
    /// wins.
    Both,
    /// The application's value overwrites Keycloak's.
    ToKeycloak,
    /// Keycloak's value overwrites the application's.
    FromKeycloak,
}

/// The kind of caller who changes a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Writer {
    /// The user whose account it is.
    User,
    /// An administrator, or the application. They may also write what users may.
    Admin,
}

/// One entry of a [`FieldMap`]: a profile field that is synced with Keycloak.
#[derive(Debug, Clone)]
#[must_use]
pub struct Field {
    pub(crate) name: String,
    pub(crate) direction: Direction,
    pub(crate) writer: Writer,
}

impl Field {
    /// Creates a field that is synced both ways, and that the user may write. `name` is `email`,
    /// `first_name`, `last_name`, or the name of a Keycloak attribute.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            direction: Direction::Both,
            writer: Writer::User,
        }
    }

    /// Sets the direction in which the field is synced.
    pub fn direction(mut self, direction: Direction) -> Self {
        self.direction = direction;
        self
    }

    /// Lets only administrators write the field, both through this library and, once it is
    /// [declared](crate::Accounts::declare_attributes), in Keycloak.
    pub fn admins_only(mut self) -> Self {
        self.writer = Writer::Admin;
        self
    }

    pub(crate) fn is_attribute(&self) -> bool {
        !matches!(self.name.as_str(), "email" | "first_name" | "last_name")
    }

    /// Returns the field's name in the realm's user profile.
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

/// Returns a user name for someone whose e-mail address cannot serve as one.
pub(crate) fn generated_username() -> String {
    format!("user-{}", uuid::Uuid::new_v4().simple())
}

/// Returns the form of a value that Keycloak accepts. The account keeps the original.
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

/// The profile fields that are synced with Keycloak. Whether an e-mail address is verified always
/// comes from Keycloak.
///
/// The default syncs `email`, `first_name`, `last_name`, `phone_number`, `country`, `city`,
/// `address`, `zip_code` and `role` both ways, and sends `avatar` to Keycloak. Only administrators
/// may write `role`. Requires the `accounts` feature.
///
/// ```
/// use tower_keycloak::accounts::{Field, FieldMap};
///
/// let fields = FieldMap::basic().with(Field::new("plan").admins_only());
/// assert!(fields.names().eq(["email", "first_name", "last_name", "plan"]));
/// ```
#[doc(alias = "attributes", alias = "mapping")]
#[derive(Debug, Clone)]
#[must_use]
pub struct FieldMap(Vec<Field>);

impl FieldMap {
    /// Returns a map with `email`, `first_name` and `last_name`, and no attributes.
    pub fn basic() -> Self {
        Self(["email", "first_name", "last_name"].map(Field::new).into())
    }

    /// Adds a field, or replaces the field with the same name.
    pub fn with(mut self, field: Field) -> Self {
        self.0.retain(|known| known.name != field.name);
        self.0.push(field);
        self
    }

    /// Returns the names of the fields.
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
