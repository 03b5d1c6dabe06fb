use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::Excerpt;

use crate::{AdminClient, AdminError, Result};

pub(super) const OPENID_CONNECT: &str = "openid-connect";
const AUDIENCE: &str = "oidc-audience-mapper";
const AUDIENCE_KEYS: [&str; 2] = ["included.client.audience", "included.custom.audience"];
const IN_ACCESS_TOKEN: &str = "access.token.claim";

/// A protocol mapper, which puts a claim in tokens.
///
/// Keycloak's mappers write nowhere until they are told to. These constructors turn on the access
/// token and introspection, so that every kind of validation sees the same claims.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[must_use]
pub struct ProtocolMapper {
    /// Keycloak's id. It is empty until the mapper is stored.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// Unique within its client or client scope.
    pub name: String,
    /// Keycloak's name for its kind, such as `oidc-audience-mapper`.
    #[serde(rename = "protocolMapper")]
    pub kind: String,
    /// Its options, such as `claim.name`.
    pub config: BTreeMap<String, String>,
    protocol: String,
}

impl ProtocolMapper {
    /// A mapper of any kind.
    pub fn new(name: &str, kind: &str) -> Self {
        let mapper = Self {
            name: name.into(),
            kind: kind.into(),
            protocol: OPENID_CONNECT.into(),
            ..Self::default()
        };
        mapper
            .option(IN_ACCESS_TOKEN, "true")
            .option("introspection.token.claim", "true")
    }

    /// Adds to `aud`. Its name is `audience-` and the audience.
    pub fn audience(audience: &str) -> Self {
        // As a custom audience, since a client audience is dropped while no such client exists.
        Self::new(&format!("audience-{audience}"), AUDIENCE).option(AUDIENCE_KEYS[1], audience)
    }

    /// Puts the full paths of the user's groups in `groups`, which is also its name.
    pub fn groups() -> Self {
        Self::of_claim("groups", "oidc-group-membership-mapper").option("full.path", "true")
    }

    /// Puts the first value of a user's attribute in a claim, or with the option `multivalued`, all
    /// of them. Its name is the claim's.
    pub fn user_attribute(attribute: &str, claim: &str) -> Self {
        Self::of_claim(claim, "oidc-usermodel-attribute-mapper").option("user.attribute", attribute)
    }

    /// Puts the same text in a claim of every token. Its name is the claim's.
    pub fn hardcoded_claim(claim: &str, value: &str) -> Self {
        Self::of_claim(claim, "oidc-hardcoded-claim-mapper").option("claim.value", value)
    }

    fn of_claim(claim: &str, kind: &str) -> Self {
        Self::new(claim, kind).option("claim.name", claim)
    }

    /// Sets an option, by Keycloak's name for it, such as `id.token.claim`.
    pub fn option(mut self, name: &str, value: &str) -> Self {
        self.config.insert(name.into(), value.into());
        self
    }

    /// What it adds to an access token's `aud`.
    pub(super) fn mapped_audience(&self) -> Option<&str> {
        let value = |key: &str| self.config.get(key).map(String::as_str);
        let applies = self.kind == AUDIENCE && value(IN_ACCESS_TOKEN) == Some("true");
        let mut names = AUDIENCE_KEYS.into_iter().filter_map(value);
        names.find(|name| applies && !name.is_empty())
    }
}

/// From [`Clients::mappers`](crate::Clients::mappers) or
/// [`ClientScopes::mappers`](crate::ClientScopes::mappers). Reading needs `view-clients`, and
/// changing `manage-clients`. Every method takes a mapper's name.
///
/// ```
/// # use tower_keycloak_admin::*;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let admin = AdminClient::new(&realm.config())?;
/// admin.clients().mappers("api").add(&ProtocolMapper::groups()).await?;
///
/// let stock = admin.client_scopes().mappers("organization");
/// stock.configure("organization", [("addOrganizationId", "true")]).await?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy)]
pub struct ProtocolMappers<'a> {
    pub(super) admin: &'a AdminClient,
    pub(super) owner: Owner<'a>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Owner<'a> {
    Client(&'a str),
    Scope(&'a str),
}

/// The address of one owner's mappers.
struct Place {
    owners: &'static str,
    id: String,
}

impl Place {
    fn path<'a>(&'a self, mapper_id: Option<&'a str>) -> Vec<&'a str> {
        let all = [self.owners, &self.id, "protocol-mappers", "models"];
        all.into_iter().chain(mapper_id).collect()
    }
}

impl ProtocolMappers<'_> {
    /// Every mapper.
    pub async fn list(&self) -> Result<Vec<ProtocolMapper>> {
        Ok(self.load().await?.1)
    }

    /// Adds a mapper. If its name is taken, that is an [`AdminError::Conflict`].
    pub async fn add(&self, mapper: &ProtocolMapper) -> Result<()> {
        let (place, _) = self.load().await?;
        // One that was read from another owner still has its id, which must be unique.
        let mapper = ProtocolMapper {
            id: String::new(),
            ..mapper.clone()
        };
        let call = self.admin.post(&place.path(None));
        call.json(&mapper).send().await
    }

    /// Sets these options of a mapper, and leaves the others.
    pub async fn configure(
        &self,
        name: &str,
        options: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<()> {
        let options: Vec<(String, String)> = options
            .into_iter()
            .map(|(name, value)| (name.as_ref().into(), value.as_ref().into()))
            .collect();
        let (place, mut mapper) = self.get(name).await?;
        mapper.config.extend(options);
        let call = self.admin.put(&place.path(Some(&mapper.id)));
        call.json(&mapper).send().await
    }

    /// Removes a mapper.
    pub async fn remove(&self, name: &str) -> Result<()> {
        let (place, mapper) = self.get(name).await?;
        let call = self.admin.delete(&place.path(Some(&mapper.id)));
        call.send().await
    }

    async fn get(&self, name: &str) -> Result<(Place, ProtocolMapper)> {
        let (place, mappers) = self.load().await?;
        let mapper = mappers.into_iter().find(|mapper| mapper.name == name);
        let missing = || AdminError::NotFound(format!("Mapper {} not found", Excerpt(name)));
        Ok((place, mapper.ok_or_else(missing)?))
    }

    /// From the owner, which has the options as they are stored. The mappers' own address fills in
    /// defaults, and writing those back would fix them.
    async fn load(&self) -> Result<(Place, Vec<ProtocolMapper>)> {
        let (owners, id, mappers) = match self.owner {
            Owner::Client(client_id) => {
                let client = self.admin.clients().get(client_id).await?;
                ("clients", client.id, client.protocol_mappers)
            }
            Owner::Scope(name) => {
                let scope = self.admin.client_scopes().get(name).await?;
                ("client-scopes", scope.id, scope.protocol_mappers)
            }
        };
        Ok((Place { owners, id }, mappers))
    }
}
