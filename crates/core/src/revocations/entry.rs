use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::Principal;

/// Tokens of one issuer that must no longer pass.
///
/// It ends no session in Keycloak, so a client with a refresh token can get tokens that only a
/// [`session`](Self::session) revocation covers. To keep a user out, also log them out or disable
/// them.
///
/// ```
/// # use tower_keycloak_core::revocation::*;
/// # use tower_keycloak_testkit::Token;
/// # let (list, user) = (RevocationList::new(), Token::user("alice").principal());
/// if let Some(session) = user.session_id() {
///     list.revoke(Revocation::session(user.issuer(), session));
/// }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Revocation {
    issuer: String,
    target: Target,
    certainty: Certainty,
    at: Option<SystemTime>,
    at_least_for: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(super) enum Target {
    Session { id: String },
    ClientSession { id: String, client: String },
    Subject { id: String },
    Token { id: String },
    Realm,
}

/// What Keycloak can tell us about the tokens concerned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Certainty {
    /// The application decided this, so Keycloak's "active" settles nothing.
    Ours,
    /// Keycloak ended them, and can tell which side of the event a token of the same second is on.
    Ended,
    /// Some have ended or lost roles, and only Keycloak knows which.
    Changed,
}

impl Revocation {
    /// Every token of a session (`sid`).
    pub fn session(issuer: &str, session_id: &str) -> Self {
        Self::new(
            issuer,
            Target::Session {
                id: session_id.into(),
            },
        )
    }

    /// The tokens that one client has obtained in a session so far.
    pub fn client_session(issuer: &str, session_id: &str, client_id: &str) -> Self {
        Self::new(
            issuer,
            Target::ClientSession {
                id: session_id.into(),
                client: client_id.into(),
            },
        )
    }

    /// A user's tokens so far, to the end of this second.
    pub fn subject(issuer: &str, subject: &str) -> Self {
        Self::new(issuer, Target::Subject { id: subject.into() })
    }

    /// One token (`jti`).
    pub fn token(issuer: &str, token_id: &str) -> Self {
        Self::new(
            issuer,
            Target::Token {
                id: token_id.into(),
            },
        )
    }

    /// Everyone's tokens so far, to the end of this second.
    pub fn realm(issuer: &str) -> Self {
        Self::new(issuer, Target::Realm)
    }

    /// Dates it, in place of now.
    pub fn at(mut self, time: SystemTime) -> Self {
        self.at = Some(time);
        self
    }

    /// Keeps it this long, if that is longer than any token lives.
    pub fn lasting(mut self, duration: Duration) -> Self {
        self.at_least_for = duration;
        self
    }

    #[doc(hidden)]
    pub fn with_certainty(mut self, certainty: Certainty) -> Self {
        self.certainty = certainty;
        self
    }

    fn new(issuer: &str, target: Target) -> Self {
        Self {
            issuer: issuer.into(),
            target,
            certainty: Certainty::Ours,
            at: None,
            at_least_for: Duration::ZERO,
        }
    }

    /// `retention` is how long a token issued now could still pass.
    pub(super) fn into_record(self, now: Duration, retention: Duration) -> Record {
        let time = self.at.map_or(now, |at| {
            at.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
        });
        let at = time.as_secs();
        let next_second = at.saturating_add(1);
        let (refuse_before, doubt_before) = match (&self.target, self.certainty) {
            (Target::Session { .. } | Target::Token { .. }, _) => (EVERY_TOKEN, 0),
            (_, Certainty::Ours) => (next_second, 0),
            (_, Certainty::Ended) => (at, next_second),
            (_, Certainty::Changed) => (0, next_second),
        };
        Record {
            issuer: self.issuer,
            target: self.target,
            refuse_before,
            doubt_before,
            at_ms: u64::try_from(time.as_millis()).unwrap_or(u64::MAX),
            expires_at: next_second.saturating_add(retention.max(self.at_least_for).as_secs()),
        }
    }
}

/// After the latest `iat` that we read, and still exact as a JSON number.
const EVERY_TOKEN: u64 = 1 << 40;

/// A revocation as it is kept and shared. Times count from the epoch, in seconds.
///
/// Its JSON is a stored format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub(super) issuer: String,
    pub(super) target: Target,
    /// Tokens issued before this are refused.
    pub(super) refuse_before: u64,
    /// Tokens issued before this pass only if Keycloak confirms them.
    pub(super) doubt_before: u64,
    /// When it happened, in milliseconds, which tells a replay from a second event.
    pub(super) at_ms: u64,
    /// When no token that it covers can pass any more.
    pub expires_at: u64,
}

impl Target {
    pub(super) fn id(&self) -> &str {
        match self {
            Self::Session { id }
            | Self::ClientSession { id, .. }
            | Self::Subject { id }
            | Self::Token { id } => id,
            Self::Realm => "",
        }
    }

    pub(super) fn covers(&self, principal: &Principal) -> bool {
        match self {
            Self::Session { id } => principal.session_id() == Some(id),
            Self::ClientSession { id, client } => {
                principal.session_id() == Some(id) && principal.client_id() == Some(client)
            }
            Self::Subject { id } => principal.subject() == id,
            Self::Token { id } => principal.token_id() == Some(id),
            Self::Realm => true,
        }
    }

    pub(super) fn description(&self) -> &'static str {
        match self {
            Self::Session { .. } => "its session",
            Self::ClientSession { .. } => "its client's part of its session",
            Self::Subject { .. } => "its user's earlier tokens",
            Self::Token { .. } => "the token itself",
            Self::Realm => "all earlier tokens of its realm",
        }
    }
}
