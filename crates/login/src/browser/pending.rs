//! A login that has been sent to Keycloak.
//!
//! It lives in a cookie of its own, so tabs do not disturb each other and anonymous visitors cost
//! the server nothing. The cookie is `1.STARTED.SECRET.RETURN_TO.QUERY`; `state`, `nonce` and
//! the PKCE verifier all derive from the secret. The query has the step-up and the hints.

use std::cmp::Reverse;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use axum::http::HeaderMap;
use tower_keycloak_core::{Principal, Refusal, StepUp};

use super::hints::Hints;
use super::return_to::ReturnTo;
use super::{Site, step_up};
use crate::cookies::SetCookie;
use crate::secret::{Secret, decode, encode, same_secret};

pub(super) const LIFETIME: Duration = Duration::from_secs(3600);
/// Callbacks of two tabs that end within this time of each other count as concurrent.
const CROSSING_TIME: Duration = Duration::from_secs(60);
const SUFFIX: &str = "-login-";
/// Older logins are dropped beyond this, or their cookies would outgrow a request's headers.
const MAX_COOKIE_BYTES: usize = 3000;
/// Marks the `state` of a second attempt, which must be told apart even without its cookie.
const RESTARTED: &str = "again.";

pub(super) struct Pending {
    secret: Secret,
    started_at: u64,
    pub(super) goal: Goal,
}

/// What a login is for.
pub(super) struct Goal {
    pub(super) return_to: ReturnTo,
    pub(super) step_up: StepUp,
    pub(super) hints: Hints,
}

pub(super) fn is_restarted(state: &str) -> bool {
    state.starts_with(RESTARTED)
}

impl Pending {
    pub(super) fn new(site: &Site, goal: Goal) -> Result<Self, Refusal> {
        Ok(Self {
            secret: Secret::random()?,
            started_at: site.context.now(),
            goal,
        })
    }

    /// The browser's login that has this `state`.
    pub(super) fn find(site: &Site, request: &HeaderMap, state: &str) -> Option<Self> {
        let state = state.strip_prefix(RESTARTED).unwrap_or(state);
        let is_current = |login: &Self| {
            Duration::from_millis(site.context.now().saturating_sub(login.started_at)) < LIFETIME
        };
        Self::all(site, request)
            .find(|login| same_secret(login.state(false).as_bytes(), state.as_bytes()))
            .filter(is_current)
    }

    /// Returns the CSRF token for a new session. If the callbacks of two tabs run concurrently,
    /// only one session cookie survives, so they agree on the token through the store.
    pub(super) async fn csrf_token(
        site: &Site,
        request: &HeaderMap,
        user: &Principal,
    ) -> Result<String, Refusal> {
        let random = Secret::random()?;
        let mut logins: Vec<_> = Self::all(site, request).collect();
        logins.sort_by_key(|login| login.started_at);
        let ([oldest, _, ..], Some(session_id)) = (&logins[..], user.session_id()) else {
            return Ok(random.expose().into());
        };
        // Neither the store nor a login cookie that someone left behind gives the token away.
        let key = format!(
            "v1:tabs:{}",
            oldest.secret.derive(&format!("tabs of {session_id}"))
        );
        let own_salt = random.expose().as_bytes();
        site.logins
            .swap(&key, None, own_salt, CROSSING_TIME)
            .await?;
        let salt = site.logins.get(&key).await?;
        let salt = encode(salt.as_deref().unwrap_or(own_salt));
        Ok(oldest.secret.derive(&format!("csrf token {salt}")))
    }

    fn all(site: &Site, request: &HeaderMap) -> impl Iterator<Item = Self> {
        let values = site
            .context
            .cookies
            .read(request)
            .filter(|(suffix, _)| suffix.starts_with(SUFFIX));
        values.filter_map(|(_, value)| {
            let mut parts = value.strip_prefix("1.")?.splitn(4, '.');
            let (started_at, secret) = (parts.next()?.parse().ok()?, Secret::parse(parts.next()?)?);
            let (return_to, query) = (decode(parts.next()?)?, decode(parts.next()?)?);
            Some(Self {
                started_at,
                secret,
                goal: Goal {
                    return_to: site.return_to(str::from_utf8(&return_to).ok()?),
                    step_up: step_up::from_query(&query),
                    hints: Hints::from_query(&query).ok()?,
                },
            })
        })
    }

    pub(super) fn remember(&self, site: &Site, request: &HeaderMap, cookies: &mut Vec<SetCookie>) {
        let mut others: Vec<_> = Self::all(site, request).collect();
        others.sort_by_key(|login| Reverse(login.started_at));
        let mut bytes = self.value().len();
        for other in others {
            bytes += other.suffix().len() + other.value().len();
            if bytes > MAX_COOKIE_BYTES {
                cookies.push(other.forget(site));
            }
        }
        cookies.push(
            site.context
                .cookies
                .set(&self.suffix(), &self.value(), LIFETIME),
        );
    }

    pub(super) fn forget(&self, site: &Site) -> SetCookie {
        site.context.cookies.remove(&self.suffix())
    }

    pub(super) fn state(&self, restarted: bool) -> String {
        format!(
            "{}{}",
            if restarted { RESTARTED } else { "" },
            self.secret.derive("state")
        )
    }

    pub(super) fn nonce(&self) -> String {
        self.secret.derive("nonce")
    }

    pub(super) fn verifier(&self) -> String {
        self.secret.derive("verifier")
    }

    pub(super) fn challenge(&self) -> String {
        encode(digest(&SHA256, self.verifier().as_bytes()))
    }

    /// The store's key that says this login has been used.
    pub(super) fn used_key(&self) -> String {
        format!("v1:login:{}", self.secret.derive("store key"))
    }

    fn suffix(&self) -> String {
        format!("{SUFFIX}{}", &self.secret.derive("cookie name")[..8])
    }

    fn value(&self) -> String {
        let with_query = |query: &str| {
            let (secret, return_to) = (self.secret.expose(), encode(self.goal.return_to.as_str()));
            format!(
                "1.{}.{secret}.{return_to}.{}",
                self.started_at,
                encode(query)
            )
        };
        let step_up = step_up::to_query(&self.goal.step_up);
        let with_hints = form_urlencoded::Serializer::for_suffix(step_up.clone(), 0)
            .extend_pairs(self.goal.hints.parameters())
            .finish();
        // Only a second attempt needs the hints, and a browser drops a cookie that is too long.
        Some(with_query(&with_hints))
            .filter(|value| value.len() <= MAX_COOKIE_BYTES)
            .unwrap_or_else(|| with_query(&step_up))
    }
}
