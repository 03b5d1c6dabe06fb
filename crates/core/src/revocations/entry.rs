use std::time::{Duration, SystemTime};

use super::record::{Basis, EVERY_TOKEN, Loss, Record};
use super::target::Target;

/// A set of one issuer's tokens that must no longer be accepted. Add it to a list with
/// [`RevocationList::revoke`](super::RevocationList::revoke).
///
/// It ends no session in Keycloak. A client with a refresh token can therefore get new tokens, and
/// only a [`session`](Self::session) revocation covers those. To keep a user out, also log them out
/// or disable them in Keycloak.
///
/// ```
/// use tower_keycloak::revocation::{Revocation, RevocationList};
/// # use tower_keycloak_testkit::Token;
///
/// # let (list, user) = (RevocationList::new(), Token::user("alice").principal());
/// if let Some(session) = user.session_id() {
///     list.revoke(Revocation::session(user.issuer(), session));
/// }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Revocation {
    pub(super) issuer: String,
    target: Target,
    certainty: Certainty,
    at: Option<SystemTime>,
    at_least_for: Duration,
}

/// How much is known about the tokens concerned, and so what is left to ask Keycloak.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Certainty {
    /// The application decided this, so it applies even if Keycloak calls the token active.
    Ours,
    /// The same, and it covers later tokens too.
    OursForGood,
    /// Keycloak ended the earlier tokens, and is asked about those from the same second. For a
    /// session it is asked about later tokens too, since it uses a `sid` again.
    Ended,
    /// A logout token for this client said so.
    LogoutToken,
    /// A logout token for another client said so, and may mean that client alone.
    ProbablyEnded,
    /// Something was removed. The tokens pass only once Keycloak has confirmed them.
    Changed(Loss),
    /// The change may be harmless. The tokens are checked again, and pass if that is not possible.
    MayHaveChanged(Loss),
}

/// An event is dated before its change is committed, and a token can be issued in between.
const COMMIT_DELAY: Duration = Duration::from_millis(100);

impl Revocation {
    /// Covers every token of a session (`sid`), including those that are issued later.
    pub fn session(issuer: &str, session_id: &str) -> Self {
        Self::new(
            issuer,
            Target::Session {
                id: session_id.into(),
            },
        )
    }

    /// Covers the tokens that one client has obtained in a session so far.
    pub fn client_session(issuer: &str, session_id: &str, client_id: &str) -> Self {
        Self::new(
            issuer,
            Target::ClientSession {
                id: session_id.into(),
                client: client_id.into(),
            },
        )
    }

    /// Covers the tokens that were issued to a user up to the end of the current second.
    pub fn subject(issuer: &str, subject: &str) -> Self {
        Self::new(issuer, Target::Subject { id: subject.into() })
    }

    /// Covers one token, by its `jti`.
    pub fn token(issuer: &str, token_id: &str) -> Self {
        Self::new(
            issuer,
            Target::Token {
                id: token_id.into(),
            },
        )
    }

    /// Covers all the tokens that the realm issued up to the end of the current second.
    pub fn realm(issuer: &str) -> Self {
        Self::new(issuer, Target::Realm)
    }

    /// Sets the time of the revocation, which decides which tokens were issued before it. The
    /// default is the time at which it is added to the list.
    pub fn at(mut self, time: SystemTime) -> Self {
        self.at = Some(time);
        self
    }

    /// Keeps the revocation for at least this long. By default it is kept for the list's
    /// `max_token_lifetime` plus the leeway, after which no earlier token is accepted anyway.
    pub fn lasting(mut self, duration: Duration) -> Self {
        self.at_least_for = duration;
        self
    }

    #[doc(hidden)]
    pub fn with_certainty(mut self, certainty: Certainty) -> Self {
        self.certainty = certainty;
        self
    }

    #[doc(hidden)]
    pub fn new(issuer: &str, target: Target) -> Self {
        Self {
            issuer: issuer.into(),
            target,
            certainty: Certainty::Ours,
            at: None,
            at_least_for: Duration::ZERO,
        }
    }

    /// `now` is by the issuer's clock. `retention` is how long a token issued now could still pass.
    pub(super) fn into_record(self, now: Duration, retention: Duration) -> Record {
        use Certainty::*;
        let time = self.at.map_or(now, |at| {
            at.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
        });
        let at = time.as_secs();
        let next_second = at.saturating_add(1);
        let (basis, refuse_before, check_before) = match (&self.target, self.certainty) {
            (Target::Token { .. }, _) | (Target::Session { .. }, Ours) | (_, OursForGood) => {
                (Basis::Final, EVERY_TOKEN, 0)
            }
            (_, Ours) => (Basis::Final, next_second, 0),
            (Target::Session { .. }, Ended) | (_, LogoutToken) => {
                (Basis::Keycloak, at, EVERY_TOKEN)
            }
            (_, Ended) => (Basis::Keycloak, at, next_second),
            (_, ProbablyEnded) => (Basis::Keycloak, 0, EVERY_TOKEN),
            (_, Changed(_)) => (Basis::Final, 0, next_second),
            (_, MayHaveChanged(_)) => {
                let committed = time.saturating_add(COMMIT_DELAY).as_secs();
                (Basis::Optional, 0, committed.saturating_add(1))
            }
        };
        Record {
            issuer: self.issuer,
            target: self.target,
            refuse_before,
            check_before,
            at_ms: u64::try_from(time.as_millis()).unwrap_or(u64::MAX),
            expires_at: next_second.saturating_add(retention.max(self.at_least_for).as_secs()),
            basis,
            loss: match self.certainty {
                Changed(loss) | MayHaveChanged(loss) => loss,
                Ended | LogoutToken | ProbablyEnded => Loss::Nothing,
                Ours | OursForGood => Loss::default(),
            },
        }
    }
}
