use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::time::milliseconds;
use crate::{AdminClient, Listing, RawCall, Result};

/// A stored event of a user's activity, such as a login or a logout.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UserEvent {
    /// The event's id.
    pub id: String,
    /// The time of the event, by Keycloak's clock.
    #[serde(with = "crate::time")]
    pub time: SystemTime,
    /// The event's type, such as `LOGIN` or `LOGOUT`.
    #[serde(rename = "type")]
    pub kind: String,
    /// The client id of the client that was involved.
    pub client_id: Option<String>,
    /// The id of the user.
    pub user_id: Option<String>,
    /// The id of the session.
    pub session_id: Option<String>,
    /// The other details that Keycloak recorded.
    #[serde(default)]
    pub details: BTreeMap<String, Option<String>>,
}

/// A stored event of a change made through the admin API or the admin console.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AdminEvent {
    /// The event's id.
    pub id: String,
    /// The time of the event, by Keycloak's clock.
    #[serde(with = "crate::time")]
    pub time: SystemTime,
    /// The operation, which is `CREATE`, `UPDATE`, `DELETE` or `ACTION`.
    pub operation_type: String,
    /// The type of the affected resource, such as `USER` or `REALM_ROLE_MAPPING`.
    #[serde(default)]
    pub resource_type: String,
    /// The path of the call, such as `users/{id}/logout`. It is empty for the realm itself.
    #[serde(default)]
    pub resource_path: String,
    /// The other details that Keycloak recorded, such as the `username` of an organization's new
    /// member.
    #[serde(default)]
    pub details: BTreeMap<String, Option<String>>,
}

/// A realm's settings for which events it stores.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct EventSettings {
    /// Whether the realm stores user events.
    pub events_enabled: bool,
    /// The types of user event that it stores. An empty list means Keycloak's default types.
    pub enabled_event_types: Vec<String>,
    /// Whether the realm stores admin events.
    pub admin_events_enabled: bool,
}

/// The calls that read stored events, from [`AdminClient::events`].
#[doc(alias = "audit log")]
#[derive(Debug, Clone, Copy)]
pub struct Events<'a>(pub(crate) &'a AdminClient);

impl Events<'_> {
    /// Returns which events the realm stores. By default a realm stores none, and its event lists
    /// are empty.
    ///
    /// Needs the `view-events` role.
    pub async fn settings(&self) -> Result<EventSettings> {
        self.0.get(&["events", "config"]).fetch().await
    }

    /// Lists the user events from this time on, oldest first. `kinds` selects event types, and an
    /// empty slice selects all.
    ///
    /// Needs the `view-events` role.
    pub fn of_users(&self, since: SystemTime, kinds: &[&str]) -> Listing<UserEvent> {
        Listing::of_full_pages(
            kinds
                .iter()
                .fold(self.since("events", since), |call, kind| {
                    call.query("type", kind)
                }),
        )
    }

    /// Lists the admin events from this time on, oldest first. `operations` selects operation
    /// types, and an empty slice selects all.
    ///
    /// Needs the `view-events` role.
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
