mod ids;
mod members;
mod wire;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::http::Method;
use axum::http::header::CONTENT_TYPE;
use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tower_keycloak_core::internal::{Excerpt, Transport, is_private_channel, parse_address, tidy};
use tower_keycloak_core::{Cause, ConfigError, Identity, Principal, Refusal};
use url::Url;

pub use wire::{Consistency, ConsistencyToken, Relationship};

use self::wire::Operation;
use crate::authorizer::Generation;
use crate::{Authorizer, Resource, Result};

/// Keeps each reply far below our limit on its size.
const BULK_SIZE: usize = 200;
const WRITE_RELATIONSHIPS: &str = "relationships/write";

/// SpiceDB, through its HTTP API. Cheap to clone.
///
/// As an [`Authorizer`] it checks with [`Consistency::Full`]. Only a plain yes allows.
///
/// ```
/// # use tower_keycloak_permissions::*;
/// # use tower_keycloak_testkit::Token;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (url, user) = ("http://127.0.0.1:1", Token::user("ada").principal().identity());
/// let spicedb = SpiceDb::new(url, "the preshared key")?;
/// let workspace = Resource::new("workspace", "42");
///
/// match spicedb.write(&[Relationship::user(&workspace, "owner", &user)]).await {
///     Ok(written) => assert!(spicedb.check(&user, "read", &workspace, Consistency::AtLeast(&written)).await?),
///     Err(outage) => assert_eq!(outage.status(), 503),
/// }
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct SpiceDb {
    url: Url,
    key: SecretString,
    transport: Transport,
    generation: Generation,
    /// For each kind of resource, the relations that are its members' roles.
    roles: Arc<BTreeMap<String, BTreeSet<String>>>,
}

impl SpiceDb {
    /// Checks the address, which is `https` or on loopback, and makes no call.
    pub fn new(url: &str, key: &str) -> Result<Self, ConfigError> {
        let this = Self::unchecked(url, key)?;
        if !is_private_channel(&this.url) {
            return Err(ConfigError::new(
                "SpiceDb::new",
                "is plain HTTP; use https, or SpiceDb::dangerous_allow_http",
            ));
        }
        Ok(this)
    }

    /// Allows plain HTTP to any host. Anyone on that network can then read the key and forge answers.
    pub fn dangerous_allow_http(url: &str, key: &str) -> Result<Self, ConfigError> {
        tracing::warn!("SpiceDB may be reached over plain HTTP");
        Self::unchecked(url, key)
    }

    fn unchecked(url: &str, key: &str) -> Result<Self, ConfigError> {
        if tidy(key).is_empty() {
            return Err(ConfigError::new("SpiceDb::new", "needs a preshared key"));
        }
        Ok(Self {
            url: parse_address(url).map_err(|problem| ConfigError::new("SpiceDb::new", problem))?,
            key: tidy(key).into(),
            transport: Transport::with_defaults()
                .map_err(|problem| ConfigError::new("SpiceDb::new", problem))?,
            generation: Generation::default(),
            roles: Arc::default(),
        })
    }

    /// The HTTP client for every call. Build it with redirects off.
    #[must_use]
    pub fn http_client(mut self, client: reqwest::Client) -> Self {
        self.transport = Transport::new(client, self.transport.timeout());
        self
    }

