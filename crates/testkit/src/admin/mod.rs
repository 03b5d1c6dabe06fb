//! The endpoints under `/admin/realms`.

mod clients;
mod events;
mod groups;
mod members;
mod organizations;
mod profile;
mod realms;
mod roles;
mod scopes;
mod search;
mod user_search;
mod users;

use std::sync::Arc;

use axum::Router;
use axum::extract::OriginalUri;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use self::search::Page;
use crate::failure::{Failure, Outcome};
use crate::model::{Mappings, Realm};
use crate::oidc::live_token;
use crate::server::{Call, Server};

const QUERY_USERS: &[&str] = &["query-users", "view-users", "manage-users"];
const VIEW_USERS: &[&str] = &["view-users", "manage-users"];
const MANAGE_USERS: &[&str] = &["manage-users"];
const QUERY_CLIENTS: &[&str] = &["query-clients", "view-clients", "manage-clients"];
const VIEW_CLIENTS: &[&str] = &["view-clients", "manage-clients"];
const MANAGE_CLIENTS: &[&str] = &["manage-clients"];

pub(crate) fn routes() -> Router<Arc<Server>> {
    let of_realm = users::routes()
        .merge(user_search::routes())
        .merge(profile::routes())
        .merge(groups::routes())
        .merge(organizations::routes())
        .merge(members::routes())
        .merge(scopes::routes())
        .merge(roles::routes())
        .merge(clients::routes())
        .merge(events::routes());
    realms::routes().nest("/{realm}", of_realm)
}

/// Overwrites the fields that `change` names.
fn merge<T: Serialize + DeserializeOwned>(
    target: &mut T,
    change: Map<String, Value>,
) -> Outcome<()> {
    let mut fields = json!(target);
    change
        .into_iter()
        .for_each(|(name, value)| fields[name] = value);
    *target =
        serde_json::from_value(fields).map_err(|_| Failure::plain(400, "Cannot parse the JSON"))?;
    Ok(())
}

impl Call {
    /// The caller's roles, if their token is a live one of this realm.
    fn roles_in(&self, realm: &str) -> Option<Mappings> {
        let realms = self.server.realms();
        let realm = realms.get(realm)?;
        let (_, user) = live_token(realm, &realm.issuer(&self.asked_at), self.bearer()?)?;
        Some(realm.effective_roles(user))
    }

    /// Passes for an administrator of `master`, and for a holder of one of these
    /// `realm-management` roles in the realm of the path.
    fn authorise(&self, any_of: &[&str]) -> Outcome<()> {
        let allowed = if let Some(roles) = self.roles_in("master") {
            ["admin", "create-realm"]
                .iter()
                .any(|role| roles.realm_roles.contains(*role))
        } else {
            let roles = self
                .parameter("realm")
                .and_then(|realm| self.roles_in(realm));
            let mut roles = roles.ok_or_else(|| Failure::plain(401, "HTTP 401 Unauthorized"))?;
            let held = roles.of(Some("realm-management"));
            any_of.iter().any(|role| held.contains(*role))
        };
        allowed
            .then_some(())
            .ok_or_else(|| Failure::plain(403, "HTTP 403 Forbidden"))
    }

    fn administer<T>(
        &self,
        any_of: &[&str],
        work: impl FnOnce(&mut Realm) -> Outcome<T>,
    ) -> Outcome<T> {
        self.authorise(any_of)?;
        self.in_realm(|realm, _| work(realm))
    }

    /// Makes a change, given the realm and its issuer, and stores it as this kind of admin event.
    fn change(
        &self,
        any_of: &[&str],
        (operation, resource): (&'static str, &'static str),
        work: impl FnOnce(&mut Realm, &str) -> Outcome<()>,
    ) -> Outcome<StatusCode> {
        self.authorise(any_of)?;
        self.in_realm(|realm, issuer| {
            work(realm, issuer)?;
            realm.record_admin_event(operation, resource, &self.path_within_realm());
            Ok(StatusCode::NO_CONTENT)
        })
    }

    /// As [`created`](Self::created), and stores the admin event.
    fn created_in(&self, realm: &mut Realm, resource: &'static str, id: &str) -> Response {
        let path = format!("{}/{id}", self.path_within_realm());
        realm.record_admin_event("CREATE", resource, &path);
        self.created(id)
    }

    /// Decoded, as Keycloak stores it.
    fn path_within_realm(&self) -> String {
        let encoded = self.path().splitn(5, '/').nth(4).unwrap_or_default();
        percent_decode_str(encoded).decode_utf8_lossy().into()
    }

    /// Answers 201, with the new item's URL in `Location`.
    fn created(&self, id: &str) -> Response {
        let id = utf8_percent_encode(id, NON_ALPHANUMERIC)
            .to_string()
            .replace("%2D", "-");
        let location = format!("{}{}/{id}", self.asked_at, self.path());
        (StatusCode::CREATED, [(header::LOCATION, location)]).into_response()
    }

    fn path(&self) -> &str {
        self.head
            .extensions
            .get()
            .map_or("", |OriginalUri(uri)| uri.path())
    }
}
