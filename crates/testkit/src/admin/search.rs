//! What the lists share: pages, and the search by attributes.

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::failure::{Failure, Outcome};
use crate::model::Attributes;
use crate::server::Call;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Page {
    first: Option<usize>,
    max: Option<usize>,
    brief_representation: Option<bool>,
}

impl Page {
    pub(super) fn of(&self, items: impl IntoIterator<Item = impl Serialize>) -> Json<Value> {
        self.sized(100, items)
    }

    pub(super) fn sized(
        &self,
        usual: usize,
        items: impl IntoIterator<Item = impl Serialize>,
    ) -> Json<Value> {
        let rest = items.into_iter().skip(self.first.unwrap_or(0));
        Json(
            rest.take(self.max.unwrap_or(usual))
                .map(|item| json!(item))
                .collect(),
        )
    }

    /// For a list that leaves the attributes out unless it is asked for them.
    pub(super) fn brief(&self, item: impl Serialize) -> Value {
        let mut item = json!(item);
        if let (Some(fields), None | Some(true)) = (item.as_object_mut(), self.brief_representation)
        {
            fields.remove("attributes");
        }
        item
    }
}

impl Call {
    /// A filter that the mock ignored would give too much, and say nothing.
    pub(super) fn knowing_only(&self, filters: &[&str]) -> Outcome<()> {
        let query = self.head.uri.query().unwrap_or_default();
        let is_known = |name: &str| {
            filters.contains(&name) || ["first", "max", "briefRepresentation"].contains(&name)
        };
        match form_urlencoded::parse(query.as_bytes()).find(|(name, _)| !is_known(name)) {
            Some((name, _)) => Err(Failure::unimplemented(&format!(
                "`{name}` at {}",
                self.path()
            ))),
            None => Ok(()),
        }
    }
}

/// The pairs in `name:value "other name":"other value"`.
pub(super) fn conditions(query: &str) -> Vec<(String, String)> {
    let mut words = vec![String::new()];
    let (mut is_quoted, mut characters) = (false, query.chars().peekable());
    while let Some(character) = characters.next() {
        let literal = match character {
            '\\' => characters.next_if_eq(&'"').or(Some('\\')),
            '"' => {
                is_quoted = !is_quoted;
                None
            }
            ' ' if !is_quoted => {
                words.push(String::new());
                None
            }
            other => Some(other),
        };
        words
            .last_mut()
            .into_iter()
            .for_each(|word| word.extend(literal));
    }
    let pairs = words.iter().filter_map(|word| word.split_once(':'));
    pairs
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

pub(super) fn has_value(
    attributes: &Attributes,
    name: &str,
    is_wanted: impl Fn(&str) -> bool,
) -> bool {
    attributes
        .get(name)
        .into_iter()
        .flatten()
        .any(|value| is_wanted(value))
}

/// Whether `text` is `wanted`, or if not `exact`, has it anywhere in any letter case.
pub(super) fn matches(text: &str, wanted: &str, exact: bool) -> bool {
    if exact {
        text == wanted
    } else {
        text.to_lowercase().contains(&wanted.to_lowercase())
    }
}
