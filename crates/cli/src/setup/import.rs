//! The steps for a new realm, as one file for Keycloak's import.

use std::collections::BTreeMap;

use serde::Serialize;

use super::apply::NewRole;
use super::credential::Credential;
use super::needs::{Needs, Role};
use super::profile::Profile;
use super::step::{ADMIN_EVENT_SECONDS, EVENT_SECONDS, FRONTEND_URL, Step, new_client, new_scope};
use crate::model::{Client, ClientScope, Events};

const PLACEHOLDER: &str = "${KEYCLOAK_CLIENT_SECRET}";
/// A client that lists any scope gets none of the realm's.
const DEFAULT_SCOPES: [&str; 6] = ["acr", "basic", "email", "profile", "roles", "web-origins"];
const OPTIONAL_SCOPES: [&str; 5] = [
    "address",
    "microprofile-jwt",
    "offline_access",
    "organization",
    "phone",
];

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct RealmFile {
    realm: String,
    enabled: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    organizations_enabled: bool,
    #[serde(flatten)]
    events: Events,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    attributes: BTreeMap<&'static str, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    roles: Option<Roles>,
    /// Under their older name. A `clientScopes` list would take the place of Keycloak's own scopes,
    /// and leave tokens without `sub` and the account console without roles.
    #[serde(rename = "clientTemplates", skip_serializing_if = "Vec::is_empty")]
    scopes: Vec<ClientScope>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    clients: Vec<Client>,
    #[serde(skip_serializing_if = "Option::is_none")]
    users: Option<[ServiceAccount; 1]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    components: Option<Components>,
}

#[derive(Default, Serialize)]
struct Roles {
    realm: Vec<NewRole>,
    client: BTreeMap<String, Vec<NewRole>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ServiceAccount {
    username: String,
    enabled: bool,
    service_account_client_id: String,
    client_roles: BTreeMap<String, Vec<String>>,
}

#[derive(Serialize)]
struct Components {
    #[serde(rename = "org.keycloak.userprofile.UserProfileProvider")]
    profile: [ProfileComponent; 1],
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ProfileComponent {
    provider_id: &'static str,
    config: BTreeMap<&'static str, [String; 1]>,
}

impl RealmFile {
    pub(super) fn new(needs: &Needs, steps: &[Step]) -> Self {
        let mut file = Self::default();
        let mut profile = None;
        for step in steps {
            file.add(step, needs, &mut profile);
        }
        file.components = profile.map(|profile| Components {
            profile: [ProfileComponent {
                provider_id: "declarative-user-profile",
                config: [(
                    "kc.user.profile.config",
                    [serde_json::json!(profile).to_string()],
                )]
                .into(),
            }],
        });
        file
    }

    fn add(&mut self, step: &Step, needs: &Needs, profile: &mut Option<Profile>) {
        match step {
            Step::CreateRealm => (self.realm, self.enabled) = (needs.realm.clone(), true),
            Step::SetFrontendUrl(url) => self.attributes.extend([(FRONTEND_URL, url.clone())]),
            Step::ExpireEvents => {
                self.events.events_expiration = Some(EVENT_SECONDS);
                self.attributes
                    .insert(ADMIN_EVENT_SECONDS, EVENT_SECONDS.to_string());
            }
            Step::EnableOrganizations => self.organizations_enabled = true,
            Step::SaveEvents { .. } => {
                (self.events.events_enabled, self.events.admin_events_enabled) = (true, true)
            }
            Step::GuardAttribute { name, .. } => {
                profile.get_or_insert_with(Profile::stock).guard(name)
            }
            Step::CreateClient { id, settings } => {
                let has_secret =
                    *id == needs.api && matches!(needs.credential, Credential::Secret { .. });
                self.clients.push(Client {
                    secret: has_secret.then(|| PLACEHOLDER.into()),
                    default_client_scopes: DEFAULT_SCOPES.map(Into::into).into(),
                    optional_client_scopes: OPTIONAL_SCOPES.map(Into::into).into(),
                    ..new_client(id, settings)
                });
            }
            Step::CreateRole(Role { client, name }) => {
                let roles = self.roles.get_or_insert_default();
                let list = match client {
                    Some(id) => roles.client.entry(id.clone()).or_default(),
                    None => &mut roles.realm,
                };
                list.push(NewRole { name: name.clone() });
            }
            Step::CreateScope(name) => self.scopes.push(new_scope(name)),
            Step::AddMapper { scope, mapper } => {
                for own in self.scopes.iter_mut().filter(|own| own.name == *scope) {
                    own.protocol_mappers.push(mapper.clone());
                }
            }
            Step::AttachScope { client, scope } => {
                for own in self
                    .clients
                    .iter_mut()
                    .filter(|own| own.client_id == *client)
                {
                    own.optional_client_scopes.retain(|name| name != scope);
                    own.default_client_scopes.push(scope.clone());
                }
            }
            Step::Grant(Role { client, name }) => {
                let [account] = self.users.get_or_insert_with(|| {
                    [ServiceAccount {
                        username: format!("service-account-{}", needs.api.to_lowercase()),
                        enabled: true,
                        service_account_client_id: needs.api.clone(),
                        client_roles: BTreeMap::new(),
                    }]
                });
                let owner = client.clone().unwrap_or_default();
                account
                    .client_roles
                    .entry(owner)
                    .or_default()
                    .push(name.clone());
            }
            // These change what is there, and a new realm has nothing.
            Step::UpdateClient { .. } | Step::TurnMapperOn { .. } | Step::AllowRole { .. } => {}
        }
    }

    pub(super) fn note(&self) -> Option<&'static str> {
        self.clients
            .iter()
            .any(|client| client.secret.is_some())
            .then_some(
                "`--import-realm` fills the secret's placeholder from Keycloak's own environment; \
             fill it yourself for any other import, or the placeholder becomes the secret",
            )
    }
}
