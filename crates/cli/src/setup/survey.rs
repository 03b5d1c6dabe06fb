//! What the realm has today, as far as it bears on the service's needs. It only reads.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tower_keycloak::admin::{AdminClient, AdminError, Method};
use tower_keycloak_core::internal::Realm;

use super::mappers;
use super::needs::{Needs, Role};
use super::profile::Profile;
use super::step::FRONTEND_URL;
use crate::answer::{Refused, try_credentials};
use crate::arguments::KEYCLOAKS_CLIENTS;
use crate::model::{Client, ClientScope, Events, OIDC};

#[derive(Default)]
pub(super) struct Survey {
    pub(super) exists: bool,
    /// It has no users, and no clients but Keycloak's own.
    pub(super) is_unused: bool,
    pub(super) is_disabled: bool,
    pub(super) has_frontend_url: bool,
    pub(super) has_organizations: bool,
    pub(super) events: Events,
    pub(super) profile: Profile,
    pub(super) scopes: Vec<ClientScope>,
    /// Those that a new client gets.
    pub(super) default_scopes: Vec<String>,
    pub(super) clients: BTreeMap<String, Client>,
    pub(super) roles: BTreeSet<Role>,
    /// The service account's.
    pub(super) rights: BTreeSet<Role>,
    /// For each client without *Full scope allowed*, the roles that its tokens may have.
    pub(super) roles_in_scope: BTreeMap<String, BTreeSet<Role>>,
    /// Keycloak's answer to the service's credentials.
    pub(super) refused: Option<Refused>,
}

/// A role, a client scope or a user.
#[derive(Serialize, Deserialize)]
pub(super) struct Named {
    pub(super) id: String,
    #[serde(default)]
    pub(super) name: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RealmSwitches {
    /// Keycloak leaves it out for a user who may not view the realm.
    enabled: Option<bool>,
    #[serde(default)]
    organizations_enabled: bool,
    #[serde(default)]
    attributes: BTreeMap<String, Option<String>>,
}

pub(super) async fn list(admin: &AdminClient, path: &[&str]) -> Result<Vec<Named>, AdminError> {
    admin.raw(Method::GET, path).fetch().await
}

async fn names(admin: &AdminClient, path: &[&str]) -> Result<Vec<String>, AdminError> {
    Ok(list(admin, path)
        .await?
        .into_iter()
        .map(|item| item.name)
        .collect())
}

async fn is_unused(admin: &AdminClient) -> Result<bool, AdminError> {
    let clients = admin
        .raw(Method::GET, &["clients"])
        .query("max", KEYCLOAKS_CLIENTS.len() + 1);
    let clients: Vec<Client> = clients.fetch().await?;
    let users = admin.raw(Method::GET, &["users", "count"]);
    Ok(clients
        .iter()
        .all(|client| KEYCLOAKS_CLIENTS.contains(&&*client.client_id))
        && users.fetch::<u64>().await? == 0)
}

pub(super) async fn service_account(admin: &AdminClient, of: &Client) -> Result<Named, AdminError> {
    let path = ["clients", &of.id, "service-account-user"];
    admin.raw(Method::GET, &path).fetch().await
}

/// The part of a mapping's path that names the owner of the roles.
pub(super) fn container(owner: Option<&Client>) -> Vec<&str> {
    owner.map_or(vec!["realm"], |client| vec!["clients", &client.id])
}

pub(super) async fn roles_of(
    admin: &AdminClient,
    owner: Option<&Client>,
) -> Result<Vec<Named>, AdminError> {
    match owner {
        Some(client) => list(admin, &["clients", &client.id, "roles"]).await,
        None => list(admin, &["roles"]).await,
    }
}

impl Survey {
    pub(super) fn of_a_new_realm() -> Self {
        let built_in = |name: &str| ClientScope {
            name: name.into(),
            protocol: OIDC.into(),
            protocol_mappers: mappers::of_built_in(name),
            ..ClientScope::default()
        };
        Self {
            scopes: ["basic", "roles", "organization"].map(built_in).into(),
            is_unused: true,
            default_scopes: vec!["basic".into(), "roles".into()],
            ..Self::default()
        }
    }

