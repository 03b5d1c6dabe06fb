use std::ops::Deref;
use std::time::Duration;

use tower_keycloak_claims::ClaimSet;

use crate::{Cause, Refusal};

/// Parsers disagree on which of two members with one name counts, so these may appear only once.
const DECISIVE: [&str; 9] = [
    "iss", "cnf", "sub", "aud", "azp", "typ", "exp", "nbf", "iat",
];

/// The end of the year 9999, which keeps all arithmetic on times far from overflow.
const LATEST_TIME: f64 = 253_402_300_799.0;

/// A token's payload, or an introspection answer.
pub(crate) struct Claims<'a> {
    json: &'a str,
    set: ClaimSet<'a>,
}

impl<'a> Claims<'a> {
    pub(crate) fn parse(json: &'a str) -> Result<Self, Refusal> {
        let set = ClaimSet::parse(json)
            .ok_or_else(|| Cause::Malformed.because("the payload is not a JSON object"))?;
        match repeated(&set) {
            Some(name) => Err(Cause::Malformed.because(format!("`{name}` appears twice"))),
            None => Ok(Self { json, set }),
        }
    }

    pub(crate) fn json(&self) -> &'a str {
        self.json
    }

    /// A time claim, in whole seconds since the epoch.
    pub(crate) fn time(&self, name: &str) -> Result<Option<Duration>, Refusal> {
        let Some(claim) = self.get(name) else {
            return Ok(None);
        };
        match claim.number() {
            Some(seconds @ 0.0..=LATEST_TIME) => {
                Ok(Some(Duration::from_secs(seconds.round() as u64)))
            }
            _ => Err(Cause::Malformed.because(format!("`{name}` is not a time in seconds"))),
        }
    }

    pub(crate) fn expiry(&self) -> Result<Duration, Refusal> {
        self.time("exp")?
            .ok_or_else(|| Cause::Malformed.because("the token has no `exp`"))
    }

    /// The thumbprint of the DPoP key that the token is bound to (`cnf.jkt`).
    pub(crate) fn bound_key(&self) -> Option<std::borrow::Cow<'a, str>> {
        self.get("cnf")?
            .member("jkt")?
            .text()
            .filter(|key| !key.is_empty())
    }

    /// Whether `aud` is a string, or an array of nothing but strings, and one of them is wanted.
    pub(crate) fn has_audience(&self, wanted: impl Fn(&str) -> bool) -> bool {
        let mut items = self.get("aud").into_iter().flat_map(|aud| aud.items());
        items.try_fold(false, |found, item| Some(wanted(&item.text()?) || found)) == Some(true)
    }
}

fn repeated(set: &ClaimSet<'_>) -> Option<&'static str> {
    let mut seen = [false; DECISIVE.len()];
    let short = set
        .iter()
        .filter_map(|(name, _)| name.as_bytes().as_array::<3>());
    let mut decisive =
        short.filter_map(|name| DECISIVE.iter().position(|own| own.as_bytes() == name));
    decisive
        .find(|index| std::mem::replace(&mut seen[*index], true))
        .map(|index| DECISIVE[index])
}

impl<'a> Deref for Claims<'a> {
    type Target = ClaimSet<'a>;

    fn deref(&self) -> &ClaimSet<'a> {
        &self.set
    }
}