    /// The limit on each call; 5 seconds by default.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.transport = self.transport.with_timeout(timeout);
        self
    }

    /// Replaces the schema.
    pub async fn write_schema(&self, schema: &str) -> Result<ConsistencyToken> {
        self.change("schema/write", &wire::Schema { schema }).await
    }

    /// Adds all these relationships, or none. Adding one twice is harmless.
    ///
    /// SpiceDB takes 1,000 different ones in a call, unless it is set up otherwise. More are refused
    /// with [`Cause::TooManyChanges`], and not split up, since the parts would not be atomic.
    pub async fn write(&self, relationships: &[Relationship]) -> Result<ConsistencyToken> {
        self.update(Operation::Touch, relationships).await
    }

    /// Deletes all these relationships, or none. One that is not there is no error. The limit is
    /// that of [`write`](Self::write).
    pub async fn delete(&self, relationships: &[Relationship]) -> Result<ConsistencyToken> {
        self.update(Operation::Delete, relationships).await
    }

    /// Whether the user has the permission.
    pub async fn check(
        &self,
        user: &Identity,
        permission: &str,
        resource: &Resource,
        consistency: Consistency<'_>,
    ) -> Result<bool> {
        let check = wire::Check {
            consistency: consistency.into(),
            question: question(user, permission, resource),
        };
        Ok(self
            .post::<wire::Answer>("permissions/check", &check)
            .await?
            .is_yes())
    }

    /// One answer for each pair of permission and resource, in order. If any fails, all do.
    pub async fn check_many(
        &self,
        user: &Identity,
        questions: &[(&str, Resource)],
        consistency: Consistency<'_>,
    ) -> Result<Vec<bool>> {
        let mut answers = Vec::with_capacity(questions.len());
        for some in questions.chunks(BULK_SIZE) {
            let items = some
                .iter()
                .map(|(permission, resource)| question(user, permission, resource))
                .collect();
            let bulk: wire::BulkAnswer = self
                .post(
                    "permissions/checkbulk",
                    &wire::BulkCheck {
                        consistency: consistency.into(),
                        items,
                    },
                )
                .await?;
            if bulk.pairs.len() != some.len() {
                return Err(failure(
                    Cause::Unavailable,
                    "not every question was answered",
                ));
            }
            for pair in bulk.pairs {
                answers.push(
                    pair.item
                        .ok_or_else(|| failure(Cause::Misconfigured, &pair.error.message))?
                        .is_yes(),
                );
            }
        }
        Ok(answers)
    }

    async fn update(
        &self,
        operation: Operation,
        relationships: &[Relationship],
    ) -> Result<ConsistencyToken> {
        // SpiceDB refuses a write that names a relationship twice.
        let mut seen = HashSet::new();
        let updates = relationships
            .iter()
            .filter(|relationship| seen.insert(*relationship))
            .map(|relationship| wire::Update {
                operation,
                relationship,
            })
            .collect();
        self.change(WRITE_RELATIONSHIPS, &wire::Write { updates })
            .await
    }

    async fn change(&self, path: &str, body: &impl Serialize) -> Result<ConsistencyToken> {
        let written: wire::Written = self.generation.after(self.post(path, body)).await?;
        Ok(written.written_at.token)
    }

    async fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        serde_json::from_slice(&self.send(path, body).await?).map_err(|_| unexpected_reply())
    }

    async fn send(&self, path: &str, body: &impl Serialize) -> Result<Vec<u8>> {
        let mut url = self.url.clone();
        url.set_path(&format!(
            "{}/v1/{path}",
            self.url.path().trim_end_matches('/')
        ));
        let request = self
            .transport
            .request(Method::POST, url)
            .bearer_auth(self.key.expose_secret());
        let request = request
            .header(CONTENT_TYPE, "application/json")
            .body(serde_json::json!(body).to_string());
        let reply = self.transport.send(request).await?;
        if reply.status.is_success() {
            return Ok(reply.body);
        }
        let problem = wire::Problem::parse(&reply.body);
        if path == WRITE_RELATIONSHIPS && problem.is_too_large() {
            return Err(
                failure(Cause::TooManyChanges, &problem.message).with_message(
                    "Too many relationships in one call; SpiceDB's default limit is 1,000",
                ),
            );
        }
        // Its 403 means our key, and its 400 our schema: neither is the caller's fault.
        let cause = if reply.status.is_client_error() {
            Cause::Misconfigured
        } else {
            Cause::Unavailable
        };
        Err(failure(
            cause,
            &format!("{}: {}", reply.status, problem.message),
        ))
    }
}

fn question<'a>(user: &Identity, permission: &'a str, resource: &Resource) -> wire::Question<'a> {
    wire::Question {
        resource: resource.into(),
        permission,
        subject: user.into(),
    }
}

fn unexpected_reply() -> Refusal {
    failure(Cause::Unavailable, "the reply is not what we expect")
}

fn failure(cause: Cause, words: &str) -> Refusal {
    Refusal::new(cause).with_detail(format!("SpiceDB: {}", Excerpt(words)))
}

#[async_trait]
impl Authorizer for SpiceDb {
    async fn allows(
        &self,
        user: &Principal,
        permission: &str,
        resource: &Resource,
    ) -> Result<bool> {
        self.check(&user.identity(), permission, resource, Consistency::Full)
            .await
    }

    fn generation(&self) -> u64 {
        self.generation.get()
    }
}
