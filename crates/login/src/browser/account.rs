//! The routes for a user who is logged in.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use serde::Serialize;
use tower_keycloak_core::oauth::GrantErrorKind;
use tower_keycloak_core::{Principal, Refusal};
use tower_keycloak_layers::internal::verifier_of;
use tower_keycloak_roles::Role;
use tower_keycloak_routes::uninterrupted;
use url::Url;

use super::source::{HX_REDIRECT, RequestKind};
use super::{Session, Site};
use crate::cookies::add_cookies;

pub(super) async fn show(
    State(site): State<Arc<Site>>,
    user: Principal,
    session: Option<Session>,
) -> Response {
    #[derive(Serialize)]
    struct Shown<'a> {
        subject: &'a str,
        username: Option<&'a str>,
        name: Option<&'a str>,
        email: Option<&'a str>,
        roles: Vec<Role<'a>>,
        csrf_token: Option<&'a str>,
    }
    let checked = async {
        verifier_of(&site.auth).check_standing(&user).await?;
        crate::gate::check_session(&site.gates, &user).await
    };
    if let Err(refusal) = checked.await {
        return refusal.with_principal(&user).into_response();
    }
    Json(Shown {
        subject: user.subject(),
        username: user.username(),
        name: user.name(),
        email: user.email(),
        roles: user.roles().collect(),
        csrf_token: session.as_ref().map(Session::csrf_token),
    })
    .into_response()
}

/// Needs no valid access token, so that logging out works while Keycloak is down.
pub(super) async fn logout(
    State(site): State<Arc<Site>>,
    request: Request,
) -> Result<Response, Refusal> {
    let (head, body) = request.into_parts();
    let Some(record) = site.sessions.find(&head.headers).await? else {
        // Our session has expired, but Keycloak's may still be alive.
        return Ok(site.logged_out(&head, KeycloakSession::MayRemain));
    };
    drop(site.check_csrf(&head, body, &record.csrf_token).await?);
    uninterrupted(async move {
        let (realm, mut cookies) = (&site.context.realm, Vec::new());
        if let Some(id) = &record.session_id {
            realm.note_logout(id, site.sessions.outlives_logout_by());
        }
        site.sessions.end(&head.headers, &mut cookies).await?;
        realm.flush_revocations().await;
        tracing::info!(subject = record.subject, "logged out");

        let half_done = "You are logged out here, but Keycloak could not be told";
        let mut response = match site.end_at_keycloak(record.refresh_token.as_deref()).await {
            Ok(at_keycloak) => site.logged_out(&head, at_keycloak),
            Err(refusal) => refusal.with_message(half_done).into_response(),
        };
        add_cookies(response.headers_mut(), cookies);
        Ok(response)
    })
    .await
}

/// What became of the user's session at Keycloak.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KeycloakSession {
    Ended,
    /// We have no refresh token that Keycloak accepts, so only the browser can end it.
    MayRemain,
}

impl Site {
    /// Ends Keycloak's session from the server, which needs no confirmation page and no ID token.
    pub(super) async fn end_at_keycloak(
        &self,
        refresh_token: Option<&str>,
    ) -> Result<KeycloakSession, Refusal> {
        let Some(refresh_token) = refresh_token else {
            return Ok(KeycloakSession::MayRemain);
        };
        match self.context.client.logout(refresh_token).await {
            Ok(()) => Ok(KeycloakSession::Ended),
            Err(error) if error.kind() == GrantErrorKind::InvalidGrant => {
                Ok(KeycloakSession::MayRemain)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn logged_out(&self, request: &Parts, at_keycloak: KeycloakSession) -> Response {
        #[derive(Serialize)]
        struct Reply<'a> {
            message: &'static str,
            #[serde(skip_serializing_if = "Option::is_none")]
            logout_url: Option<&'a str>,
        }
        let logout_page = (at_keycloak == KeycloakSession::MayRemain).then(|| self.logout_page());
        let logout_url = logout_page.as_ref().map(Url::as_str);
        let next_page = logout_url.unwrap_or(self.after_logout.as_str());
        let reply = Json(Reply {
            message: "Logout successful",
            logout_url,
        });
        match RequestKind::of(request) {
            RequestKind::Navigation => Redirect::to(next_page).into_response(),
            RequestKind::Htmx => ([(HX_REDIRECT, next_page)], reply).into_response(),
            RequestKind::Api => reply.into_response(),
        }
    }

    /// Builds the URL of Keycloak's logout page (OpenID Connect RP-Initiated Logout, section 2).
    fn logout_page(&self) -> Url {
        let mut page = self.keycloak_page("logout");
        page.query_pairs_mut()
            .append_pair("client_id", &self.client_id);
        if self.post_logout_redirect {
            let back = self.origin() + self.after_logout.as_str();
            page.query_pairs_mut()
                .append_pair("post_logout_redirect_uri", &back);
        }
        page
    }
}
