use http::StatusCode;

use super::OAuthError;
use crate::realm::Realm;
use crate::transport::{Reply, TransportError};
use crate::{Cause, Refusal};

/// The error for a failed call to Keycloak's token, logout, revocation or userinfo endpoint. Match
/// on its [`kind`](Self::kind).
///
/// It converts into a [`Refusal`], in which a wrong password and a disabled user look alike, so
/// that callers cannot probe for accounts.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{detail}")]
pub struct GrantError {
    kind: GrantErrorKind,
    detail: String,
    source: Option<TransportError>,
}

/// The kind of a [`GrantError`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum GrantErrorKind {
    /// The user is unknown, the password is wrong, or brute-force detection has locked the user.
    /// Keycloak does not say which.
    WrongCredentials,
    /// The user is disabled. Keycloak 26.4 says so even if the password is wrong.
    Disabled,
    /// The user has a pending required action, or lacks a name or an e-mail address.
    NotFullySetUp,
    /// The token or code has expired, has been used, has lost the user's consent, or was never
    /// valid.
    InvalidGrant,
    /// This service's client is unknown, has another secret, or is not allowed to do this.
    Misconfigured,
    /// Keycloak gave no usable answer. It may still have carried out the request.
    Unavailable,
}

impl GrantErrorKind {
    pub(super) fn because(self, detail: impl Into<String>) -> GrantError {
        GrantError {
            kind: self,
            detail: detail.into(),
            source: None,
        }
    }
}

impl GrantError {
    /// Returns the kind of failure.
    pub fn kind(&self) -> GrantErrorKind {
        self.kind
    }

    pub(super) fn from_reply(reply: &Reply, realm: &Realm) -> Self {
        let status = reply.status;
        let is_passing = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        match OAuthError::of(reply) {
            Some(words) if !is_passing => Self::from_oauth_error(&words, realm),
            Some(words) => {
                GrantErrorKind::Unavailable.because(format!("Keycloak answered {status}, {words}"))
            }
            None => GrantErrorKind::Unavailable.because(format!(
                "Keycloak's URL answered {status}, with no OAuth error"
            )),
        }
    }

    /// Classifies an OAuth error by its code and description, since the status differs between
    /// Keycloak versions.
    pub(super) fn from_oauth_error(reply: &OAuthError, realm: &Realm) -> Self {
        use GrantErrorKind::{
            Disabled, InvalidGrant, Misconfigured, NotFullySetUp, WrongCredentials,
        };
        let kind = match (reply.error.as_str(), reply.description.as_str()) {
            ("invalid_grant", "Invalid user credentials" | "Account temporarily disabled") => {
                WrongCredentials
            }
            ("invalid_request", "Missing parameter: username") => WrongCredentials,
            ("invalid_grant", "Account disabled" | "User disabled") => Disabled,
            ("invalid_grant", "Account is not fully set up") => NotFullySetUp,
            // We asked by another host name than the one that issued the token.
            ("invalid_grant", words) if words.starts_with("Invalid token issuer") => Misconfigured,
            // The client's settings demand a binding that we do not give.
            ("invalid_grant", words)
                if words.contains("MTLS") || words.starts_with("DPoP proof") =>
            {
                Misconfigured
            }
            // A refresh that lacks the user's consent. A new login asks for it.
            ("invalid_scope", words) if words.starts_with("Client no longer has") => InvalidGrant,
            ("invalid_grant" | "invalid_token", _)
            | ("invalid_request", "Invalid token" | "Unmatching clients" | "No refresh token")
            | ("access_denied", "Client is not within the token audience") => InvalidGrant,
            _ => Misconfigured,
        };
        let mut detail = format!("Keycloak answered {reply}");
        if reply.is_about_our_client() && reply.advice().is_none() {
            detail = format!("{detail}; {}", realm.credentials_advice());
        }
        kind.because(detail)
    }
}

impl From<TransportError> for GrantError {
    fn from(error: TransportError) -> Self {
        Self {
            kind: GrantErrorKind::Unavailable,
            detail: error.to_string(),
            source: Some(error),
        }
    }
}

impl From<GrantError> for Refusal {
    fn from(error: GrantError) -> Self {
        let cause = match error.kind {
            GrantErrorKind::WrongCredentials | GrantErrorKind::Disabled => {
                Cause::InvalidCredentials
            }
            GrantErrorKind::NotFullySetUp => Cause::NotFullySetUp,
            GrantErrorKind::InvalidGrant => Cause::InvalidGrant,
            GrantErrorKind::Misconfigured => Cause::Misconfigured,
            GrantErrorKind::Unavailable => Cause::Unavailable,
        };
        let refusal = cause.because(error.detail);
        error.source.into_iter().fold(refusal, Self::with_source)
    }
}
