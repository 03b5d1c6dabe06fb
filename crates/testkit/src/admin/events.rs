use std::sync::Arc;

use axum::extract::Query;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::Page;
use crate::failure::Outcome;
use crate::server::{Call, Server};

const VIEW_EVENTS: &[&str] = &["view-events"];

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/events", get(of_users))
        .route("/events/config", get(settings))
        .route("/admin-events", get(of_admins))
}

type Parameters = Query<Vec<(String, String)>>;

/// Applies `dateFrom`, and the parameter that lists the wanted kinds.
fn is_wanted(parameters: &Parameters, kinds_parameter: &str, kind: &str, time: u64) -> bool {
    let values = |name| {
        parameters
            .iter()
            .filter(move |(own, _)| own == name)
            .map(|(_, value)| value)
    };
    values("dateFrom").all(|from| from.parse().is_ok_and(|from: u64| from <= time))
        && (values(kinds_parameter).count() == 0
            || values(kinds_parameter).any(|wanted| wanted == kind))
}

async fn of_users(
    call: Call,
    parameters: Parameters,
    Query(page): Query<Page>,
) -> Outcome<Json<Value>> {
    call.administer(VIEW_EVENTS, |realm| {
        Ok(page.of(realm
            .user_events
            .iter()
            .filter(|event| is_wanted(&parameters, "type", event.kind, event.time))))
    })
}

async fn of_admins(
    call: Call,
    parameters: Parameters,
    Query(page): Query<Page>,
) -> Outcome<Json<Value>> {
    call.administer(VIEW_EVENTS, |realm| {
        let events = realm.admin_events.iter();
        Ok(page.of(events.filter(|event| {
            is_wanted(
                &parameters,
                "operationTypes",
                event.operation_type,
                event.time,
            )
        })))
    })
}

async fn settings(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_EVENTS, |realm| {
        let settings = &realm.settings;
        Ok(Json(json!({"eventsEnabled": settings.events_enabled, "adminEventsEnabled": settings.admin_events_enabled})))
    })
}
