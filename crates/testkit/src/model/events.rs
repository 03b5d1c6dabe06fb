use serde::Serialize;
use serde_json::Value;

use super::{Realm, new_id};

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UserEvent {
    id: String,
    pub(crate) time: u64,
    #[serde(rename = "type")]
    pub(crate) kind: &'static str,
    client_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    session_id: Option<String>,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct AdminEvent {
    id: String,
    pub(crate) time: u64,
    pub(crate) operation_type: &'static str,
    resource_type: &'static str,
    #[serde(skip_serializing_if = "String::is_empty")]
    resource_path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    details: Option<Value>,
}

impl Realm {
    /// An event of a session that exists.
    pub(crate) fn record_user_event(
        &mut self,
        kind: &'static str,
        client_id: &str,
        session_id: &str,
    ) {
        if let Some(session) = self.sessions.get(session_id) {
            let user_id = session.user_id.clone();
            self.record_event_of(kind, client_id, Some(user_id), Some(session_id.into()));
        }
    }

    pub(crate) fn record_event_of(
        &mut self,
        kind: &'static str,
        client_id: &str,
        user_id: Option<String>,
        session_id: Option<String>,
    ) {
        if self.settings.events_enabled {
            self.user_events.push(UserEvent {
                id: new_id(),
                time: self.clock.milliseconds(),
                kind,
                client_id: client_id.into(),
                user_id,
                session_id,
            });
        }
    }

    pub(crate) fn record_admin_event(
        &mut self,
        operation_type: &'static str,
        resource_type: &'static str,
        path: &str,
    ) {
        self.record_admin_event_with(operation_type, resource_type, path, None);
    }

    pub(crate) fn record_admin_event_with(
        &mut self,
        operation_type: &'static str,
        resource_type: &'static str,
        path: &str,
        details: Option<Value>,
    ) {
        if self.settings.admin_events_enabled {
            self.admin_events.push(AdminEvent {
                id: new_id(),
                time: self.clock.milliseconds(),
                operation_type,
                resource_type,
                resource_path: path.into(),
                details,
            });
        }
    }
}
