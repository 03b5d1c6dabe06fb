//! A realm for each workspace that asks for one.
//!
//! A request only notes what is wanted. A loop then makes Keycloak so, and picks up after a crash.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use example_support::sql::refusal;
use example_support::{Example, variable};
use serde::Deserialize;
use serde_json::{Value, json};
use sqlx::AnyPool;
use tokio::sync::Notify;
use tower_keycloak::admin::Provisioner;
use tower_keycloak::extend::{TenantResolver, async_trait};
use tower_keycloak::{Cause, Config, Refusal, Tenants};

use crate::{App, Result};

const AUDIENCE: &str = "control-plane";
const CLIENT_ID: &str = "app";

#[derive(Clone)]
pub struct HostedAuth {
    provisioner: Option<Provisioner>,
    domain: String,
    pool: AnyPool,
    tenants: Tenants,
    has_work: Arc<Notify>,
}

impl HostedAuth {
    pub fn new(
        example: &Example,
        pool: AnyPool,
        tenants: Tenants,
    ) -> example_support::Result<Self> {
        let master = example.provisioner_config(include_str!("../master.json"))?;
        let provisioner = master
            .map(|master| Provisioner::new(&master, "ws-{id}", AUDIENCE))
            .transpose()?;
        Ok(Self {
            provisioner: provisioner.map(|provisioner| provisioner.client_id(CLIENT_ID)),
            domain: variable("SITE_DOMAIN")
                .unwrap_or_else(|| "sites.example.test".into())
                .to_lowercase(),
            pool,
            tenants,
            has_work: Arc::default(),
        })
    }

    fn provisioner(&self) -> Result<&Provisioner> {
        let unset = || {
            Refusal::new(Cause::Misconfigured)
                .with_detail("KEYCLOAK_PROVISIONER_CLIENT_ID is not set")
        };
        self.provisioner.as_ref().ok_or_else(unset)
    }

    pub async fn reconcile_forever(self) {
        loop {
            let pending = sqlx::query_as(
                "SELECT id, slug, auth FROM workspaces WHERE auth IN ('provisioning', 'disabling')",
            );
            let pending: Vec<(String, String, String)> =
                pending.fetch_all(&self.pool).await.unwrap_or_default();
            for (id, slug, status) in pending {
                if let Err(failure) = self.reconcile(&id, &slug, &status).await {
                    tracing::error!(workspace = id, %failure, "the workspace's realm is not as wanted yet");
                }
            }
            let _ = tokio::time::timeout(Duration::from_secs(5), self.has_work.notified()).await;
        }
    }

    async fn reconcile(&self, id: &str, slug: &str, status: &str) -> Result<()> {
        let provisioner = self.provisioner()?;
        let reached = if status == "provisioning" {
            // If you know the callback's path, name it in place of the wildcard.
            provisioner
                .provision(id, [format!("https://{slug}.{}/*", self.domain)])
                .await?;
            "active"
        } else {
            provisioner.disable(id).await?;
            "disabled"
        };
        let update = sqlx::query("UPDATE workspaces SET auth = $1 WHERE id = $2 AND auth = $3");
        update
            .bind(reached)
            .bind(id)
            .bind(status)
            .execute(&self.pool)
            .await
            .map(drop)
            .map_err(refusal)
    }

    fn login_details(&self, id: &str) -> Result<Json<Value>> {
        Ok(Json(
            json!({"issuer": self.provisioner()?.config(id)?.issuer(), "client_id": CLIENT_ID}),
        ))
    }
}

#[async_trait]
impl TenantResolver for HostedAuth {
    /// A realm that is still being made has no tokens yet, and is known by the time that it has.
    async fn tenants(&self) -> Result<Vec<(String, Config)>> {
        let hosted = sqlx::query_scalar(
            "SELECT id FROM workspaces WHERE auth IN ('provisioning', 'active')",
        );
        let ids: Vec<String> = hosted.fetch_all(&self.pool).await.map_err(refusal)?;
        ids.into_iter()
            .map(|id| Ok((id.clone(), self.provisioner()?.config(&id)?)))
            .collect()
    }
}

pub fn routes(app: &App) -> Router<App> {
    Router::new()
        .route("/v1/workspaces/{id}/auth", get(show).put(set_mode))
        .route_layer(app.needs("administer"))
}

pub fn public_routes() -> Router<App> {
    Router::new()
        .route("/v1/public/workspaces/by-host", get(by_host))
        .route("/v1/public/workspaces/{id}/auth/public", get(by_id))
}

#[derive(Deserialize)]
#[serde(tag = "mode", rename_all = "lowercase")]
enum Mode {
    Hosted,
    Disabled,
}

async fn set_mode(
    app: State<App>,
    id: Path<String>,
    Json(mode): Json<Mode>,
) -> Result<(StatusCode, Json<Value>)> {
    let config = app.hosted.provisioner()?.config(&id)?;
    let sql = match mode {
        Mode::Hosted => {
            "UPDATE workspaces SET auth = 'provisioning' WHERE id = $1 AND auth <> 'active'"
        }
        Mode::Disabled => {
            "UPDATE workspaces SET auth = 'disabling' WHERE id = $1 AND auth <> 'none'"
        }
    };
    sqlx::query(sql)
        .bind(&*id)
        .execute(&app.pool)
        .await
        .map_err(refusal)?;
    let status = show(app.clone(), Path(id.clone())).await?;
    match mode {
        Mode::Hosted => {
            app.hosted.tenants.insert(&id, config).map_err(|error| {
                Refusal::new(Cause::Misconfigured).with_detail(error.to_string())
            })?
        }
        Mode::Disabled => app.hosted.tenants.remove(&id),
    }
    app.hosted.has_work.notify_one();
    Ok((StatusCode::ACCEPTED, status))
}

async fn show(app: State<App>, Path(id): Path<String>) -> Result<Json<Value>> {
    let status = sqlx::query_scalar("SELECT auth FROM workspaces WHERE id = $1").bind(id);
    let status: String = status.fetch_one(&app.pool).await.map_err(refusal)?;
    Ok(Json(json!({"status": status})))
}

#[derive(Deserialize)]
struct Host {
    host: String,
}

async fn by_host(app: State<App>, Query(Host { host }): Query<Host>) -> Result<Json<Value>> {
    let host = host
        .split(':')
        .next()
        .unwrap_or_default()
        .trim_end_matches('.')
        .to_lowercase();
    let slug = host
        .strip_suffix(&format!(".{}", app.hosted.domain))
        .unwrap_or_default();
    active(
        &app,
        "SELECT id FROM workspaces WHERE slug = $1 AND auth = 'active'",
        slug,
    )
    .await
}

async fn by_id(app: State<App>, id: Path<String>) -> Result<Json<Value>> {
    active(
        &app,
        "SELECT id FROM workspaces WHERE id = $1 AND auth = 'active'",
        &id,
    )
    .await
}

async fn active(app: &App, sql: &'static str, key: &str) -> Result<Json<Value>> {
    let id: String = sqlx::query_scalar(sql)
        .bind(key)
        .fetch_one(&app.pool)
        .await
        .map_err(refusal)?;
    app.hosted.login_details(&id)
}
