use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::Excerpt;

use crate::{AdminClient, AdminError, Result};

pub(super) const OPENID_CONNECT: &str = "openid-connect";
const AUDIENCE: &str = "oidc-audience-mapper";
const AUDIENCE_KEYS: [&str; 2] = ["included.client.audience", "included.custom.audience"];
const IN_ACCESS_TOKEN: &str = "access.token.claim";

/// A protocol mapper, which adds a claim to tokens.
///
/// A mapper in Keycloak writes its claim only where its options say. These constructors turn it on
/// for the access token and for introspection, so that local validation and introspection see the
/// same claims.
#[doc(alias = "custom claim")]
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[must_use]
pub struct ProtocolMapper {
    /// The mapper's internal id, which is empty until Keycloak has stored it.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// The mapper's name, which is unique within its client or client scope.
    pub name: String,
    /// Keycloak's name for the mapper's type, such as `oidc-audience-mapper`.
    #[serde(rename = "protocolMapper")]
    pub kind: String,
    /// The mapper's options, such as `claim.name`.
    pub config: BTreeMap<String, String>,
    protocol: String,
}

impl Default for ProtocolMapper {
    fn default() -> Self {
        Self {
            id: String::new(),
            name: String::new(),
            kind: String::new(),
            config: BTreeMap::new(),
            protocol: OPENID_CONNECT.into(),
        }
    }
}

impl ProtocolMapper {
    /// Creates a mapper of any type, given Keycloak's name for the type.
    pub fn new(name: &str, kind: &str) -> Self {
        let mapper = Self {
            name: name.into(),
            kind: kind.into(),
            ..Self::default()
        };
        mapper
            .option(IN_ACCESS_TOKEN, "true")
            .option("introspection.token.claim", "true")
    }

    /// Creates a mapper that adds this audience to `aud`. The mapper is named
    /// `audience-{audience}`.
    pub fn audience(audience: &str) -> Self {
        // As a custom audience, since a client audience is dropped while no such client exists.
        Self::new(&format!("audience-{audience}"), AUDIENCE).option(AUDIENCE_KEYS[1], audience)
    }

    /// Creates a mapper, named `groups`, that puts the full paths of the user's groups in the
    /// `groups` claim.
    pub fn groups() -> Self {
        Self::of_claim("groups", "oidc-group-membership-mapper").option("full.path", "true")
    }

    /// Creates a mapper that puts the first value of a user attribute in a claim, or all of its
    /// values if you set the option `multivalued` to `true`. The mapper is named after the claim.
    pub fn user_attribute(attribute: &str, claim: &str) -> Self {
        Self::of_claim(claim, "oidc-usermodel-attribute-mapper").option("user.attribute", attribute)
    }

    /// Creates a mapper that gives a claim the same text in every token. The mapper is named after
    /// the claim.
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

/// The calls for the protocol mappers of one client or client scope, from
/// [`Clients::mappers`](crate::Clients::mappers) or
/// [`ClientScopes::mappers`](crate::ClientScopes::mappers). They identify a mapper by its name.
///
/// ```
/// use tower_keycloak::admin::{AdminClient, ProtocolMapper};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let admin = AdminClient::new(&config)?;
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

/// The location of one owner's mappers in the admin API.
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
    /// Returns all the mappers.
    ///
    /// Needs the `view-clients` role.
    pub async fn list(&self) -> Result<Vec<ProtocolMapper>> {
        Ok(self.load().await?.1)
    }

    /// Adds a mapper, or fails with [`AdminError::Conflict`] if its name is taken.
    ///
    /// Needs the `manage-clients` role.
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

    /// Sets these options of a mapper, and leaves its other options unchanged.
    ///
    /// Needs the `manage-clients` role.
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
    ///
    /// Needs the `manage-clients` role.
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

    /// Reads the mappers from their owner, which has the options as they are stored. The mappers'
    /// own endpoint fills in defaults, and writing those back would make them permanent.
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
