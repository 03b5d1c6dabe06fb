//! Turns changes into revocations, and asks Keycloak for what an event leaves out.

use std::collections::HashMap;

use serde::Deserialize;
use tower_keycloak_admin::{Client, Method, User};
use tower_keycloak_core::internal::Certainty::{Changed, Ended, MayHaveChanged};
use tower_keycloak_core::internal::{Certainty, Loss, Target};

use super::calls::Calls;
use super::change::Change;

/// The limit for one poll, so that a bulk update cannot delay logouts. Beyond it, the affected
/// tokens are introspected instead.
const MAX_LOOKUPS: u32 = 50;
const MAX_CLIENTS: usize = 10_000;

pub(super) struct Lookups {
    calls: Calls,
    left: u32,
    /// Each `clientId` by internal id. Tokens carry the `clientId`, and an event may have changed
    /// it.
    client_names: HashMap<String, String>,
}

impl Lookups {
    pub(super) fn new(calls: Calls) -> Self {
        Self {
            calls,
            left: 0,
            client_names: HashMap::new(),
        }
    }

    pub(super) fn begin_poll(&mut self) {
        self.left = MAX_LOOKUPS;
    }

    /// Without `view-clients` this learns nothing, and a change to a client affects the whole
    /// realm.
    pub(super) async fn learn_clients(&mut self) {
        let mut clients = self.calls.admin.clients().list();
        while self.client_names.len() < MAX_CLIENTS
            && let Ok(Some(client)) = clients.try_next().await
        {
            self.client_names.insert(client.id, client.client_id);
        }
    }

    pub(super) async fn resolve(&mut self, change: Change) -> Vec<(Target, Certainty)> {
        match change {
            Change::Tokens(target, certainty) => vec![(target, certainty)],
            Change::User(id, certainty) => of_user(id, certainty),
            Change::UserEdited(id) => {
                let certainty = match self.is_enabled(&id).await {
                    Some(true) => MayHaveChanged(Loss::Attributes),
                    Some(false) => Ended,
                    None => Changed(Loss::Attributes),
                };
                of_user(id, certainty)
            }
            // A member of two organizations has no claim for the plain scope.
            Change::MemberAdded(name) => match self.id_of(name).await {
                Some(id) => of_user(id, MayHaveChanged(Loss::Attributes)),
                None => vec![(Target::OrganizationScope, MayHaveChanged(Loss::Attributes))],
            },
            Change::UserNamed(name) => match self.id_of(Some(name)).await {
                Some(id) => of_user(id, MayHaveChanged(Loss::Nothing)),
                None => Vec::new(),
            },
            Change::MapperEdited { path, client } => {
                let loss = self.loss_by_mapper(&path).await;
                vec![(self.tokens_of(client).await, MayHaveChanged(loss))]
            }
            Change::Client(id, loss) => {
                vec![(self.tokens_of(Some(id)).await, MayHaveChanged(loss))]
            }
            Change::EventSettings => Vec::new(),
        }
    }

    fn take_one(&mut self) -> Option<&Calls> {
        self.left = self.left.checked_sub(1)?;
        Some(&self.calls)
    }

    async fn is_enabled(&mut self, id: &str) -> Option<bool> {
        let calls = self.take_one()?;
        Some(calls.make(calls.admin.users().get(id)).await.ok()?.enabled)
    }

    async fn id_of(&mut self, username: Option<String>) -> Option<String> {
        let (username, calls) = (username?.to_lowercase(), self.take_one()?);
        // Not `find_by_username`, which makes further calls to learn why it found nobody.
        let search = calls.admin.raw(Method::GET, &["users"]);
        let search = search.query("username", &username).query("exact", true);
        let mut users = calls.make(search.fetch::<Vec<User>>()).await.ok()?;
        users.retain(|user| user.username.to_lowercase() == username);
        users.pop().filter(|_| users.is_empty()).map(|user| user.id)
    }

    /// Decides what an edited mapper may take from tokens. If its claim is missing from
    /// introspection, the mapper is either hidden from introspection, which takes nothing away, or
    /// no longer writes that claim.
    async fn loss_by_mapper(&mut self, path: &str) -> Loss {
        #[derive(Deserialize)]
        struct Mapper {
            config: Places,
        }
        #[derive(Deserialize)]
        struct Places {
            #[serde(rename = "access.token.claim")]
            token: Option<String>,
            #[serde(rename = "introspection.token.claim")]
            introspection: Option<String>,
        }
        let path: Vec<_> = path.split('/').filter(|part| !part.is_empty()).collect();
        let may_view = !self.client_names.is_empty();
        let Some(calls) = self.take_one().filter(|_| may_view) else {
            return Loss::Nothing;
        };
        let is_hidden = |Places {
                             token,
                             introspection,
                         }: &Places| {
            token.as_deref() == Some("true")
                && introspection.as_deref().is_some_and(|on| on != "true")
        };
        let call = calls.admin.raw(Method::GET, &path);
        match calls.make(call.fetch::<Mapper>()).await {
            Ok(mapper) if !is_hidden(&mapper.config) => Loss::Anything,
            _ => Loss::Nothing,
        }
    }

    async fn tokens_of(&mut self, client: Option<String>) -> Target {
        let Some(id) = client else {
            return Target::Realm;
        };
        let name = self.unchanged_name_of(id).await;
        name.map_or(Target::Realm, |id| Target::Client { id })
    }

    /// A new name changes the roles in other clients' tokens too.
    async fn unchanged_name_of(&mut self, id: String) -> Option<String> {
        if self.client_names.is_empty() {
            return None;
        }
        let earlier = self.client_names.remove(&id);
        let calls = self.take_one()?;
        let call = calls.admin.raw(Method::GET, &["clients", &id]);
        let name = calls.make(call.fetch::<Client>()).await.ok()?.client_id;
        if self.client_names.len() < MAX_CLIENTS {
            self.client_names.insert(id, name.clone());
        }
        earlier.filter(|earlier| *earlier == name)
    }
}

/// A pairwise `sub` cannot be traced to its user, so all tokens that have one are checked again.
fn of_user(id: String, certainty: Certainty) -> Vec<(Target, Certainty)> {
    let loss = match certainty {
        Changed(loss) | MayHaveChanged(loss) => loss,
        _ => Loss::Nothing,
    };
    vec![
        (Target::Subject { id }, certainty),
        (Target::MappedSubjects, MayHaveChanged(loss)),
    ]
}
