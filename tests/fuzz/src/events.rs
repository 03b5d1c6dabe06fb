//! Keycloak's events. One is taken if it makes the poller do something.

use tower_keycloak::admin::{AdminEvent, UserEvent};
use tower_keycloak_core::internal::Target;

use self::change::Change;
use crate::world::World;

// These are private to the poller, which would take a round trip for each input.
#[path = "../../../crates/revocation/src/poller/admin_events.rs"]
mod admin_events;
#[path = "../../../crates/revocation/src/poller/change.rs"]
mod change;
#[path = "../../../crates/revocation/src/poller/user_events.rs"]
#[expect(dead_code, reason = "the poller uses more of it")]
mod user_events;

pub fn admin_event(_: &World, input: &[u8]) -> bool {
    let Ok(event) = serde_json::from_slice::<AdminEvent>(input) else {
        return false;
    };
    let changes = admin_events::changes(&event);
    for change in &changes {
        if let Change::User(id, _) | Change::UserEdited(id) = change {
            assert!(!id.is_empty() && event.resource_path.contains(id));
        }
    }
    let user = event.resource_path.strip_prefix("users/");
    if event.operation_type == "DELETE" && user.is_some_and(|id| !id.is_empty()) {
        assert!(!changes.is_empty(), "a deletion is never harmless");
    }
    !changes.is_empty()
}

pub fn user_event(_: &World, input: &[u8]) -> bool {
    let Ok(event) = serde_json::from_slice::<UserEvent>(input) else {
        return false;
    };
    let changes = user_events::changes(&event);
    if event.kind == "LOGOUT"
        && let Some(session) = event.session_id.filter(|id| !id.is_empty())
    {
        let ends_it = |change: &Change| matches!(change, Change::Tokens(Target::Session { id }, _) if *id == session);
        assert!(changes.iter().any(ends_it));
    }
    !changes.is_empty()
}
