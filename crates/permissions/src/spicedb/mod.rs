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
use tower_keycloak_core::internal::{Excerpt, Transport, is_private_channel, parse_url, tidy};
use tower_keycloak_core::{Cause, ConfigError, Identity, Principal, Refusal};
use url::Url;

pub use wire::{Consistency, ConsistencyToken, Relationship};

use self::wire::Operation;
use crate::authorizer::Generation;
use crate::{Authorizer, Resource, Result};

/// Keeps each reply far below our limit on its size.
const BULK_SIZE: usize = 200;
const WRITE_RELATIONSHIPS: &str = "relationships/write";

/// A client for SpiceDB's HTTP API, and an [`Authorizer`] for relationship-based access control.
///
/// As an `Authorizer` it checks with [`Consistency::Full`], so that a removed relationship takes
/// effect at once. A conditional answer, from a caveat that lacks context, counts as a denial. A
/// call fails with 503 if SpiceDB cannot be reached or rejects it. The client is cheap to clone.
///
/// Requires the `permissions` feature.
///
/// ```no_run
/// use tower_keycloak::Principal;
/// use tower_keycloak::permissions::{Consistency, Relationship, Resource, SpiceDb};
///
/// # async fn example(user: Principal) -> Result<(), Box<dyn std::error::Error>> {
/// let spicedb = SpiceDb::new("https://spicedb.example", "the preshared key")?;
/// let (workspace, owner) = (Resource::new("workspace", "42"), user.identity());
///
/// let written = spicedb.write(&[Relationship::user(&workspace, "owner", &owner)]).await?;
/// assert!(spicedb.check(&owner, "read", &workspace, Consistency::AtLeast(&written)).await?);
/// # Ok(()) }
/// ```
#[doc(alias = "ReBAC", alias = "Zanzibar", alias = "Authzed")]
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
    /// Creates a client from the URL of SpiceDB's HTTP API and its preshared key, without
    /// contacting it.
    ///
    /// # Errors
    ///
    /// Fails if the key is empty, or if the URL is neither `https` nor on loopback.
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

    /// Works like [`new`](Self::new), but allows plain HTTP to any host, and logs a warning. Anyone
    /// on that network can then read the key and forge answers.
    pub fn dangerous_allow_http(url: &str, key: &str) -> Result<Self, ConfigError> {
        tracing::warn!("SpiceDB may be reached over plain HTTP");
        Self::unchecked(url, key)
    }

    fn unchecked(url: &str, key: &str) -> Result<Self, ConfigError> {
        if tidy(key).is_empty() {
            return Err(ConfigError::new("SpiceDb::new", "needs a preshared key"));
        }
        Ok(Self {
            url: parse_url(url).map_err(|problem| ConfigError::new("SpiceDb::new", problem))?,
            key: tidy(key).into(),
            transport: Transport::with_defaults()
                .map_err(|problem| ConfigError::new("SpiceDb::new", problem))?,
            generation: Generation::default(),
            roles: Arc::default(),
        })
    }

    /// Sets the HTTP client for every call, for example to trust a private certificate authority.
    /// Build it with redirects turned off.
    #[must_use]
    pub fn http_client(mut self, client: reqwest::Client) -> Self {
        self.transport = Transport::new(client, self.transport.timeout());
        self
    }

    /// Sets the time limit for each call. The default is 5 seconds.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.transport = self.transport.with_timeout(timeout);
        self
    }

    /// Replaces SpiceDB's whole schema with this one, written in SpiceDB's schema language.
    pub async fn write_schema(&self, schema: &str) -> Result<ConsistencyToken> {
        self.change("schema/write", &wire::Schema { schema }).await
    }

    /// Adds these relationships atomically. Adding one that already exists is harmless.
    ///
    /// By default, SpiceDB accepts 1,000 distinct relationships in one call. A larger call fails
    /// with [`Cause::TooManyChanges`]. It is not split up, since the parts would not be atomic.
    pub async fn write(&self, relationships: &[Relationship]) -> Result<ConsistencyToken> {
        self.update(Operation::Touch, relationships).await
    }

    /// Deletes these relationships atomically. Deleting one that does not exist is not an error.
    /// The limit on their number is the same as for [`write`](Self::write).
    pub async fn delete(&self, relationships: &[Relationship]) -> Result<ConsistencyToken> {
        self.update(Operation::Delete, relationships).await
    }

    /// Returns whether the user has the permission on the resource, using data that is as fresh as
    /// `consistency` asks.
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

    /// Checks many pairs of permission and resource for one user, and returns the answers in the
    /// same order. It sends 200 pairs in each request. If any check fails, the whole call fails.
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
        // SpiceDB's 403 is about our key, and its 400 about our schema. Neither is the caller's
        // fault.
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
