use tower_keycloak_core::internal::{Excerpt, owned};
use tower_keycloak_core::{Config, ConfigError};

use crate::error::found;
use crate::realms::NewRealm;
use crate::{AdminClient, AdminError, NewClient, Result};

const PLACEHOLDER: &str = "{id}";

/// Creates a realm for each tenant, with a public PKCE client whose tokens have your API as their
/// audience.
///
/// It keeps no state. Each call looks at what Keycloak already has and does the rest, so it is safe
/// to repeat, and a repeat finishes what a crash cut short.
///
/// It acts as a client of `master`, whose service account needs that realm's `create-realm` role.
/// Turn on the client's *Always use lightweight access token*. Otherwise its token grows by 500
/// bytes with each realm, until it no longer fits in a header.
///
/// Requires the `admin` feature.
///
/// ```
/// use tower_keycloak::admin::{Provisioner, RealmStatus};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let secret = "secret";
/// # realm.keycloak().import(r#"{"realm": "master", "enabled": true, "roles": {"realm": [{"name": "create-realm"}]},
/// #     "clients": [{"clientId": "provisioner", "secret": "secret", "serviceAccountsEnabled": true}],
/// #     "users": [{"username": "service-account-provisioner", "enabled": true,
/// #         "serviceAccountClientId": "provisioner", "realmRoles": ["create-realm"]}]}"#)?;
/// let master = config.for_realm("master")?.client_id("provisioner").client_secret(secret);
/// let provisioner = Provisioner::new(&master, "ws-{id}", "orders-api")?;
///
/// provisioner.provision("42", ["https://acme.example/callback"]).await?;
/// assert_eq!(provisioner.status("42").await?, RealmStatus::Active);
/// # Ok(()) }
/// ```
#[doc(alias = "realm per tenant")]
#[derive(Debug, Clone)]
#[must_use]
pub struct Provisioner {
    config: Config,
    admin: AdminClient,
    pattern: String,
    audience: String,
    client_id: String,
}

/// The state of a tenant's realm, from [`Provisioner::status`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RealmStatus {
    /// The realm does not exist.
    Missing,
    /// The realm exists, but provisioning has not finished.
    Incomplete,
    /// The realm is ready, and users can log in.
    Active,
    /// The realm is disabled, and issues no tokens.
    Disabled,
}

impl Provisioner {
    /// Creates a provisioner, without contacting Keycloak.
    ///
    /// `master` configures the client in the `master` realm. `pattern` forms the realms' names: it
    /// is `{id}` with a prefix or a suffix that no other realm has, such as `ws-{id}`. `audience`
    /// is your API's name in the tenants' tokens.
    ///
    /// # Errors
    ///
    /// Fails if `master` lacks the client's credentials, or if the pattern has no `{id}`, could
    /// produce `master`, or has other characters than ASCII letters, digits, `-` and `_`.
    pub fn new(master: &Config, pattern: &str, audience: &str) -> Result<Self, ConfigError> {
        let rest = pattern.replacen(PLACEHOLDER, "", 1);
        // With `{id}` alone, a tenant could be called `master`.
        let could_be_master = pattern.split_once(PLACEHOLDER).is_none_or(|(start, end)| {
            "master"
                .strip_prefix(start)
                .is_some_and(|rest| rest.ends_with(end))
        });
        if could_be_master || !is_plain(&rest) {
            return Err(ConfigError::new(
                "the realm pattern",
                "must be {id} with a prefix or suffix of letters, digits, - and _",
            ));
        }
        Ok(Self {
            config: master.clone(),
            admin: AdminClient::new(master)?,
            pattern: pattern.into(),
            audience: audience.into(),
            client_id: "app".into(),
        })
    }

    /// Sets the client id of the public client in each realm. The default is `app`.
    pub fn client_id(mut self, id: &str) -> Self {
        self.client_id = id.into();
        self
    }

    /// Returns the configuration that validates a tenant's tokens, to pass to `Tenants::insert`.
    pub fn config(&self, id: &str) -> Result<Config> {
        let config = self.config.for_realm(&self.realm_name(id)?);
        let config = config.map_err(|error| AdminError::Misconfigured(error.to_string()))?;
        Ok(config.audience([&self.audience]).strict_audience(true))
    }

    /// Creates, enables or completes a tenant's realm until it is [`RealmStatus::Active`], and sets
    /// its client's redirect URIs. A tenant's id is 1 to 64 ASCII letters, digits, `-` and `_`.
    pub async fn provision(
        &self,
        id: &str,
        redirect_uris: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        let (name, mut uris) = (self.realm_name(id)?, owned(redirect_uris));
        let (realms, admin) = (self.admin.realms(), self.admin.in_realm(&name));
        match realms.find(&name).await? {
            // A public client's refresh tokens must rotate (RFC 9700, section 2.2.2).
            None => unless_there(
                realms
                    .create_from(&NewRealm::stock(&name).rotating_refresh_tokens())
                    .await,
            )?,
            Some(realm) if !realm.enabled => realms.enable(&name).await?,
            Some(_) => {}
        }
        let Some(mut client) = admin.clients().find(&self.client_id).await? else {
            let client = NewClient::public(&self.client_id)
                .browser_login(uris)
                .audience(&self.audience);
            return unless_there(admin.clients().create(&client).await);
        };
        uris.sort();
        client.redirect_uris.sort();
        if client.redirect_uris != uris {
            admin
                .clients()
                .set_redirect_uris(&self.client_id, uris)
                .await?;
        }
        admin
            .clients()
            .add_audience(&self.client_id, &self.audience)
            .await
    }

    /// Asks Keycloak for the state of a tenant's realm.
    pub async fn status(&self, id: &str) -> Result<RealmStatus> {
        let name = self.realm_name(id)?;
        Ok(match self.admin.realms().find(&name).await? {
            None => RealmStatus::Missing,
            Some(realm) if !realm.enabled => RealmStatus::Disabled,
            Some(_) => match self
                .admin
                .in_realm(&name)
                .clients()
                .find(&self.client_id)
                .await?
            {
                Some(client) if client.audiences().any(|audience| audience == self.audience) => {
                    RealmStatus::Active
                }
                _ => RealmStatus::Incomplete,
            },
        })
    }

    /// Stops a tenant's realm from issuing tokens. To refuse the tokens that it has already issued,
    /// also remove the tenant from your `Tenants`.
    pub async fn disable(&self, id: &str) -> Result<()> {
        found(self.admin.realms().disable(&self.realm_name(id)?).await).map(drop)
    }

    /// Deletes a tenant's realm with all its users, if it exists.
    pub async fn delete(&self, id: &str) -> Result<()> {
        found(self.admin.realms().delete(&self.realm_name(id)?).await).map(drop)
    }

    fn realm_name(&self, id: &str) -> Result<String> {
        if !is_plain(id) || id.len() > 64 {
            return Err(AdminError::BadRequest(format!(
                "The tenant id {} must be 1 to 64 letters, digits, - and _",
                Excerpt(id)
            )));
        }
        Ok(self.pattern.replacen(PLACEHOLDER, id, 1))
    }
}

fn is_plain(name: &str) -> bool {
    !name.is_empty()
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
}

/// Another replica may be doing the same.
fn unless_there(created: Result<()>) -> Result<()> {
    match created {
        Err(AdminError::Conflict(_)) => Ok(()),
        other => other,
    }
}
