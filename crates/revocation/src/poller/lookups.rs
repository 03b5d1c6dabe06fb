//! Turns changes into revocations, and asks Keycloak for what an event leaves out.

use std::collections::HashMap;

use tower_keycloak_admin::{AdminClient, Client, Method};
use tower_keycloak_core::internal::Certainty::{Changed, Ended, MayHaveChanged};
use tower_keycloak_core::internal::{Certainty, Loss, Target};

use super::change::Change;

/// In one poll. A bulk update must not hold up logouts, so its other tokens are checked instead.
const MAX_LOOKUPS: u32 = 50;
const MAX_CLIENTS: usize = 10_000;

pub(super) struct Lookups {
    admin: AdminClient,
    left: u32,
    /// By Keycloak's id. Tokens have the name, and an event may be what changed it.
    client_names: HashMap<String, String>,
}

impl Lookups {
    pub(super) fn new(admin: AdminClient) -> Self {
        Self {
            admin,
            left: 0,
            client_names: HashMap::new(),
        }
    }

    pub(super) fn begin_poll(&mut self) {
        self.left = MAX_LOOKUPS;
    }

    /// Without `view-clients` it learns none, and a change to a client touches the whole realm.
    pub(super) async fn learn_clients(&mut self) {
        let mut clients = self.admin.clients().list();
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
            Change::MemberAdded(name) => match self.id_of(name).await {
                Some(id) => of_user(id, MayHaveChanged(Loss::Nothing)),
                None => vec![(Target::OrganizationScope, MayHaveChanged(Loss::Nothing))],
            },
            Change::Client(id, loss) => {
                let name = self.unchanged_name_of(id).await;
                let target = name.map_or(Target::Realm, |id| Target::Client { id });
                vec![(target, MayHaveChanged(loss))]
            }
            Change::EventSettings => Vec::new(),
        }
    }

    fn take_one(&mut self) -> Option<&AdminClient> {
        self.left = self.left.checked_sub(1)?;
        Some(&self.admin)
    }

    async fn is_enabled(&mut self, id: &str) -> Option<bool> {
        Some(self.take_one()?.users().get(id).await.ok()?.enabled)
    }

    async fn id_of(&mut self, username: Option<String>) -> Option<String> {
        let username = username?;
        let user = self.take_one()?.users().find_by_username(&username).await;
        Some(user.ok()??.id)
    }

    /// A new name changes the roles in other clients' tokens too.
    async fn unchanged_name_of(&mut self, id: String) -> Option<String> {
        if self.client_names.is_empty() {
            return None;
        }
        let earlier = self.client_names.remove(&id);
        let call = self.take_one()?.raw(Method::GET, &["clients", &id]);
        let name = call.fetch::<Client>().await.ok()?.client_id;
        if self.client_names.len() < MAX_CLIENTS {
            self.client_names.insert(id, name.clone());
        }
        earlier.filter(|earlier| *earlier == name)
    }
}

/// Nothing tells whose a pairwise `sub` is, so all tokens that have one are checked.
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
