use http::StatusCode;
use serde::{Deserialize, Serialize};
use tower_keycloak_core::internal::{Excerpt, Reply};
use tower_keycloak_core::oauth::{GrantError, GrantErrorKind};
use tower_keycloak_core::{Cause, Refusal};

use crate::Actor;

/// The reason why an admin call failed.
///
/// It converts into a [`Refusal`], so a handler can use `?`. A problem with the request becomes
/// 400, 404 or 409. A problem with this service or with Keycloak becomes 503, and its details go
/// only to the log. A client that acts [as the caller](crate::AdminClient::as_caller) can also give
/// 401 and 403.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    /// There is no such user, role, group, client or realm.
    #[error("{0}")]
    NotFound(String),
    /// The name or e-mail address is taken.
    #[error("{0}")]
    Conflict(String),
    /// The realm's password policy refuses the password.
    #[error("{0}")]
    PasswordPolicy(String),
    /// The realm's user profile refuses these fields.
    #[error("{}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "))]
    InvalidFields(Vec<FieldError>),
    /// The request is invalid for another reason.
    #[error("{0}")]
    BadRequest(String),
    /// This feature role is not on the allowlist.
    #[error("Role {} cannot be granted or removed", Excerpt(.0))]
    NotGrantable(String),
    /// The user profile does not let administrators write this attribute, so Keycloak would
    /// silently drop it.
    #[error(
        "the user profile does not let administrators write the attribute {}, so Keycloak would drop it; \
         declare it with `profile().declare(..)`, or under Realm settings > User profile",
        Excerpt(.0)
    )]
    UndeclaredAttribute(String),
    /// The account that the client acts as lacks a role.
    #[error("{} needs {}", .actor.name(), needed(*.role, *.second_role))]
    #[non_exhaustive]
    Forbidden {
        /// The missing role. It is `None` if the token has all the roles that the call usually
        /// needs.
        role: Option<&'static str>,
        /// A second missing role, if the call needs two.
        second_role: Option<&'static str>,
        /// The kind of account that lacks the role.
        actor: Actor,
    },
    /// The set-up is wrong. For example, the service account or the admin user gets no token,
    /// Keycloak refuses that token, or the realm has no SMTP server.
    #[error("{0}")]
    Misconfigured(String),
    /// Keycloak gave no usable answer. A change may still have been made.
    #[error("{0}")]
    Unavailable(String),
    /// Keycloak refuses the caller's own token.
    #[error("the admin API refuses the caller's token")]
    InvalidToken,
    /// The user with this id is a managed member, whom Keycloak would delete. Nothing was changed.
    #[error(
        "A member exists only through the organization, so removing them would delete the user"
    )]
    ManagedMember(String),
    /// This version of Keycloak, or the mock, does not implement the call.
    #[error("{0}")]
    Unsupported(String),
}

fn needed(role: Option<&str>, second_role: Option<&str>) -> String {
    let Some(role) = role else {
        return "another `realm-management` role".into();
    };
    if role == "create-realm" {
        return format!("the role `{role}` in the realm `master`");
    }
    let roles = match second_role {
        Some(second) => format!("roles `{role}` and `{second}`"),
        None => format!("role `{role}`"),
    };
    let on_older = if role.ends_with("-organizations") {
        " (on Keycloak 26.4, `manage-realm`)"
    } else {
        ""
    };
    format!("the `realm-management` {roles}{on_older}")
}

/// A field that the user profile refuses.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{field}: {code}")]
#[non_exhaustive]
pub struct FieldError {
    /// Keycloak's name for the field, such as `firstName`.
    pub field: String,
    /// Keycloak's reason, such as `error-invalid-email`.
    #[serde(rename = "errorMessage")]
    pub code: String,
}

impl FieldError {
    pub(crate) fn new(field: String, code: &str) -> Self {
        Self {
            field,
            code: code.into(),
        }
    }
}

/// The members of all five shapes that Keycloak's errors come in.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ErrorReply {
    #[serde(rename = "errorMessage")]
    message: Option<String>,
    error: Option<String>,
    error_description: Option<String>,
    field: Option<String>,
    errors: Vec<FieldError>,
}

