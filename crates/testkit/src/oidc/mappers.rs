//! The protocol mappers that the mock knows.

use serde_json::{Map, Value, json};

use crate::model::{Mapper, ORGANIZATION_MAPPER, Organization, Realm, User};

pub(super) const AUDIENCE_MAPPER: &str = "oidc-audience-mapper";

/// Where claims are going.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Access,
    Lightweight,
    Id,
    UserInfo,
    Introspection,
}

/// Whom the claims are about.
pub(super) struct Source<'a> {
    pub(super) realm: &'a Realm,
    pub(super) user: &'a User,
    pub(super) organizations: Vec<&'a Organization>,
}

impl Mapper {
    fn option(&self, name: &str) -> Option<&str> {
        let value = self.config.get(name).map(String::as_str);
        value.filter(|value| !value.is_empty())
    }

    fn switch(&self, name: &str) -> Option<bool> {
        self.option(name).map(|value| value == "true")
    }

    fn is_on(&self, name: &str) -> bool {
        self.switch(name) == Some(true)
    }

    pub(super) fn writes_to(&self, target: Target) -> bool {
        // Unlike Keycloak, the mock lets an audience mapper leave this option out.
        let in_access_token =
            (self.switch("access.token.claim")).unwrap_or(self.protocol_mapper == AUDIENCE_MAPPER);
        let in_id_token = self.is_on("id.token.claim");
        match target {
            Target::Access => in_access_token,
            Target::Lightweight => self.is_on("lightweight.claim"),
            Target::Id => in_id_token,
            Target::UserInfo => self.switch("userinfo.token.claim").unwrap_or(in_id_token),
            Target::Introspection => self
                .switch("introspection.token.claim")
                .unwrap_or(in_access_token),
        }
    }

    pub(super) fn audience(&self) -> Option<&str> {
        let named = self.option("included.client.audience");
        let named = named.or(self.option("included.custom.audience"));
        named.filter(|_| self.protocol_mapper == AUDIENCE_MAPPER)
    }

    /// Adds its claim, and says whether the mock knows its kind.
    pub(super) fn write(&self, source: &Source<'_>, claims: &mut Value) -> bool {
        let mut name = self.option("claim.name");
        let value = match self.protocol_mapper.as_str() {
            AUDIENCE_MAPPER => None,
            "oidc-hardcoded-claim-mapper" => {
                self.option("claim.value").and_then(|text| self.typed(text))
            }
            "oidc-usermodel-attribute-mapper" | "oidc-usermodel-property-mapper" => {
                self.attribute(source)
            }
            "oidc-group-membership-mapper" => self.groups(source),
            ORGANIZATION_MAPPER => {
                name = name.or(Some("organization"));
                self.organizations(source)
            }
            _ => return false,
        };
        if let (Some(name), Some(value)) = (name, value) {
            set(claims, name, value);
        }
        true
    }

    fn typed(&self, text: &str) -> Option<Value> {
        match self.option("jsonType.label") {
            Some("boolean") => Some(json!(text.eq_ignore_ascii_case("true"))),
            Some("int" | "long") => text.parse::<i64>().ok().map(Value::from),
            Some("JSON") => serde_json::from_str(text).ok(),
            _ => Some(json!(text)),
        }
    }

    /// The user's own values, or else those of the first group that has some.
    fn attribute(&self, Source { realm, user, .. }: &Source<'_>) -> Option<Value> {
        let name = self.option("user.attribute")?;
        let groups = realm.groups_of(user).flat_map(|group| realm.lineage(group));
        let of_groups = groups.filter_map(|group| group.attributes.get(name).cloned());
        let lists = [user.values_of(name)].into_iter().chain(of_groups);
        let mut lists = lists.filter(|values| !values.is_empty());
        let mut values = lists.next()?;
        if self.is_on("aggregate.attrs") {
            values.extend(lists.flatten());
            values.sort();
            values.dedup();
        }
        if self.is_on("multivalued") {
            return Some(values.iter().filter_map(|text| self.typed(text)).collect());
        }
        self.typed(values.first()?)
    }

    fn groups(&self, Source { realm, user, .. }: &Source<'_>) -> Option<Value> {
        let names = realm.groups_of(user).map(|group| {
            if self.is_on("full.path") {
                realm.path_of(group)
            } else {
                group.name.clone()
            }
        });
        let names: Vec<_> = names.collect();
        (!names.is_empty()).then(|| json!(names))
    }

    fn organizations(&self, Source { organizations, .. }: &Source<'_>) -> Option<Value> {
        let first = organizations.first()?;
        if self.switch("multivalued") == Some(false) {
            return Some(json!(first.alias));
        }
        let [with_id, with_attributes] =
            ["addOrganizationId", "addOrganizationAttributes"].map(|name| self.is_on(name));
        let all = organizations.iter();
        if !(with_id || with_attributes || self.option("jsonType.label") == Some("JSON")) {
            return Some(all.map(|organization| json!(organization.alias)).collect());
        }
        let details = |organization: &Organization| {
            let attributes = organization
                .attributes
                .iter()
                .flatten()
                .filter(|_| with_attributes);
            let mut details: Map<_, _> = attributes
                .map(|(name, values)| (name.clone(), json!(values)))
                .collect();
            details.extend(with_id.then(|| ("id".into(), json!(organization.id))));
            details
        };
        Some(
            all.map(|organization| (&organization.alias, details(organization)))
                .collect(),
        )
    }
}

/// In a claim's name, a dot enters an object, and `\.` is a dot.
fn set(claims: &mut Value, name: &str, value: Value) {
    let name = name.replace(r"\.", "\0");
    let place = name.split('.').fold(claims, |outer, part| {
        if !outer.is_object() {
            *outer = json!({});
        }
        &mut outer[part.replace('\0', ".")]
    });
    *place = value;
}
