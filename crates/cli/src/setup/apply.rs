//! Takes a step in Keycloak. Each reads what it changes just before, and leaves the rest as it is.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tower_keycloak::admin::{AdminClient, AdminError, Method};

use super::needs::{Needs, Role};
use super::profile::Profile;
use super::step::{
    ADMIN_EVENT_SECONDS, EVENT_SECONDS, FRONTEND_URL, Setting, Step, new_client, new_scope,
};
use super::survey::{container, roles_of, service_account};
use crate::model::{Client, ClientScope, Events};

type Result<T> = std::result::Result<T, AdminError>;

/// A realm's `PUT` resets the last four if it leaves them out, and no other setting.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct RealmUpdate {
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    organizations_enabled: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    events_expiration: Option<u64>,
    attributes: Map<String, Value>,
    client_policies: Option<Value>,
    oauth2_device_code_lifespan: Option<i64>,
    oauth2_device_polling_interval: Option<i64>,
}

#[derive(Serialize)]
pub(super) struct NewRole {
    pub(super) name: String,
}

#[derive(Deserialize)]
struct Secret {
    value: String,
}

impl Step {
    /// Gives the client's secret, if Keycloak has just made one.
    pub(super) async fn apply(&self, admin: &AdminClient, needs: &Needs) -> Result<Option<String>> {
        self.change(admin, needs).await?;
        let (Self::CreateClient { id, settings } | Self::UpdateClient { id, settings }) = self
        else {
            return Ok(None);
        };
        let makes_secret = |setting: &Setting| matches!(setting, Setting::Authentication(by) if by.is_made_by_keycloak());
        if !settings.iter().any(makes_secret) {
            return Ok(None);
        }
        let client = client(admin, id).await?;
        let call = admin.raw(Method::GET, &["clients", &client.id, "client-secret"]);
        Ok(Some(call.fetch::<Secret>().await?.value))
    }

    async fn change(&self, admin: &AdminClient, needs: &Needs) -> Result<()> {
        let (post, put) = (
            |path: &[&str]| admin.raw(Method::POST, path),
            |path: &[&str]| admin.raw(Method::PUT, path),
        );
        match self {
            Self::CreateRealm => admin.realms().create(&needs.realm).await,
            Self::SetFrontendUrl(url) => {
                update_realm(admin, |realm| {
                    realm
                        .attributes
                        .insert(FRONTEND_URL.into(), url.as_str().into());
                })
                .await
            }
            Self::ExpireEvents => {
                update_realm(admin, |realm| {
                    realm.events_expiration = Some(EVENT_SECONDS);
                    realm
                        .attributes
                        .insert(ADMIN_EVENT_SECONDS.into(), EVENT_SECONDS.to_string().into());
                })
                .await
            }
            Self::EnableOrganizations => {
                update_realm(admin, |realm| realm.organizations_enabled = true).await
            }
            Self::SaveEvents { more_kinds, .. } => {
                let mut events = Events::read(admin).await?;
                (events.events_enabled, events.admin_events_enabled) = (true, true);
                match &more_kinds[..] {
                    // Keycloak shows its usual kinds as a list, which a `PUT` would freeze.
                    [] => events.enabled_event_types.clear(),
                    more => events
                        .enabled_event_types
                        .extend(more.iter().map(|kind| (*kind).into())),
                }
                put(Events::PATH).json(&events).send().await
            }
            Self::GuardAttribute { name, .. } => {
                let mut profile = Profile::read(admin).await?;
                profile.guard(name);
                profile.write(admin).await
            }
            Self::CreateClient { id, settings } => {
                post(&["clients"])
                    .json(&new_client(id, settings))
                    .send()
                    .await
            }
            Self::UpdateClient { id, settings } => {
                let mut client = client(admin, id).await?;
                for setting in settings {
                    setting.write_to(&mut client);
                }
                // Keycloak adds a scope along with a service account, which these would take away.
                client.default_client_scopes.clear();
                client.optional_client_scopes.clear();
                put(&["clients", &client.id]).json(&client).send().await
            }
            Self::CreateRole(role) => {
                let call = match owner(admin, role).await? {
                    Some(client) => post(&["clients", &client.id, "roles"]),
                    None => post(&["roles"]),
                };
                call.json(&NewRole {
                    name: role.name.clone(),
                })
                .send()
                .await
            }
            Self::CreateScope(name) => post(&["client-scopes"]).json(&new_scope(name)).send().await,
            Self::AddMapper { scope, mapper } => {
                let scope = scope_id(admin, scope).await?;
                post(&["client-scopes", &scope, "protocol-mappers", "models"])
                    .json(mapper)
                    .send()
                    .await
            }
            Self::TurnMapperOn { scope, mapper } => {
                let (scope, mut mapper) = (scope_id(admin, scope).await?, mapper.clone());
                mapper.turn_on();
                put(&[
                    "client-scopes",
                    &scope,
                    "protocol-mappers",
                    "models",
                    &mapper.id,
                ])
                .json(&mapper)
                .send()
                .await
            }
            Self::AttachScope {
                client: id,
                scope: name,
            } => {
                let (client, scope) = (client(admin, id).await?, scope_id(admin, name).await?);
                // While it is optional, Keycloak answers 204 and leaves it so.
                if client.optional_client_scopes.contains(name) {
                    let path = ["clients", &client.id, "optional-client-scopes", &scope];
                    admin.raw(Method::DELETE, &path).send().await?;
                }
                put(&["clients", &client.id, "default-client-scopes", &scope])
                    .send()
                    .await
            }
            Self::Grant(role) => {
                let user = service_account(admin, &client(admin, &needs.api).await?).await?;
                map(admin, ["users", &user.id, "role-mappings"], role).await
            }
            Self::AllowRole { client: id, role } => {
                map(
                    admin,
                    ["clients", &client(admin, id).await?.id, "scope-mappings"],
                    role,
                )
                .await
            }
        }
    }
}

async fn update_realm(admin: &AdminClient, change: impl FnOnce(&mut RealmUpdate)) -> Result<()> {
    let mut realm = admin.raw(Method::GET, &[]).fetch().await?;
    change(&mut realm);
    admin.raw(Method::PUT, &[]).json(&realm).send().await
}

fn gone(what: impl std::fmt::Display) -> AdminError {
    AdminError::NotFound(format!("{what} is not there"))
}

async fn client(admin: &AdminClient, id: &str) -> Result<Client> {
    let found = Client::find(admin, id).await?;
    found.ok_or_else(|| gone(format_args!("the client {id:?}")))
}

async fn scope_id(admin: &AdminClient, name: &str) -> Result<String> {
    let found = ClientScope::list(admin)
        .await?
        .into_iter()
        .find(|scope| scope.name == name);
    Ok(found
        .ok_or_else(|| gone(format_args!("the client scope {name:?}")))?
        .id)
}

async fn owner(admin: &AdminClient, role: &Role) -> Result<Option<Client>> {
    match &role.client {
        Some(id) => client(admin, id).await.map(Some),
        None => Ok(None),
    }
}

/// The role is found in a list, since not every name can stand in a path.
async fn map(admin: &AdminClient, holder: [&str; 3], role: &Role) -> Result<()> {
    let owner = owner(admin, role).await?;
    let all = roles_of(admin, owner.as_ref()).await?;
    let found = all
        .iter()
        .find(|own| own.name == role.name)
        .ok_or_else(|| gone(role))?;
    let path = [&holder[..], &container(owner.as_ref())].concat();
    admin.raw(Method::POST, &path).json(&[found]).send().await
}
