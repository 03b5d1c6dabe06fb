use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use axum::Json;
use axum::extract::State;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tower_keycloak_core::oauth::Tokens;
use tower_keycloak_core::{Principal, Refusal};
use tower_keycloak_layers::internal::verifier_of;
use tower_keycloak_roles::AdminRole;
use tower_keycloak_routes::{JsonFields, Message, uninterrupted};

use super::{TokenRoutes, end_refused_session};
use crate::gate::{admit, verify_fresh};
use crate::rate_limit::check_rate;

type Routes = State<Arc<TokenRoutes>>;

pub(super) async fn login(
    State(routes): Routes,
    request: Parts,
    body: JsonFields,
) -> Result<Response, Refusal> {
    let (email, password) = (
        body.text("email")?.trim().to_owned(),
        body.text("password")?.to_owned(),
    );
    check_rate(&routes.rate_limit, &request, &email).await?;
    uninterrupted(async move {
        let tokens = routes.backend.login(&email, &password).await?;
        if let Err(refusal) = routes.check_gates(&tokens).await {
            end_refused_session(&*routes.backend, &tokens).await;
            return Err(refusal);
        }
        Ok(token_reply(&tokens))
    })
    .await
}

pub(super) async fn refresh(State(routes): Routes, body: JsonFields) -> Result<Response, Refusal> {
    uninterrupted(async move {
        let refresh_token = body.text("refresh_token")?.trim();
        let key = digest(&SHA256, refresh_token.as_bytes()).as_ref().to_vec();
        let tokens = match routes.held_up.remove(&key).await {
            Some(tokens) => tokens,
            None => routes.backend.refresh(refresh_token).await?,
        };
        let Err(refusal) = routes.check_gates(&tokens).await else {
            return Ok(token_reply(&tokens));
        };
        if refusal.status().is_server_error() {
            routes.held_up.insert(key, tokens).await;
        } else {
            end_refused_session(&*routes.backend, &tokens).await;
        }
        Err(refusal)
    })
    .await
}

pub(super) async fn logout(
    State(routes): Routes,
    body: JsonFields,
) -> Result<Json<Message>, Refusal> {
    uninterrupted(async move {
        routes
            .backend
            .logout(body.text("refresh_token")?.trim())
            .await
    })
    .await?;
    Ok(Json(Message {
        message: "Logout successful",
    }))
}

pub(super) async fn verify_session(
    State(routes): Routes,
    user: Principal,
) -> Result<Response, Refusal> {
    #[derive(Serialize)]
    struct Session<'a> {
        valid: bool,
        subject: &'a str,
        username: &'a str,
    }
    routes.check_session(&user).await?;
    Ok(Json(Session {
        valid: true,
        subject: user.subject(),
        username: username(&user),
    })
    .into_response())
}

pub(super) async fn me(State(routes): Routes, user: Principal) -> Result<Response, Refusal> {
    #[derive(Serialize)]
    struct Me<'a> {
        subject: &'a str,
        username: &'a str,
        role: Option<AdminRole>,
    }
    routes.check_session(&user).await?;
    Ok(Json(Me {
        subject: user.subject(),
        username: username(&user),
        role: user.admin_role(),
    })
    .into_response())
}

fn username(user: &Principal) -> &str {
    user.username().unwrap_or(user.subject())
}

fn token_reply(tokens: &Tokens) -> Response {
    #[derive(Serialize)]
    struct Reply<'a> {
        access_token: &'a str,
        refresh_token: Option<&'a str>,
        expires_in: u64,
        token_type: &'static str,
    }
    Json(Reply {
        access_token: tokens.access_token(),
        refresh_token: tokens.refresh_token(),
        expires_in: tokens.expires_in().as_secs(),
        token_type: "Bearer",
    })
    .into_response()
}

impl TokenRoutes {
    async fn check_session(&self, user: &Principal) -> Result<(), Refusal> {
        let checked = async {
            verifier_of(&self.auth).check_standing(user).await?;
            self.backend.check_session(user).await
        };
        checked
            .await
            .map_err(|refusal| refusal.with_principal(user))?;
        admit(&self.gates, user).await
    }

    async fn check_gates(&self, tokens: &Tokens) -> Result<(), Refusal> {
        if self.gates.is_empty() {
            return Ok(());
        }
        admit(
            &self.gates,
            &verify_fresh(verifier_of(&self.auth), tokens).await?,
        )
        .await
    }
}
