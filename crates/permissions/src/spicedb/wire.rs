//! The JSON of SpiceDB's HTTP API.

use serde::{Deserialize, Serialize};
use tower_keycloak_core::Identity;

use super::ids::object_id;
use crate::Resource;

const USER: &str = "user";

/// A point in SpiceDB's history, which each write returns. Pass it to [`Consistency::AtLeast`] to
/// make a check see that write.
///
/// It serialises to a string, which you can store.
#[doc(alias = "ZedToken", alias = "zookie")]
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConsistencyToken(String);

/// How fresh the data for a [`SpiceDb`](crate::SpiceDb) check must be.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Consistency<'a> {
    /// The check sees every write so far.
    Full,
    /// The check sees the write that returned this token, and may see later ones.
    AtLeast(&'a ConsistencyToken),
    /// The check uses whatever data is quickest, which may be about five seconds old.
    Any,
}

/// A SpiceDB relationship, which says that a user or another resource has a relation to a resource.
#[doc(alias = "tuple")]
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct Relationship {
    resource: Object,
    relation: String,
    subject: Subject,
}

impl Relationship {
    /// Creates a relationship that gives a user a relation to the resource, such as a workspace's
    /// `owner`. The schema must call the type of users `user`.
    pub fn user(resource: &Resource, relation: &str, user: &Identity) -> Self {
        Self::new(resource, relation, user.into())
    }

    /// Creates a relationship that gives `other` a relation to the resource, such as a project's
    /// parent `workspace`.
    pub fn resource(resource: &Resource, relation: &str, other: &Resource) -> Self {
        Self::new(
            resource,
            relation,
            Subject {
                object: other.into(),
            },
        )
    }

    pub(super) fn new(resource: &Resource, relation: &str, subject: Subject) -> Self {
        Self {
            resource: resource.into(),
            relation: relation.into(),
            subject,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Object {
    object_type: String,
    object_id: String,
}

impl From<&Resource> for Object {
    fn from(resource: &Resource) -> Self {
        Self {
            object_type: resource.kind().into(),
            object_id: object_id(&[resource.id()]),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Subject {
    object: Object,
}

impl Subject {
    pub(super) fn user(object_id: String) -> Self {
        Self {
            object: Object {
                object_type: USER.into(),
                object_id,
            },
        }
    }

    pub(super) fn into_id(self) -> String {
        self.object.object_id
    }
}

impl From<&Identity> for Subject {
    fn from(user: &Identity) -> Self {
        Self::user(object_id(&[&user.issuer, &user.subject]))
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Token {
    pub(super) token: ConsistencyToken,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Freshness {
    FullyConsistent(bool),
    AtLeastAsFresh(Token),
    MinimizeLatency(bool),
}

impl From<Consistency<'_>> for Freshness {
    fn from(consistency: Consistency<'_>) -> Self {
        match consistency {
            Consistency::Full => Self::FullyConsistent(true),
            Consistency::AtLeast(token) => Self::AtLeastAsFresh(Token {
                token: token.clone(),
            }),
            Consistency::Any => Self::MinimizeLatency(true),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Question<'a> {
    pub(super) resource: Object,
    pub(super) permission: &'a str,
    pub(super) subject: Subject,
}

#[derive(Serialize)]
pub(super) struct Check<'a> {
    pub(super) consistency: Freshness,
    #[serde(flatten)]
    pub(super) question: Question<'a>,
}

#[derive(Serialize)]
pub(super) struct BulkCheck<'a> {
    pub(super) consistency: Freshness,
    pub(super) items: Vec<Question<'a>>,
}

#[derive(Deserialize)]
pub(super) struct Answer {
    permissionship: String,
}

impl Answer {
    /// A conditional permission counts as a denial.
    pub(super) fn is_yes(&self) -> bool {
        self.permissionship == "PERMISSIONSHIP_HAS_PERMISSION"
    }
}

#[derive(Deserialize)]
pub(super) struct BulkAnswer {
    pub(super) pairs: Vec<Pair>,
}

#[derive(Deserialize)]
pub(super) struct Pair {
    pub(super) item: Option<Answer>,
    #[serde(default)]
    pub(super) error: Problem,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Problem {
    pub(super) message: String,
    details: Vec<Detail>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Detail {
    reason: String,
}

impl Problem {
    /// A streaming call wraps it in `error`.
    pub(super) fn parse(body: &[u8]) -> Self {
        match serde_json::from_slice(body) {
            Ok(Streamed::<Found>::Error(problem)) => problem,
            _ => serde_json::from_slice(body).unwrap_or_default(),
        }
    }

    /// A very long write exceeds the size of a gRPC message before its updates are counted.
    pub(super) fn is_too_large(&self) -> bool {
        self.message.contains("message larger than max")
            || self
                .details
                .iter()
                .any(|detail| detail.reason == "ERROR_REASON_TOO_MANY_UPDATES_IN_REQUEST")
    }
}

#[derive(Serialize)]
pub(super) struct Write<'a> {
    pub(super) updates: Vec<Update<'a>>,
}

#[derive(Serialize)]
pub(super) struct Update<'a> {
    pub(super) operation: Operation,
    pub(super) relationship: &'a Relationship,
}

#[derive(Clone, Copy, Serialize)]
pub(super) enum Operation {
    #[serde(rename = "OPERATION_TOUCH")]
    Touch,
    #[serde(rename = "OPERATION_DELETE")]
    Delete,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Read {
    pub(super) consistency: Freshness,
    pub(super) relationship_filter: Filter,
    pub(super) optional_limit: usize,
    pub(super) optional_cursor: Option<Cursor>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Filter {
    resource_type: String,
    optional_resource_id: String,
    optional_subject_filter: SubjectFilter,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct SubjectFilter {
    subject_type: &'static str,
}

impl Filter {
    pub(super) fn users_of(resource: &Resource) -> Self {
        let Object {
            object_type,
            object_id,
        } = resource.into();
        Self {
            resource_type: object_type,
            optional_resource_id: object_id,
            optional_subject_filter: SubjectFilter { subject_type: USER },
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Cursor {
    token: String,
}

/// One of the JSON values in a streamed reply.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Streamed<T> {
    Result(T),
    Error(Problem),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Found {
    pub(super) relationship: FoundRelationship,
    pub(super) after_result_cursor: Cursor,
}

#[derive(Deserialize)]
pub(super) struct FoundRelationship {
    pub(super) relation: String,
    pub(super) subject: Subject,
}

#[derive(Serialize)]
pub(super) struct Schema<'a> {
    pub(super) schema: &'a str,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Written {
    pub(super) written_at: Token,
}
