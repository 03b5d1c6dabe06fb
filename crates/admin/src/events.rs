use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::time::milliseconds;
use crate::{AdminClient, Listing, RawCall, Result};

/// Something that a user did.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UserEvent {
    /// Keycloak's id.
    pub id: String,
    /// When, by Keycloak's clock.
    #[serde(with = "crate::time")]
    pub time: SystemTime,
    /// Such as `LOGIN` or `LOGOUT`.
    #[serde(rename = "type")]
    pub kind: String,
    /// Through which client.
    pub client_id: Option<String>,
    /// Who.
    pub user_id: Option<String>,
    /// In which session.
    pub session_id: Option<String>,
    /// What else Keycloak recorded.
    #[serde(default)]
    pub details: BTreeMap<String, Option<String>>,
}

/// Something that an administrator did.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AdminEvent {
    /// Keycloak's id.
    pub id: String,
    /// When, by Keycloak's clock.
    #[serde(with = "crate::time")]
    pub time: SystemTime,
    /// `CREATE`, `UPDATE`, `DELETE` or `ACTION`.
    pub operation_type: String,
    /// Such as `USER` or `REALM_ROLE_MAPPING`.
    #[serde(default)]
    pub resource_type: String,
    /// Such as `users/{id}/logout`; empty for the realm itself.
    #[serde(default)]
    pub resource_path: String,
    /// What else Keycloak recorded, such as the `username` of an organization's new member.
    #[serde(default)]
    pub details: BTreeMap<String, Option<String>>,
}

/// Which events a realm stores.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct EventSettings {
    /// Whether it stores user events.
    pub events_enabled: bool,
    /// Of which kinds; none means Keycloak's usual ones.
    pub enabled_event_types: Vec<String>,
    /// Whether it stores admin events.
    pub admin_events_enabled: bool,
}

/// From [`AdminClient::events`]. It needs `view-events`. Lists run from the oldest event.
#[derive(Debug, Clone, Copy)]
pub struct Events<'a>(pub(crate) &'a AdminClient);

impl Events<'_> {
    /// Which events are stored. A stock realm stores none, and its lists are then empty.
    pub async fn settings(&self) -> Result<EventSettings> {
        self.0.get(&["events", "config"]).fetch().await
    }

    /// User events of these kinds, or with none named, of all.
    pub fn of_users(&self, since: SystemTime, kinds: &[&str]) -> Listing<UserEvent> {
        Listing::of_full_pages(
            kinds
                .iter()
                .fold(self.since("events", since), |call, kind| {
                    call.query("type", kind)
                }),
        )
    }

    /// Admin events of these operation types, or with none named, of all.
    pub fn of_admins(&self, since: SystemTime, operations: &[&str]) -> Listing<AdminEvent> {
        let call = self.since("admin-events", since);
        Listing::of_full_pages(operations.iter().fold(call, |call, operation| {
            call.query("operationTypes", operation)
        }))
    }

    fn since(&self, list: &str, since: SystemTime) -> RawCall {
        self.0
            .get(&[list])
            .query("dateFrom", milliseconds(since))
            .query("direction", "asc")
    }
}
