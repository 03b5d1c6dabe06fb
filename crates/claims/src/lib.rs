//! A borrowed, lenient view of a JSON object. Not part of the public API.
//!
//! Mappers can give any claim any type. Values stay unparsed until someone asks for them, and one
//! of the wrong type reads as absent, so it cannot fail a token that does not need it.

mod parts;

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use smallvec::SmallVec;

use self::parts::Parts;

/// A stock Keycloak token has fewer claims, so reading it allocates no list.
const USUAL_CLAIMS: usize = 24;

/// The members of a JSON object, in order.
pub struct ClaimSet<'a>(SmallVec<[(Cow<'a, str>, Claim<'a>); USUAL_CLAIMS]>);

impl<'a> ClaimSet<'a> {
    /// Parses `json`, or returns `None` unless it is one well-formed object.
    pub fn parse(json: &'a str) -> Option<Self> {
        serde_json::from_str(json).ok()
    }

    /// Returns the last member with this name (RFC 7519, section 4).
    #[inline]
    pub fn get(&self, name: &str) -> Option<Claim<'a>> {
        let (_, claim) = self.0.iter().rfind(|(key, _)| key == name)?;
        Some(*claim)
    }

    /// Returns the member, if it is a string.
    #[inline]
    pub fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name)?.text()
    }

    /// Returns the value at this path through nested objects.
    pub fn at(&self, path: &[String]) -> Option<Claim<'a>> {
        let (first, rest) = path.split_first()?;
        rest.iter()
            .try_fold(self.get(first)?, |claim, name| claim.member(name))
    }

    /// Returns every member, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, Claim<'a>)> {
        self.0.iter().map(|(key, claim)| (&**key, *claim))
    }
}

impl fmt::Debug for ClaimSet<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(|m| m.0)).finish()
    }
}

/// One well-formed JSON value.
#[derive(Debug, Clone, Copy)]
pub struct Claim<'a>(&'a str);

impl<'a> Claim<'a> {
    /// Wraps the text of one JSON value.
    pub fn new(json: &'a str) -> Self {
        Self(json)
    }

    /// Returns whether the value is `true`. It also accepts `"true"` and an array of one such
    /// value, which mappers of type String and multivalued mappers write.
    pub fn is_true(self) -> bool {
        let mut items = self.items();
        let first = items.next().filter(|_| items.next().is_none());
        first.is_some_and(|item| item.0 == "true" || item.0.eq_ignore_ascii_case("\"true\""))
    }

    /// Returns the value's JSON as it was written.
    pub fn json(self) -> &'a str {
        self.0
    }

    /// Returns the value, if it is a string.
    pub fn text(self) -> Option<Cow<'a, str>> {
        let quoted = self.0.strip_prefix('"')?.strip_suffix('"')?;
        if quoted.contains('\\') {
            serde_json::from_str(self.0).ok().map(Cow::Owned)
        } else {
            Some(Cow::Borrowed(quoted))
        }
    }

    /// Returns the value, if it is a number.
    pub fn number(self) -> Option<f64> {
        self.0.parse().ok()
    }

    /// Returns the value, if it is an object.
    pub fn object(self) -> Option<ClaimSet<'a>> {
        self.0
            .starts_with('{')
            .then(|| ClaimSet(self.members().collect()))
    }

    /// Returns the members of an object in order, and none for any other value. It skips a member
    /// whose name is not Unicode.
    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Claim<'a>)> {
        let mut parts = Parts::between('{', '}', self.0)
            .unwrap_or_default()
            .map(Claim);
        std::iter::from_fn(move || parts.next().zip(parts.next()))
            .filter_map(|(name, value)| Some((name.text()?, value)))
    }

    /// Returns the last member with this name, if the value is an object.
    pub fn member(self, name: &str) -> Option<Claim<'a>> {
        let (_, value) = self.members().filter(|(own, _)| own == name).last()?;
        Some(value)
    }

    /// Returns the items of an array, or else the value itself, since mappers write a single value
    /// either way.
    pub fn items(self) -> impl Iterator<Item = Claim<'a>> {
        let array = Parts::between('[', ']', self.0);
        let single = array.is_none().then_some(self);
        array.unwrap_or_default().map(Claim).chain(single)
    }

    /// Returns the strings among the [`items`](Self::items).
    pub fn texts(self) -> impl Iterator<Item = Cow<'a, str>> {
        self.items().filter_map(Claim::text)
    }
}

/// A wrapper, because serde borrows a `Cow` only when it is a field.
#[derive(serde::Deserialize)]
struct MemberName<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Deserialize<'de> for ClaimSet<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members)
    }
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = ClaimSet<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = SmallVec::new();
        while let Some((MemberName(name), value)) = map.next_entry::<_, &RawValue>()? {
            members.push((name, Claim(value.get())));
        }
        Ok(ClaimSet(members))
    }
}