impl AdminError {
    pub(crate) fn from_reply(reply: &Reply, actor: Actor) -> Self {
        let mut body: ErrorReply = serde_json::from_slice(&reply.body).unwrap_or_default();
        if let (Some(field), Some(code)) = (body.field, body.message.clone()) {
            body.errors.push(FieldError { field, code });
        }
        let is_policy = body
            .error
            .as_ref()
            .is_some_and(|code| code.starts_with("invalidPassword"));
        let words = match (body.message, body.error_description, body.error) {
            (Some(message), ..) => message,
            (_, Some(description), _) if is_policy => description,
            // That description is Keycloak's filler, and says nothing of the cause.
            (_, Some(description), Some(error))
                if !description.is_empty()
                    && !description.starts_with("For more on this error") =>
            {
                format!("{error}: {description}")
            }
            (.., Some(error)) | (_, Some(error), None) => error,
            // Not Keycloak's own 404, so it says nothing about what we asked for.
            _ if reply.status == StatusCode::NOT_FOUND => {
                return Self::Misconfigured("the admin API is not at this URL (404)".into());
            }
            _ => reply.status.to_string(),
        };
        // Keycloak may quote a user's text, which must stay on one line of the log.
        let one_line = |text: &str| text.replace(char::is_control, " ");
        let words = one_line(&words);
        for error in &mut body.errors {
            (error.field, error.code) = (one_line(&error.field), one_line(&error.code));
        }
        match reply.status {
            StatusCode::BAD_REQUEST if is_policy => Self::PasswordPolicy(words),
            StatusCode::BAD_REQUEST if !body.errors.is_empty() => Self::InvalidFields(body.errors),
            StatusCode::UNAUTHORIZED if actor == Actor::Caller => Self::InvalidToken,
            StatusCode::UNAUTHORIZED => Self::Misconfigured(format!(
                "the admin API refuses {}'s token: {words}",
                actor.name()
            )),
            StatusCode::NOT_IMPLEMENTED => Self::Unsupported(words),
            // Whatever the status, it says nothing about the organization that we asked for.
            _ if words.starts_with("Organizations not enabled") => Self::Misconfigured(
                "the realm has no organizations; turn on Realm settings > General > Organizations"
                    .into(),
            ),
            StatusCode::NOT_FOUND => Self::NotFound(words),
            StatusCode::CONFLICT => Self::Conflict(words),
            status if status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS => {
                Self::BadRequest(words)
            }
            status => Self::Unavailable(format!("Keycloak answered {status}: {}", Excerpt(&words))),
        }
    }
}

/// Turns "not found" into `None`.
pub(crate) fn found<T>(result: crate::Result<T>) -> crate::Result<Option<T>> {
    match result {
        Err(AdminError::NotFound(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// Explains the failure of a call that sends an e-mail.
pub(crate) fn without_smtp(error: AdminError) -> AdminError {
    match error {
        AdminError::Unavailable(words) if words.contains("Failed to send") => {
            AdminError::Misconfigured(format!("{words}; check Realm settings > Email"))
        }
        other => other,
    }
}

impl From<GrantError> for AdminError {
    fn from(error: GrantError) -> Self {
        let words = format!("the service account got no token: {error}");
        match error.kind() {
            GrantErrorKind::Unavailable => Self::Unavailable(words),
            _ => Self::Misconfigured(words),
        }
    }
}

impl From<AdminError> for Refusal {
    fn from(error: AdminError) -> Self {
        use AdminError::*;
        let for_caller = Self::with_message;
        let for_log = |refusal: Self, words| {
            refusal
                .with_message("User administration is unavailable")
                .with_detail(words)
        };
        let words = error.to_string();
        match error {
            NotFound(_) => for_caller(Self::new(Cause::NotFound), words),
            Conflict(_) | ManagedMember(_) => for_caller(Self::new(Cause::Conflict), words),
            PasswordPolicy(_) | InvalidFields(_) | BadRequest(_) | NotGrantable(_) => {
                for_caller(Self::new(Cause::BadRequest), words)
            }
            Forbidden {
                actor: Actor::Caller,
                ..
            } => Self::new(Cause::Forbidden).with_detail(words),
            // Keycloak's console shows the role as assigned, although no token has it.
            Forbidden {
                actor: Actor::ServiceAccount,
                role: Some(_),
                ..
            } => for_log(
                Self::new(Cause::Misconfigured),
                format!(
                    "{words}; if that is assigned already, and the client has \"Full scope allowed\" \
                     off, add it to the client's dedicated scope"
                ),
            ),
            InvalidToken => Self::new(Cause::Inactive).with_detail(words),
            UndeclaredAttribute(_) | Forbidden { .. } | Misconfigured(_) | Unsupported(_) => {
                for_log(Self::new(Cause::Misconfigured), words)
            }
            Unavailable(_) => for_log(Self::new(Cause::Unavailable), words),
        }
    }
}
