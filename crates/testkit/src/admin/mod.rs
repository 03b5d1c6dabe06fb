//! The endpoints under `/admin/realms`.

mod realms;

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::failure::{Failure, Outcome};
use crate::model::{Mappings, Realm};
use crate::oidc::live_token;
use crate::server::{Call, Server};

pub(crate) fn routes() -> Router<Arc<Server>> {
    realms::routes()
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
            any_of
                .iter()
                .chain(&["realm-admin"])
                .any(|role| held.contains(*role))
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

    /// 201, with the new thing's address under the request's.
    fn created(&self, id: &str) -> Response {
        let collection = self.head.uri.path().trim_end_matches('/');
        let location = format!("{}/admin/realms{collection}/{id}", self.asked_at);
        (StatusCode::CREATED, [(header::LOCATION, location)]).into_response()
    }
}