    pub(super) async fn take(
        admin: &AdminClient,
        realm: &Realm,
        needs: &Needs,
    ) -> Result<Self, AdminError> {
        let switches: RealmSwitches = match admin.raw(Method::GET, &[]).fetch().await {
            Err(AdminError::NotFound(_)) => return Ok(Self::of_a_new_realm()),
            shown => shown?,
        };
        // The first of these refuses a user for whom a search for clients would find none.
        let mut survey = Self {
            scopes: ClientScope::list(admin).await?,
            default_scopes: names(admin, &["default-default-client-scopes"]).await?,
            exists: true,
            is_unused: is_unused(admin).await?,
            has_frontend_url: matches!(switches.attributes.get(FRONTEND_URL), Some(Some(url)) if !url.is_empty()),
            is_disabled: switches.enabled == Some(false),
            has_organizations: switches.organizations_enabled,
            ..Self::default()
        };
        if needs.events {
            survey.events = Events::read(admin).await?;
        }
        if !needs.claims.is_empty() {
            survey.profile = Profile::read(admin).await?;
        }
        let roles = needs
            .roles
            .iter()
            .chain(&needs.feature_roles)
            .chain(&needs.rights);
        let owners: BTreeSet<_> = roles.filter_map(|role| role.client.as_deref()).collect();
        let others = owners
            .iter()
            .copied()
            .chain(needs.feature_client.as_deref());
        for id in needs.clients().chain(others).collect::<BTreeSet<_>>() {
            let found = Client::find(admin, id).await?;
            survey
                .clients
                .extend(found.map(|client| (id.into(), client)));
        }
        survey.read_roles(admin, needs, &owners).await?;

        if realm.has_secret() && survey.clients.contains_key(&needs.api) {
            let answer = try_credentials(realm).await;
            survey.refused =
                match answer.map_err(|error| AdminError::Unavailable(error.to_string()))? {
                    Some(other) if !other.is_about_the_client() => {
                        return Err(AdminError::Unavailable(other.to_string()));
                    }
                    refused => refused,
                };
        }
        Ok(survey)
    }

    async fn read_roles(
        &mut self,
        admin: &AdminClient,
        needs: &Needs,
        owners: &BTreeSet<&str>,
    ) -> Result<(), AdminError> {
        let account = match self.clients.get(&needs.api) {
            Some(api) if api.service_accounts_enabled && !needs.rights.is_empty() => {
                Some(service_account(admin, api).await?)
            }
            _ => None,
        };
        let clients = owners
            .iter()
            .filter_map(|id| self.clients.get(*id))
            .map(Some);
        for owner in clients.chain((!needs.roles.is_empty()).then_some(None)) {
            let role =
                |named: Named| Role::new(owner.map(|client| &*client.client_id), &named.name);
            let held_by = async |holder: [&str; 3]| {
                let path = [&holder[..], &container(owner), &["composite"]].concat();
                list(admin, &path)
                    .await
                    .map(|held| held.into_iter().map(role))
            };
            self.roles
                .extend(roles_of(admin, owner).await?.into_iter().map(role));
            if let Some(user) = &account {
                self.rights
                    .extend(held_by(["users", &user.id, "role-mappings"]).await?);
            }
            let clients = needs.clients().filter_map(|id| self.clients.get(id));
            for client in clients.filter(|client| !client.full_scope_allowed) {
                let allowed = held_by(["clients", &client.id, "scope-mappings"]).await?;
                self.roles_in_scope
                    .entry(client.client_id.clone())
                    .or_default()
                    .extend(allowed);
            }
        }
        Ok(())
    }

    pub(super) fn scope(&self, name: &str) -> Option<&ClientScope> {
        self.scopes.iter().find(|scope| scope.name == name)
    }
}
