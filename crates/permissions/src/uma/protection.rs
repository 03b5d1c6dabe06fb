//! Keycloak's protection API, where a resource server keeps its own resources.

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tower_keycloak_core::internal::Reply;
use tower_keycloak_core::{Cause, Refusal};
use url::Url;

use super::{ResourceServer, failure};
use crate::Result;

const ENDPOINT: &str = "the protection API";

/// A resource as Keycloak has it.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Stored {
    #[serde(rename = "_id", skip_serializing_if = "String::is_empty")]
    pub(super) id: String,
    name: String,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    kind: Option<String>,
    #[serde(default)]
    scopes: Vec<Scope>,
    /// An update erases what it leaves out.
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Serialize, Deserialize)]
struct Scope {
    name: String,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

impl Stored {
    /// Returns whether any scope was new.
    fn add_scopes(&mut self, names: &[String]) -> bool {
        let before = self.scopes.len();
        for name in names {
            if self.scopes.iter().all(|scope| scope.name != *name) {
                self.scopes.push(Scope {
                    name: name.clone(),
                    rest: Map::new(),
                });
            }
        }
        self.scopes.len() > before
    }
}

impl ResourceServer {
    pub(super) async fn register(&self, name: &str, kind: &str, scopes: &[String]) -> Result<()> {
        let mut new = Stored {
            name: name.into(),
            kind: Some(kind.into()),
            ..Stored::default()
        };
        new.add_scopes(scopes);
        // Keycloak also answers 409 when another call creates one of the scopes at that moment.
        let mut attempts_left = 3;
        loop {
            let reply = match self.find(name).await? {
                None => self.call(Method::POST, self.url(None), Some(&new)).await?,
                Some(mut stored) => {
                    if !stored.add_scopes(scopes) {
                        return Ok(());
                    }
                    let url = self.url(Some(&stored.id));
                    self.call(Method::PUT, url, Some(&stored)).await?
                }
            };
            attempts_left -= 1;
            match reply.status {
                StatusCode::CREATED | StatusCode::NO_CONTENT => return Ok(()),
                StatusCode::CONFLICT if attempts_left > 0 => {}
                StatusCode::CONFLICT => {
                    let refusal = Refusal::new(Cause::Conflict);
                    return Err(refusal.with_message("That resource's name is taken"));
                }
                _ => return Err(failure(ENDPOINT, &reply)),
            }
        }
    }

    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        let Some(stored) = self.find(name).await? else {
            return Ok(());
        };
        let url = self.url(Some(&stored.id));
        let reply = self.call(Method::DELETE, url, None).await?;
        match reply.status {
            StatusCode::NO_CONTENT | StatusCode::NOT_FOUND => Ok(()),
            _ => Err(failure(ENDPOINT, &reply)),
        }
    }

    /// Our client's own resource of that name.
    pub(super) async fn find(&self, name: &str) -> Result<Option<Stored>> {
        let mut url = self.url(None);
        url.query_pairs_mut().extend_pairs([
            ("name", name),
            ("exactName", "true"),
            ("owner", &self.client_id),
            ("deep", "true"),
        ]);
        let reply = self.call(Method::GET, url, None).await?;
        match serde_json::from_slice::<Vec<Stored>>(&reply.body) {
            // Even `exactName` ignores letter case.
            Ok(found) if reply.status == StatusCode::OK => {
                Ok(found.into_iter().find(|stored| stored.name == name))
            }
            _ => Err(failure(ENDPOINT, &reply)),
        }
    }

    fn url(&self, id: Option<&str>) -> Url {
        let mut url = self.realm.backend.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            let resources = ["authz", "protection", "resource_set"];
            path.pop_if_empty().extend(resources).extend(id);
        }
        url
    }

    /// Calls as the service account, and once more with a new token if Keycloak refuses that one.
    async fn call(&self, method: Method, url: Url, body: Option<&Stored>) -> Result<Reply> {
        let (transport, mut may_retry) = (&self.realm.transport, true);
        loop {
            let tokens = self.account.tokens().await?;
            let mut request =
                (transport.request(method.clone(), url.clone())).bearer_auth(tokens.access_token());
            if let Some(body) = body {
                request = (request.header(CONTENT_TYPE, "application/json"))
                    .body(serde_json::json!(body).to_string());
            }
            let reply = transport.send(request).await?;
            // The old token may also be from before the account was given its role.
            let is_refused = [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN];
            if !is_refused.contains(&reply.status) || !std::mem::take(&mut may_retry) {
                return Ok(reply);
            }
            self.account.discard(&tokens);
        }
    }
}
