use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use tower_keycloak_core::internal::owned;
use tower_keycloak_core::{Cause, Identity, Refusal};

use super::ids::parts_of;
use super::wire::{self, Operation, Streamed, Subject};
use super::{Consistency, Relationship, SpiceDb, WRITE_RELATIONSHIPS, failure, unexpected_reply};
use crate::members::{undeclared_kind, unknown_role};
use crate::permissions::check_storable;
use crate::{Member, MemberRoles, Resource, Result};

/// With the longest ids, a page is still well below our limit on a reply's size.
const PAGE_SIZE: usize = 100;

/// The issuer of a listed member whose id cannot be read back. The subject is then that id.
const OPAQUE_ID: &str = "urn:tower-keycloak:spicedb-id";

impl SpiceDb {
    /// Declares which relations are members' roles on this kind of resource, so that you can manage
    /// them through [`MemberRoles`]. Its methods leave other relations, such as `banned`, alone.
    ///
    /// ```
    /// use tower_keycloak::permissions::SpiceDb;
    ///
    /// let spicedb = SpiceDb::new("https://spicedb.example", "the preshared key")?
    ///     .roles("workspace", ["owner", "editor", "viewer"]);
    /// # Ok::<(), tower_keycloak::ConfigError>(())
    /// ```
    #[must_use]
    pub fn roles(
        mut self,
        kind: &str,
        relations: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let roles = Arc::make_mut(&mut self.roles)
            .entry(kind.into())
            .or_default();
        roles.extend(owned(relations));
        self
    }

    fn roles_on(&self, resource: &Resource) -> Result<&BTreeSet<String>> {
        check_storable(resource)?;
        self.roles
            .get(resource.kind())
            .ok_or_else(|| undeclared_kind(resource))
    }

    /// One write names every role, so it needs no read first, and of two at once the later wins.
    async fn keep_only(
        &self,
        resource: &Resource,
        member: Subject,
        kept: Option<&str>,
    ) -> Result<()> {
        let changes: Vec<_> = (self.roles_on(resource)?.iter())
            .map(|role| {
                let operation = if kept == Some(role) {
                    Operation::Touch
                } else {
                    Operation::Delete
                };
                (operation, Relationship::new(resource, role, member.clone()))
            })
            .collect();
        let updates = (changes.iter())
            .map(|(operation, relationship)| wire::Update {
                operation: *operation,
                relationship,
            })
            .collect();
        self.change(WRITE_RELATIONSHIPS, &wire::Write { updates })
            .await?;
        Ok(())
    }

    async fn read_page(&self, request: &wire::Read) -> Result<Vec<wire::Found>> {
        let body = self.send("relationships/read", request).await?;
        serde_json::Deserializer::from_slice(&body)
            .into_iter()
            .map(|item| match item.map_err(|_| unexpected_reply())? {
                Streamed::Result(found) => Ok(found),
                // The error came in mid-stream. A partial list must not be returned as complete.
                Streamed::Error(problem) => Err(failure(Cause::Unavailable, &problem.message)),
            })
            .collect()
    }
}

#[async_trait]
impl MemberRoles for SpiceDb {
    async fn set_role(
        &self,
        resource: &Resource,
        member: &Identity,
        role: &str,
        _: &Identity,
    ) -> Result<()> {
        if !self.roles_on(resource)?.contains(role) {
            return Err(unknown_role(role));
        }
        // The id could be `*`, which stands for everyone.
        if member.issuer == OPAQUE_ID {
            return Err(Refusal::new(Cause::BadRequest).with_message(
                "A member who is known only by a SpiceDB id can be removed, but not given a role",
            ));
        }
        self.keep_only(resource, member.into(), Some(role)).await
    }

    async fn remove_member(
        &self,
        resource: &Resource,
        member: &Identity,
        _: &Identity,
    ) -> Result<()> {
        let subject = match member.issuer.as_str() {
            OPAQUE_ID => Subject::user(member.subject.clone()),
            _ => member.into(),
        };
        self.keep_only(resource, subject, None).await
    }

    async fn members(&self, resource: &Resource) -> Result<Vec<Member>> {
        let roles = self.roles_on(resource)?;
        let mut request = wire::Read {
            consistency: Consistency::Full.into(),
            relationship_filter: wire::Filter::users_of(resource),
            optional_limit: PAGE_SIZE,
            optional_cursor: None,
        };
        let mut members = Vec::new();
        loop {
            let page = self.read_page(&request).await?;
            let is_last = page.len() < PAGE_SIZE;
            for found in page {
                // A cursor also holds the revision, so all pages show the same moment.
                request.optional_cursor = Some(found.after_result_cursor);
                let wire::FoundRelationship { relation, subject } = found.relationship;
                if roles.contains(&relation) {
                    members.push(Member::new(identity_of(subject.into_id()), relation));
                }
            }
            if is_last {
                members.sort();
                return Ok(members);
            }
        }
    }
}

fn identity_of(id: String) -> Identity {
    let parts = parts_of(&id).and_then(|parts| parts.try_into().ok());
    let [issuer, subject] = parts.unwrap_or_else(|| [OPAQUE_ID.into(), id]);
    Identity { issuer, subject }
}
