use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::error::found;
use crate::rights::REALM;
use crate::{AdminClient, AdminError, RawCall, Result};

/// What an update of a realm sets to its default unless it is sent. `attributes` has the settings
/// for CIBA and for pushed authorization requests.
const RESET_IF_LEFT_OUT: [&str; 4] = [
    "attributes",
    "clientPolicies",
    "oauth2DeviceCodeLifespan",
    "oauth2DevicePollingInterval",
];

/// A realm.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Realm {
    /// The last part of its issuer.
    #[serde(rename = "realm")]
    pub name: String,
    /// Whether it issues tokens. A disabled realm still serves its keys.
    pub enabled: bool,
}

/// What [`Realms::import_into`] does with something that the realm has already.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IfExists {
    /// Imports nothing, and gives an [`AdminError::Conflict`].
    Fail,
    /// Leaves it as it is.
    Skip,
    /// Deletes it and creates it anew. A user then has another id, and so is another person to
    /// every service.
    Replace,
}

/// What [`Realms::import_into`] did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ImportReport {
    /// How many things were new.
    pub added: u64,
    /// How many were left as they were.
    pub skipped: u64,
    /// How many were deleted and created anew.
    #[serde(rename = "overwritten")]
    pub replaced: u64,
}

/// From [`AdminClient::realms`]. For any realm but its own, the client must be one of `master`;
/// with `create-realm`, it administers the realms that it creates.
#[derive(Debug, Clone, Copy)]
pub struct Realms<'a>(pub(crate) &'a AdminClient);

impl Realms<'_> {
    /// The realm with this name.
    pub async fn find(&self, name: &str) -> Result<Option<Realm>> {
        #[derive(Deserialize)]
        struct Shown {
            enabled: Option<bool>,
        }
        let Some(Shown { enabled }) = found(self.0.in_realm(name).get(&[]).fetch().await)? else {
            return Ok(None);
        };
        // Without the right, Keycloak answers 200 and leaves most fields out.
        let enabled = enabled.ok_or_else(|| self.0.lacks(REALM.view))?;
        Ok(Some(Realm {
            name: name.into(),
            enabled,
        }))
    }

    /// Creates an enabled realm with Keycloak's stock settings.
    pub async fn create(&self, name: &str) -> Result<()> {
        self.create_from(&NewRealm::stock(name)).await
    }

    pub(crate) async fn create_from(&self, realm: &NewRealm<'_>) -> Result<()> {
        RawCall::new(self.0, Method::POST, &[])
            .importing()
            .json(realm)
            .send()
            .await
    }

    /// Lets a realm issue tokens.
    pub async fn enable(&self, name: &str) -> Result<()> {
        self.set_enabled(name, true).await
    }

    /// Keeps a realm from issuing tokens.
    pub async fn disable(&self, name: &str) -> Result<()> {
        self.set_enabled(name, false).await
    }

    async fn set_enabled(&self, name: &str, enabled: bool) -> Result<()> {
        let admin = self.0.in_realm(name);
        let mut change: Map<String, Value> = admin.get(&[]).fetch().await?;
        change.retain(|setting, _| RESET_IF_LEFT_OUT.contains(&setting.as_str()));
        change.insert("enabled".into(), enabled.into());
        admin.put(&[]).json(&change).send().await
    }

    /// Creates a realm from the JSON that Keycloak exports, and gives its name. If there is one of
    /// that name, that is an [`AdminError::Conflict`].
    ///
    /// Unlike an import at Keycloak's start, it fills in no `${VARIABLE}`.
    pub async fn import(&self, realm_json: &str) -> Result<String> {
        let file = read(realm_json)?;
        let name = file.get("realm").and_then(Value::as_str);
        let unnamed = || AdminError::BadRequest("the realm's JSON has no `realm`".into());
        let name = name.filter(|name| !name.is_empty()).ok_or_else(unnamed)?;
        let call = RawCall::new(self.0, Method::POST, &[]).importing();
        call.json(&file).send().await?;
        Ok(name.into())
    }

    /// Adds the users, groups, roles, clients and identity providers in such JSON to a realm that
    /// exists: all of them, or none. Keycloak ignores the rest of the file. It needs `manage-realm`.
    ///
    /// The users get only the roles that the file gives them, and not the realm's default ones.
    pub async fn import_into(
        &self,
        name: &str,
        realm_json: &str,
        if_exists: IfExists,
    ) -> Result<ImportReport> {
        let mut file = read(realm_json)?;
        let policy = match if_exists {
            IfExists::Fail => "FAIL",
            IfExists::Skip => "SKIP",
            IfExists::Replace => "OVERWRITE",
        };
        file.insert("ifResourceExists".into(), json!(policy));
        let call = self.0.in_realm(name).post(&["partialImport"]);
        call.importing().json(&file).fetch().await
    }

    /// Deletes a realm, with all its users.
    pub async fn delete(&self, name: &str) -> Result<()> {
        self.0.in_realm(name).delete(&[]).send().await
    }
}

/// The parser's own message may quote a secret.
fn read(realm_json: &str) -> Result<Map<String, Value>> {
    serde_json::from_str(realm_json.trim_start_matches('\u{feff}')).map_err(|error| {
        let (line, column) = (error.line(), error.column());
        AdminError::BadRequest(format!(
            "the realm's JSON is not one JSON object (line {line}, column {column})"
        ))
    })
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct NewRealm<'a> {
    realm: &'a str,
    enabled: bool,
    revoke_refresh_token: bool,
}

impl<'a> NewRealm<'a> {
    pub(crate) fn stock(name: &'a str) -> Self {
        Self {
            realm: name,
            enabled: true,
            revoke_refresh_token: false,
        }
    }

    pub(crate) fn rotating_refresh_tokens(mut self) -> Self {
        self.revoke_refresh_token = true;
        self
    }
}
