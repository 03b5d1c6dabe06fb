//! Why tokens are passing without the check that an event asked for.

use std::fmt;
use std::mem::discriminant;
use std::time::Duration;

use crate::refusal::Excerpt;

#[derive(Debug, Clone)]
pub(crate) enum Gap {
    Budget { calls_per_second: u32 },
    NoAnswer,
    NoAudience { client: String },
    HiddenClaim { claim: String },
    NoSecret,
}

#[derive(Debug, Default)]
pub(super) struct Gaps(Vec<Open>);

#[derive(Debug)]
struct Open {
    gap: Gap,
    since: Duration,
    until: Duration,
}

impl Gaps {
    /// Whether it was not open already.
    pub(super) fn note(&mut self, gap: &Gap, now: Duration, lasting: Duration) -> bool {
        self.0.retain(|open| now < open.until);
        let until = now + lasting;
        let mut open = self.0.iter_mut();
        if let Some(open) = open.find(|open| discriminant(&open.gap) == discriminant(gap)) {
            open.until = open.until.max(until);
            return false;
        }
        self.0.push(Open {
            gap: gap.clone(),
            since: now,
            until,
        });
        true
    }

    pub(super) fn describe(&self, now: Duration) -> Option<String> {
        let open = self.0.iter().filter(|open| now < open.until);
        let lines: Vec<_> = open
            .map(|Open { gap, since, .. }| {
                let seconds = now.saturating_sub(*since).as_secs();
                format!("for {seconds} s, tokens have passed unchecked after a change: {gap}")
            })
            .collect();
        (!lines.is_empty()).then(|| lines.join("; "))
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Budget { calls_per_second } => write!(
                f,
                "the checks lag behind their budget of {calls_per_second} calls a second (KEYCLOAK_RECHECK_BUDGET)"
            ),
            Self::NoAnswer => f.write_str("Keycloak gives no answer about them in time"),
            Self::NoAudience { client } => write!(
                f,
                "Keycloak will not introspect the tokens of {}, which needs an audience mapper for our client",
                Excerpt(client)
            ),
            Self::HiddenClaim { claim } => write!(
                f,
                "the mapper of the claim {} has \"Add to token introspection\" off",
                Excerpt(claim)
            ),
            Self::NoSecret => f.write_str("introspection needs KEYCLOAK_CLIENT_SECRET"),
        }
    }
}
