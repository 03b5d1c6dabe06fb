use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tower_keycloak_core::Algorithm;

use super::events::{AdminEvent, UserEvent};
use super::profile::Profile;
use super::scopes::{STOCK_DEFAULTS, STOCK_OPTIONALS};
use super::session::Session;
use super::{
    Client, ClientScope, Code, Group, LogoutNotice, Mappings, Organization, Role, User, new_id,
};
use crate::gaps::Gaps;
use crate::keys::SigningKey;
use crate::{SentEmail, TestClock};

/// The parts of a realm's JSON that the mock reads. It ignores the rest.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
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
    #[serde(default)]
    client_scopes: Vec<ClientScope>,
    #[serde(default)]
    organizations: Vec<Organization>,
    #[serde(default)]
    components: Value,
    #[serde(default)]
    identity_providers: Vec<Value>,
    #[serde(default)]
    brute_force_protected: bool,
}

impl RealmFile {
    /// It is JSON within the JSON.
    fn profile(&self) -> Option<Profile> {
        let component = &self.components["org.keycloak.userprofile.UserProfileProvider"][0];
        let text = component["config"]["kc.user.profile.config"][0].as_str()?;
        serde_json::from_str(text).ok().map(Profile)
    }

    fn gaps(&self) -> Gaps {
        let storage = &self.components["org.keycloak.storage.UserStorageProvider"];
        let features = [
            (self.brute_force_protected, "brute-force detection"),
            (!self.identity_providers.is_empty(), "identity providers"),
            (!storage[0].is_null(), "user federation"),
        ];
        let gaps = Gaps::default();
        let used = features.into_iter().filter(|(is_used, _)| *is_used);
        used.for_each(|(_, feature)| gaps.note(feature));
        gaps
    }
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
    #[serde(default)]
    pub(crate) organizations_enabled: bool,
    #[serde(default)]
    pub(crate) internationalization_enabled: bool,
    #[serde(default = "twelve_hours")]
    pub(crate) action_token_generated_by_admin_lifespan: u64,
    /// What a client gets that names no scopes, beside the stock ones.
    #[serde(default)]
    default_default_client_scopes: Vec<String>,
    #[serde(default)]
    default_optional_client_scopes: Vec<String>,
}

fn twelve_hours() -> u64 {
    12 * 3600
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
    pub(crate) client_scopes: Vec<ClientScope>,
    pub(crate) groups: Vec<Group>,
    pub(crate) organizations: Vec<Organization>,
    pub(crate) users: Vec<User>,
    pub(crate) sessions: HashMap<String, Session>,
    pub(crate) codes: HashMap<String, Code>,
    /// The token endpoint's replies to codes that no login page gave out.
    pub(crate) prepared_codes: HashMap<String, Value>,
    pub(crate) emails: Vec<SentEmail>,
    pub(crate) gaps: Gaps,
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
            profile: file.profile().unwrap_or_default(),
            gaps: file.gaps(),
            settings: file.settings,
            clock,
            roles: file.roles,
            clients: Vec::new(),
            client_scopes: file.client_scopes,
            groups: Vec::new(),
            organizations: Vec::new(),
            users: Vec::new(),
            sessions: HashMap::new(),
            codes: HashMap::new(),
            prepared_codes: HashMap::new(),
            emails: Vec::new(),
            user_events: Vec::new(),
            admin_events: Vec::new(),
            outbox: Vec::new(),
        };
        for group in file.groups {
            realm.add_group(group, None);
        }
        for mut user in file.users {
            user.username = user.username.to_lowercase();
            user.email = user.email.as_deref().map(str::to_lowercase);
            user.groups = realm.group_ids(&user.groups);
            realm.users.push(user);
        }
        for organization in file.organizations {
            realm.import_organization(organization);
        }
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
            "query-groups",
            "query-organizations",
            "view-organizations",
            "manage-organizations",
        ];
        for name in STOCK_DEFAULTS.into_iter().chain(STOCK_OPTIONALS) {
            if self.client_scope(name).is_none() {
                self.client_scopes.push(ClientScope::stock(name));
            }
        }
        let account = ["manage-account", "view-profile"];
        let stock = ["offline_access", "uma_authorization"];
        for (client, roles) in [("realm-management", &management[..]), ("account", &account)] {
            let built_in = serde_json::from_value(json!({"clientId": client}));
            built_in
                .into_iter()
                .for_each(|client| self.add_client(client));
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

    pub(crate) fn add_client(&mut self, mut client: Client) {
        if client.default_client_scopes.is_none() && client.optional_client_scopes.is_none() {
            let settings = &self.settings;
            let with = |stock: &[&str], own: &[String], elsewhere: &[String]| {
                let stock = stock.iter().map(|name| name.to_string());
                let stock = stock.filter(|name| !own.contains(name) && !elsewhere.contains(name));
                Some(stock.chain(own.iter().cloned()).collect())
            };
            let (defaults, optionals) = (
                &settings.default_default_client_scopes,
                &settings.default_optional_client_scopes,
            );
            client.default_client_scopes = with(&STOCK_DEFAULTS, defaults, optionals);
            client.optional_client_scopes = with(&STOCK_OPTIONALS, optionals, defaults);
        }
        client.default_client_scopes.get_or_insert_default();
        client.optional_client_scopes.get_or_insert_default();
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

    /// Keycloak derives it from each request's URL, unless the realm fixes one.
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

    pub(crate) fn users_by_name(&self, is_wanted: impl Fn(&User) -> bool) -> Vec<&User> {
        let mut users: Vec<_> = self.users.iter().filter(|user| is_wanted(user)).collect();
        users.sort_by_key(|user| &user.username);
        users
    }

    pub(crate) fn remove_user(&mut self, id: &str) {
        self.users.retain(|user| user.id != id);
        self.sessions.retain(|_, session| session.user_id != id);
        for organization in &mut self.organizations {
            organization.members.retain(|member| member.user_id != id);
        }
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

    pub(crate) fn remove_role(&mut self, client: Option<&str>, name: &str) {
        self.roles_mut(client).retain(|role| role.name != name);
        let roles = (self.roles.realm.iter_mut()).chain(self.roles.client.values_mut().flatten());
        let holders = (roles.map(|role| &mut role.composites))
            .chain(self.users.iter_mut().map(|user| &mut user.roles))
            .chain(self.groups.iter_mut().map(|group| &mut group.roles));
        for held in holders {
            held.of(client).remove(name);
        }
    }

    /// A user's own roles, those of their groups, and all that these are composed of.
    pub(crate) fn effective_roles(&self, user: &User) -> Mappings {
        let groups = self.groups_of(user).flat_map(|group| self.lineage(group));
        self.with_composites(groups.map(|group| &group.roles).chain([&user.roles]))
    }

    pub(crate) fn with_composites<'r>(
        &'r self,
        held: impl Iterator<Item = &'r Mappings>,
    ) -> Mappings {
        let mut pending: Vec<_> = held.flat_map(Mappings::iter).collect();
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
