use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;
use tower_keycloak_core::Algorithm;

use super::events::{AdminEvent, UserEvent};
use super::profile::Profile;
use super::session::Session;
use super::{Client, Code, Group, LogoutNotice, Mappings, Role, User, new_id};
use crate::TestClock;
use crate::keys::SigningKey;

/// The parts of a realm's JSON that the stand-in reads. It ignores the rest.
#[derive(Deserialize)]
pub(crate) struct RealmFile {
    #[serde(flatten)]
    pub(crate) settings: Settings,
    #[serde(default)]
    roles: Roles,
    #[serde(default)]
    clients: Vec<Client>,
    #[serde(default)]
    groups: Vec<Group>,
    #[serde(default)]
    users: Vec<User>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Settings {
    pub(crate) realm: String,
    #[serde(default)]
    pub(crate) enabled: bool,
    #[serde(default = "five_minutes")]
    pub(crate) access_token_lifespan: u64,
    #[serde(default = "rs256", with = "crate::keys::by_name")]
    pub(crate) default_signature_algorithm: Algorithm,
    #[serde(default)]
    pub(crate) revoke_refresh_token: bool,
    #[serde(default)]
    pub(crate) not_before: u64,
    #[serde(default)]
    pub(crate) events_enabled: bool,
    #[serde(default)]
    pub(crate) admin_events_enabled: bool,
    #[serde(default)]
    pub(crate) password_policy: String,
    #[serde(default)]
    pub(crate) smtp_server: BTreeMap<String, String>,
    #[serde(default)]
    pub(crate) attributes: BTreeMap<String, String>,
}

fn rs256() -> Algorithm {
    Algorithm::Rs256
}

fn five_minutes() -> u64 {
    300
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Roles {
    realm: Vec<Role>,
    client: BTreeMap<String, Vec<Role>>,
}

pub(crate) struct Realm {
    pub(crate) settings: Settings,
    pub(crate) clock: TestClock,
    roles: Roles,
    pub(crate) clients: Vec<Client>,
    pub(crate) groups: Vec<Group>,
    pub(crate) users: Vec<User>,
    pub(crate) sessions: HashMap<String, Session>,
    pub(crate) codes: HashMap<String, Code>,
    pub(crate) profile: Profile,
    pub(crate) user_events: Vec<UserEvent>,
    pub(crate) admin_events: Vec<AdminEvent>,
    pub(crate) outbox: Vec<LogoutNotice>,
    /// The last one signs.
    pub(crate) keys: Vec<Arc<SigningKey>>,
    /// Signs refresh tokens, and is never published.
    pub(crate) refresh_key: SigningKey,
}

impl Realm {
    pub(crate) fn import(file: RealmFile, clock: TestClock) -> Self {
        let mut realm = Self {
            keys: vec![Arc::new(SigningKey::new(
                file.settings.default_signature_algorithm,
            ))],
            refresh_key: SigningKey::new(Algorithm::Ed25519),
            settings: file.settings,
            clock,
            roles: file.roles,
            clients: Vec::new(),
            groups: Vec::new(),
            users: file.users,
            sessions: HashMap::new(),
            codes: HashMap::new(),
            profile: Profile::default(),
            user_events: Vec::new(),
            admin_events: Vec::new(),
            outbox: Vec::new(),
        };
        for user in &mut realm.users {
            user.username = user.username.to_lowercase();
            user.email = user.email.as_deref().map(str::to_lowercase);
        }
        file.groups
            .into_iter()
            .for_each(|group| group.flatten_into("", &mut realm.groups));
        realm.add_built_ins();
        file.clients
            .into_iter()
            .for_each(|client| realm.add_client(client));
        realm
    }

    fn add_built_ins(&mut self) {
        let management = [
            "realm-admin",
            "view-users",
            "query-users",
            "manage-users",
            "view-clients",
            "query-clients",
            "manage-clients",
            "view-realm",
            "manage-realm",
            "view-events",
        ];
        let account = ["manage-account", "view-profile"];
        let stock = ["offline_access", "uma_authorization"];
        for (client, roles) in [("realm-management", &management[..]), ("account", &account)] {
            self.clients
                .extend(serde_json::from_value(json!({"clientId": client})).ok());
            self.roles_mut(Some(client))
                .extend(roles.iter().copied().map(Role::named));
        }
        let everything = management.map(String::from);
        let mut management_roles = self.roles_mut(Some("realm-management")).iter_mut();
        if let Some(admin) = management_roles.find(|role| role.name == "realm-admin") {
            admin
                .composites
                .of(Some("realm-management"))
                .extend(everything);
        }
        let mut defaults = Role::named(&self.default_role());
        defaults.composites.of(None).extend(stock.map(Into::into));
        defaults
            .composites
            .of(Some("account"))
            .extend(account.map(Into::into));
        self.roles
            .realm
            .extend(stock.map(Role::named).into_iter().chain([defaults]));
    }

    pub(crate) fn add_client(&mut self, client: Client) {
        if client.service_accounts_enabled && self.service_account(&client.client_id).is_none() {
            let mut account = User {
                id: new_id(),
                username: format!("service-account-{}", client.client_id),
                enabled: true,
                service_account_client_id: Some(client.client_id.clone()),
                ..User::default()
            };
            account.roles.of(None).insert(self.default_role());
            self.users.push(account);
        }
        self.clients.push(client);
    }

    pub(crate) fn default_role(&self) -> String {
        format!("default-roles-{}", self.settings.realm.to_lowercase())
    }

    /// Keycloak derives it from each request's address, unless the realm fixes one.
    pub(crate) fn issuer(&self, asked_at: &str) -> String {
        let server = self
            .settings
            .attributes
            .get("frontendUrl")
            .map_or(asked_at, String::as_str);
        format!("{server}/realms/{}", self.settings.realm)
    }

    pub(crate) fn signing_key(&self) -> Arc<SigningKey> {
        self.keys.last().expect("a realm always has a key").clone()
    }

    pub(crate) fn client(&self, client_id: &str) -> Option<&Client> {
        self.clients
            .iter()
            .find(|client| client.client_id == client_id)
    }

    pub(crate) fn user(&self, id: &str) -> Option<&User> {
        self.users.iter().find(|user| user.id == id)
    }

    pub(crate) fn service_account(&self, client_id: &str) -> Option<&User> {
        self.users
            .iter()
            .find(|user| user.service_account_client_id.as_deref() == Some(client_id))
    }

    /// The roles that a client, or with `None` the realm, defines.
    pub(crate) fn roles(&self, client: Option<&str>) -> &[Role] {
        match client {
            Some(client) => self.roles.client.get(client).map_or(&[], Vec::as_slice),
            None => &self.roles.realm,
        }
    }

    pub(crate) fn roles_mut(&mut self, client: Option<&str>) -> &mut Vec<Role> {
        match client {
            Some(client) => self.roles.client.entry(client.into()).or_default(),
            None => &mut self.roles.realm,
        }
    }

    /// A user's own roles, those of their groups, and all that these are composed of.
    pub(crate) fn effective_roles(&self, user: &User) -> Mappings {
        let groups = self
            .groups
            .iter()
            .filter(|group| user.groups.iter().any(|path| group.contains(path)));
        let mut pending: Vec<_> = user
            .roles
            .iter()
            .chain(groups.flat_map(|group| group.roles.iter()))
            .collect();
        let mut effective = Mappings::default();
        while let Some((client, name)) = pending.pop() {
            if effective.of(client).insert(name.into()) {
                let definition = self.roles(client).iter().find(|role| role.name == name);
                pending.extend(
                    definition
                        .into_iter()
                        .flat_map(|role| role.composites.iter()),
                );
            }
        }
        effective
    }
}
