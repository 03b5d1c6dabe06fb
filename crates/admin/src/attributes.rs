//! The attributes of users, groups and organizations, and Keycloak's syntax to search by one.

use std::collections::BTreeMap;

use tower_keycloak_core::internal::Excerpt;

use crate::{AdminError, RawCall, Result};

pub(crate) type Attributes = BTreeMap<String, Vec<String>>;

/// `current` with `changes` laid over it. A change with no values removes its attribute.
pub(crate) fn merged(mut current: Attributes, changes: &Attributes) -> Attributes {
    current.extend(changes.clone());
    current.retain(|_, values| !values.is_empty());
    current
}

pub(crate) fn first<'a>(attributes: &'a Attributes, name: &str) -> Option<&'a str> {
    attributes.get(name)?.first().map(String::as_str)
}

/// Whether the `q` parameter can carry this text. It has no way to escape a backslash.
pub(crate) fn is_quotable(text: &str) -> bool {
    !(text.contains(r"\\") || text.contains(r#"\""#) || text.ends_with('\\'))
}

impl RawCall {
    /// Unquoted, a space in the value would start a further condition.
    pub(crate) fn with_attribute(self, name: &str, value: &str) -> Result<Self> {
        if name.trim().is_empty() || name.contains(':') || !is_quotable(name) || !is_quotable(value)
        {
            return Err(AdminError::BadRequest(format!(
                "Keycloak cannot search by the attribute {}: its syntax has no empty name, no \
                 colon in a name, and no backslash at the end or before a quote or a backslash",
                Excerpt(name)
            )));
        }
        let quoted = |text: &str| format!("\"{}\"", text.replace('"', "\\\""));
        Ok(self.query("q", format!("{}:{}", quoted(name), quoted(value))))
    }
}
