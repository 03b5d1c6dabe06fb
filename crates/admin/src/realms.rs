use http::Method;
use serde::{Deserialize, Serialize};

use crate::error::found;
use crate::rights::Right::{CreateRealm, ManageRealm, ViewRealm};
use crate::{AdminClient, RawCall, Result};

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
        let Some(Shown { enabled }) =
            found(self.0.in_realm(name).get(&[], ViewRealm).fetch().await)?
        else {
            return Ok(None);
        };
        // Without the right, Keycloak answers 200 and leaves most fields out.
        let enabled = enabled.ok_or_else(|| self.0.lacks(ViewRealm))?;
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
            .needs(CreateRealm)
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
        let realm = Realm {
            name: name.into(),
            enabled,
        };
        self.0
            .in_realm(name)
            .put(&[], ManageRealm)
            .json(&realm)
            .send()
            .await
    }

    /// Deletes a realm, with all its users.
    pub async fn delete(&self, name: &str) -> Result<()> {
        self.0.in_realm(name).delete(&[], ManageRealm).send().await
    }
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
