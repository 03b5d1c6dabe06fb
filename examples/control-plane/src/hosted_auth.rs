//! A realm for each workspace that asks for one.
//!
//! A request only notes what is wanted. A loop then makes Keycloak so, and picks up after a crash.

use std::collections::HashSet;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::AnyPool;
use tokio::sync::Notify;
use tower_keycloak::admin::{Provisioner, RealmStatus};
use tower_keycloak::extend::{TenantResolver, async_trait};
use tower_keycloak::{Cause, Config, JsonBody, Refusal, Tenants, Variables};

use crate::settings::Sites;
use crate::sql::refusal;
use crate::{App, Result};

const AUDIENCE: &str = "control-plane";
const CLIENT_ID: &str = "app";

#[derive(Clone)]
pub struct HostedAuth {
    pub sites: Sites,
    provisioner: Option<Provisioner>,
    pool: AnyPool,
    tenants: Tenants,
    has_work: Arc<Notify>,
}

/// What a workspace's site needs to start a login.
#[derive(Serialize)]
pub struct LoginDetails {
    issuer: String,
    client_id: &'static str,
}

impl HostedAuth {
    pub fn new(
        master: Option<Config>,
        variables: &Variables,
        pool: AnyPool,
        tenants: Tenants,
    ) -> Result<Self, Box<dyn Error>> {
        let provisioner = master
            .map(|master| Provisioner::new(&master, "ws-{id}", AUDIENCE))
            .transpose()?;
        Ok(Self {
            sites: Sites::new(variables)?,
            provisioner: provisioner.map(|provisioner| provisioner.client_id(CLIENT_ID)),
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
        // An active realm is visited once after each start, in case its redirect URI has changed.
        let mut visited = HashSet::new();
        loop {
            let rows = sqlx::query_as(
                "SELECT id, slug, auth FROM workspaces \
                 WHERE auth IN ('provisioning', 'disabling', 'active') ORDER BY auth = 'active'",
            );
            let rows = rows.fetch_all(&self.pool).await;
            let rows: Vec<(String, String, String)> = rows.unwrap_or_else(|failure| {
                tracing::error!(%failure, "the workspaces could not be read");
                Vec::new()
            });
            for (id, slug, status) in rows {
                if status == "active" && visited.contains(&id) {
                    continue;
                }
                match self.reconcile(&id, &slug, &status).await {
                    Ok(()) => drop(visited.insert(id)),
                    Err(failure) => {
                        tracing::error!(workspace = id, %failure, "the workspace's realm is not as wanted yet")
                    }
                }
            }
            let _ = tokio::time::timeout(Duration::from_secs(5), self.has_work.notified()).await;
        }
    }

    async fn reconcile(&self, id: &str, slug: &str, status: &str) -> Result<()> {
        let provisioner = self.provisioner()?;
        if status == "disabling" {
            provisioner.disable(id).await?;
            return self.advance(id, "disabling", "disabled").await;
        }
        // A realm that an operator has turned off in Keycloak stays off.
        if status == "active" && provisioner.status(id).await? != RealmStatus::Active {
            tracing::warn!(
                workspace = id,
                "the workspace's realm is not active in Keycloak"
            );
            return Ok(());
        }
        let redirect_uri = self.sites.redirect_uri(slug);
        provisioner.provision(id, [redirect_uri]).await?;
        self.advance(id, "provisioning", "active").await?;
        // If another replica has disabled the realm meanwhile, we may just have enabled it again.
        self.advance(id, "disabled", "disabling").await
    }

    async fn advance(&self, id: &str, from: &str, to: &str) -> Result<()> {
        let update = sqlx::query("UPDATE workspaces SET auth = $1 WHERE id = $2 AND auth = $3");
        let update = update.bind(to).bind(id).bind(from);
        update.execute(&self.pool).await.map(drop).map_err(refusal)
    }

    pub fn login_details(&self, id: &str) -> Result<LoginDetails> {
        Ok(LoginDetails {
            issuer: self.provisioner()?.config(id)?.issuer(),
            client_id: CLIENT_ID,
        })
    }
}

#[async_trait]
impl TenantResolver for HostedAuth {
    /// A realm that is still being made has no tokens yet, and is known by the time that it has.
    async fn tenants(&self) -> Result<Vec<(String, Config)>> {
        // The platform's own routes must still start. The reconciliation logs what is missing.
        if self.provisioner.is_none() {
            return Ok(Vec::new());
        }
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

#[derive(Deserialize)]
#[serde(tag = "mode", rename_all = "lowercase")]
enum Mode {
    Hosted,
    Disabled,
}

async fn set_mode(
    app: State<App>,
    id: Path<String>,
    JsonBody(mode): JsonBody<Mode>,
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
