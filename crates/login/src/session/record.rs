use std::time::Duration;

use serde::{Deserialize, Serialize};
use tower_keycloak_core::oauth::Tokens;
use tower_keycloak_core::{Cause, Principal, Refusal};

use crate::secret::Cipher;

/// A session. Its JSON, sealed, is a stored format. Times are milliseconds since the epoch.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) subject: String,
    /// Keycloak's `sid`.
    pub(crate) session_id: Option<String>,
    pub(crate) csrf_token: String,
    pub(crate) access_token: String,
    pub(crate) refresh_token: Option<String>,
    /// When we asked for the tokens, by our own clock.
    pub(crate) obtained_at: u64,
    expires_at: u64,
    started_at: u64,
    pub(crate) used_at: u64,
    /// Set once a later login has replaced it.
    ends_at: Option<u64>,
    /// The store's keys of that later session, and of those that this one replaced. A logout ends
    /// them all.
    pub(crate) replaced_by: Option<String>,
    pub(crate) replaced: Vec<String>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Lifetimes {
    pub(crate) idle: Duration,
    pub(crate) absolute: Duration,
}

pub(crate) fn milliseconds(time: Duration) -> u64 {
    u64::try_from(time.as_millis()).unwrap_or(u64::MAX)
}

impl Record {
    pub(crate) fn new(user: &Principal, tokens: &Tokens, csrf_token: String, now: u64) -> Self {
        let record = Self {
            subject: user.subject().into(),
            session_id: user.session_id().map(Into::into),
            csrf_token,
            access_token: String::new(),
            refresh_token: None,
            obtained_at: now,
            expires_at: now,
            started_at: now,
            used_at: now,
            ends_at: None,
            replaced_by: None,
            replaced: Vec::new(),
        };
        record.with_tokens(tokens, now)
    }

    pub(crate) fn with_tokens(self, tokens: &Tokens, asked_at: u64) -> Self {
        Self {
            access_token: tokens.access_token().into(),
            refresh_token: tokens
                .refresh_token()
                .map(Into::into)
                .or(self.refresh_token),
            obtained_at: asked_at,
            expires_at: asked_at + milliseconds(tokens.expires_in()),
            used_at: asked_at.max(self.used_at),
            ..self
        }
    }

    /// Refreshes a little early, so that a token which a handler passes on is still valid on
    /// arrival.
    pub(crate) fn needs_refresh(&self, now: u64) -> bool {
        let lifetime = self.expires_at.saturating_sub(self.obtained_at);
        now + (lifetime / 4).min(30_000) >= self.expires_at
    }

    pub(crate) fn has_current_token(&self, now: u64) -> bool {
        now < self.expires_at
    }

    /// Whether to record this use. Recording every use would cost a write for every request.
    pub(crate) fn needs_touch(&self, lifetimes: Lifetimes, now: u64) -> bool {
        now.saturating_sub(self.used_at) >= (milliseconds(lifetimes.idle) / 20).min(60_000)
    }

    /// How long it lasts if it is not used again; zero once it has ended.
    pub(crate) fn time_left(&self, lifetimes: Lifetimes, now: u64) -> Duration {
        let idle_end = self.used_at.saturating_add(milliseconds(lifetimes.idle));
        let absolute_end = self
            .started_at
            .saturating_add(milliseconds(lifetimes.absolute));
        let end = idle_end
            .min(absolute_end)
            .min(self.ends_at.unwrap_or(u64::MAX));
        Duration::from_millis(end.saturating_sub(now))
    }

    pub(crate) fn giving_way(self, successor: &str, time: u64) -> Self {
        Self {
            ends_at: Some(self.ends_at.unwrap_or(time)),
            replaced_by: Some(successor.into()),
            ..self
        }
    }

    pub(crate) fn seal(&self, key: &Cipher) -> Result<Vec<u8>, Refusal> {
        key.seal(serde_json::to_vec(self).map_err(|_| Refusal::new(Cause::Unavailable))?)
    }

    pub(crate) fn open(sealed: &mut [u8], key: &Cipher) -> Option<Self> {
        // One check of the whole text is quicker than one of each string.
        serde_json::from_str(str::from_utf8(key.open(sealed)?).ok()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use tower_keycloak_testkit::Token;

    use super::*;

    #[test]
    fn refreshes_come_a_little_early_and_touches_seldom() {
        let lasting = |seconds| Tokens::new("access", None, Duration::from_secs(seconds));
        let first = Record::new(
            &Token::user("alice").principal(),
            &lasting(1),
            String::new(),
            0,
        );
        for (seconds, due) in [(60, 145_000), (300, 370_000)] {
            let record = first.clone().with_tokens(&lasting(seconds), 100_000);
            assert_eq!(
                [due - 1, due].map(|now| record.needs_refresh(now)),
                [false, true]
            );
        }
        assert_eq!(
            [999, 1000].map(|now| first.has_current_token(now)),
            [true, false]
        );
        let lifetimes = Lifetimes {
            idle: Duration::from_secs(100),
            absolute: Duration::MAX,
        };
        assert_eq!(
            [4999, 5000].map(|now| first.needs_touch(lifetimes, now)),
            [false, true]
        );
    }
}
