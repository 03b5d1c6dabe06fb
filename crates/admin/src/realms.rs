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

/// A realm, which is a separate set of users, clients and roles with its own issuer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Realm {
    /// The realm's name, which is the last part of its issuer URL.
    #[serde(rename = "realm")]
    pub name: String,
    /// Whether the realm issues tokens. A disabled realm still serves its JWKS.
    pub enabled: bool,
}

/// What [`Realms::import_into`] does with an item that the realm already has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IfExists {
    /// Imports nothing, and fails with [`AdminError::Conflict`].
    Fail,
    /// Leaves the existing item as it is.
    Skip,
    /// Deletes the item and creates it again. A user then gets a new id, so every service sees them
    /// as another person.
    Replace,
}

/// The counts of what [`Realms::import_into`] did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ImportReport {
    /// The number of items that were new.
    pub added: u64,
    /// The number of items that were left as they were.
    pub skipped: u64,
    /// The number of items that were deleted and created again.
    #[serde(rename = "overwritten")]
    pub replaced: u64,
}

/// The calls for whole realms, from [`AdminClient::realms`].
///
/// For any realm but its own, the account must belong to `master`. With that realm's `create-realm`
/// role, it can administer the realms that it creates. Creating or importing a realm is allowed at
/// least two minutes, whatever the configured timeout.
#[derive(Debug, Clone, Copy)]
pub struct Realms<'a>(pub(crate) &'a AdminClient);

impl Realms<'_> {
    /// Returns the realm with this name, if there is one.
    ///
    /// Needs the `view-realm` role.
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

    /// Creates an enabled realm with Keycloak's default settings.
    ///
    /// Needs the `create-realm` role of `master`.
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

    /// Enables a realm, so that it issues tokens.
    ///
    /// Needs the `manage-realm` role.
    pub async fn enable(&self, name: &str) -> Result<()> {
        self.set_enabled(name, true).await
    }

    /// Disables a realm, so that it issues no more tokens.
    ///
    /// Needs the `manage-realm` role.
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

    /// Creates a realm from JSON in Keycloak's export format, and returns its name. It fails with
    /// [`AdminError::Conflict`] if a realm of that name exists.
    ///
    /// Unlike an import at Keycloak's start-up, it does not fill in `${VARIABLE}` placeholders.
    ///
    /// Needs the `create-realm` role of `master`.
    pub async fn import(&self, realm_json: &str) -> Result<String> {
        let file = read(realm_json)?;
        let name = file.get("realm").and_then(Value::as_str);
        let unnamed = || AdminError::BadRequest("the realm's JSON has no `realm`".into());
        let name = name.filter(|name| !name.is_empty()).ok_or_else(unnamed)?;
        let call = RawCall::new(self.0, Method::POST, &[]).importing();
        call.json(&file).send().await?;
        Ok(name.into())
    }

    /// Adds the users, groups, roles, clients and identity providers in a realm's exported JSON to
    /// an existing realm, atomically. Keycloak ignores the rest of the file.
    ///
    /// The users get only the roles that the file gives them, and not the realm's default roles.
    ///
    /// Needs the `manage-realm` role.
    #[doc(alias = "partial import")]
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

    /// Deletes a realm with all its users.
    ///
    /// Needs the `manage-realm` role.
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
