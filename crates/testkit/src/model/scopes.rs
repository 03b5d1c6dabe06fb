//! Client scopes, and which of them a request gets.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Client, Mapper, Organization, Realm, User, new_id};

pub(crate) const ORGANIZATION_MAPPER: &str = "oidc-organization-membership-mapper";
pub(super) const STOCK_DEFAULTS: [&str; 6] =
    ["profile", "email", "roles", "basic", "acr", "web-origins"];
pub(super) const STOCK_OPTIONALS: [&str; 5] = [
    "organization",
    "phone",
    "address",
    "offline_access",
    "microprofile-jwt",
];

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ClientScope {
    #[serde(default = "new_id")]
    pub(crate) id: String,
    pub(crate) name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    description: Option<String>,
    #[serde(default)]
    protocol: String,
    #[serde(default)]
    attributes: BTreeMap<String, String>,
    #[serde(default)]
    pub(crate) protocol_mappers: Vec<Mapper>,
}

impl ClientScope {
    /// The claims of the stock default scopes are built in, so those have no mappers.
    pub(super) fn stock(name: &str) -> Self {
        let mapper = |name: &str, kind: &str, attribute: &str| {
            json!({"name": name, "protocol": "openid-connect", "protocolMapper": kind, "config": {
                "claim.name": name, "user.attribute": attribute, "jsonType.label": "String",
                "access.token.claim": "true", "id.token.claim": "true", "introspection.token.claim": "true",
            }})
        };
        let mappers = match name {
            "organization" => vec![mapper(name, ORGANIZATION_MAPPER, "")],
            "profile" => vec![mapper(
                "locale",
                "oidc-usermodel-attribute-mapper",
                "locale",
            )],
            "phone" => vec![mapper(
                "phone_number",
                "oidc-usermodel-attribute-mapper",
                "phoneNumber",
            )],
            _ => Vec::new(),
        };
        let is_shown = !["roles", "basic", "acr", "web-origins"].contains(&name);
        let scope = json!({
            "name": name, "protocol": "openid-connect", "protocolMappers": mappers,
            "attributes": {"include.in.token.scope": is_shown.to_string()},
        });
        Self::deserialize(scope).expect("our own scopes are valid")
    }

    pub(crate) fn is_stock_default(&self) -> bool {
        STOCK_DEFAULTS.contains(&self.name.as_str())
    }

    pub(crate) fn shows_in_tokens(&self) -> bool {
        let option = self.attributes.get("include.in.token.scope");
        option.is_none_or(|on| on == "true")
    }

    fn maps_organizations(&self) -> bool {
        let mut mappers = self.protocol_mappers.iter();
        mappers.any(|mapper| mapper.protocol_mapper == ORGANIZATION_MAPPER)
    }
}

/// A client scope, under the word that asked for it.
pub(crate) struct Granted<'r> {
    pub(crate) word: String,
    pub(crate) scope: &'r ClientScope,
    /// What follows the colon in `organization:acme` or `organization:*`.
    parameter: Option<String>,
}

impl Realm {
    pub(crate) fn client_scope(&self, name: &str) -> Option<&ClientScope> {
        self.client_scopes.iter().find(|scope| scope.name == name)
    }

    fn resolve<'r>(&'r self, client: &Client, word: &str) -> Option<Granted<'r>> {
        let assigned = |name: &str| self.client_scope(name).filter(|_| client.has_scope(name));
        let (scope, parameter) = match assigned(word) {
            Some(scope) => (scope, None),
            None => {
                let (name, parameter) = word.rsplit_once(':')?;
                let mut known = self.active_organizations();
                let exists = parameter == "*" || known.any(|found| found.alias == parameter);
                let scope = assigned(name).filter(|scope| scope.maps_organizations() && exists)?;
                (scope, Some(parameter.into()))
            }
        };
        Some(Granted {
            word: word.into(),
            scope,
            parameter,
        })
    }

    /// Whether the client may ask for all these. Of the ways to name organizations, it may use one.
    pub(crate) fn allows_scope(&self, client: &Client, requested: &str) -> bool {
        let words = requested
            .split_whitespace()
            .filter(|word| *word != "openid");
        let granted: Option<Vec<_>> = words.map(|word| self.resolve(client, word)).collect();
        granted.is_some_and(|granted| {
            let of_organizations = granted.iter().filter(|one| one.scope.maps_organizations());
            let mut ways: Vec<_> = of_organizations
                .map(|one| one.parameter.as_deref().map(|alias| alias == "*"))
                .collect();
            ways.dedup();
            !requested.is_empty() && ways.len() <= 1
        })
    }

    /// The client's default scopes, and those asked for. One that names none of the user's
    /// organizations is left out.
    pub(crate) fn granted_scopes(
        &self,
        client: &Client,
        user: &User,
        requested: &str,
    ) -> Vec<Granted<'_>> {
        let defaults = client.default_client_scopes.iter().flatten();
        let words = defaults
            .map(String::as_str)
            .chain(requested.split_whitespace());
        let mut granted: Vec<Granted<'_>> = Vec::new();
        for one in words.filter_map(|word| self.resolve(client, word)) {
            if ["offline_access", "address", "microprofile-jwt"].contains(&one.word.as_str()) {
                self.gaps.note(&format!("the scope `{}`", one.word));
                continue;
            }
            let is_users = one.parameter.as_deref().is_none_or(|alias| {
                self.organizations_of(user)
                    .any(|own| alias == "*" || own.alias == alias)
            });
            if is_users && granted.iter().all(|other| other.word != one.word) {
                granted.retain(|other| other.scope.id != one.scope.id || other.parameter.is_some());
                granted.push(one);
            }
        }
        granted
    }

    pub(crate) fn organizations_of<'r>(
        &'r self,
        user: &User,
    ) -> impl Iterator<Item = &'r Organization> {
        let all = self.active_organizations();
        all.filter(|organization| organization.member(&user.id).is_some())
    }

    /// The user's organizations that these scopes name. The bare scope means the only one.
    pub(crate) fn organizations_in(
        &self,
        granted: &[Granted<'_>],
        user: &User,
    ) -> Vec<&Organization> {
        let own: Vec<_> = self.organizations_of(user).collect();
        let is_named = |organization: &&Organization| {
            let mut asked = granted.iter().filter(|one| one.scope.maps_organizations());
            asked.any(|one| match one.parameter.as_deref() {
                None => own.len() == 1,
                Some(alias) => alias == "*" || alias == organization.alias,
            })
        };
        own.iter().copied().filter(is_named).collect()
    }
}
