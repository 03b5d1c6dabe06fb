use std::fmt;

/// The claim of a token that a role came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source<'a> {
    /// A realm role, from `realm_access.roles`.
    Realm,
    /// A role of the client with this client id, from `resource_access`.
    Client(&'a str),
    /// A scope in the `scope` claim.
    Scope,
    /// An item of the `groups` claim.
    Groups,
    /// The claim at this path, as given to [`RolePolicy::claim`](crate::RolePolicy::claim).
    Claim(&'a str),
}

impl fmt::Display for Source<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Realm => f.write_str("realm"),
            Self::Client(id) => write!(f, "client {id}"),
            Self::Scope => f.write_str("scope"),
            Self::Groups => f.write_str("groups"),
            Self::Claim(path) => write!(f, "claim {path}"),
        }
    }
}

/// A [`Source`] without its text, for storing the two apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SourceKind {
    Realm,
    Client,
    Scope,
    Groups,
    Claim,
}

impl<'a> Source<'a> {
    pub(crate) fn split(self) -> (SourceKind, &'a str) {
        match self {
            Self::Realm => (SourceKind::Realm, ""),
            Self::Client(id) => (SourceKind::Client, id),
            Self::Scope => (SourceKind::Scope, ""),
            Self::Groups => (SourceKind::Groups, ""),
            Self::Claim(path) => (SourceKind::Claim, path),
        }
    }

    pub(crate) fn join(kind: SourceKind, text: &'a str) -> Self {
        match kind {
            SourceKind::Realm => Self::Realm,
            SourceKind::Client => Self::Client(text),
            SourceKind::Scope => Self::Scope,
            SourceKind::Groups => Self::Groups,
            SourceKind::Claim => Self::Claim(text),
        }
    }
}

/// A role that a caller holds, together with its source. It displays and serialises as its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Role<'a> {
    pub(crate) name: &'a str,
    pub(crate) source: Source<'a>,
}

impl<'a> Role<'a> {
    /// Returns the role's name, which is normalised if the policy is
    /// [`normalised`](crate::RolePolicy::normalised).
    pub fn name(self) -> &'a str {
        self.name
    }

    /// Returns where the role came from. An implied role has the source of the role that implies
    /// it.
    pub fn source(self) -> Source<'a> {
        self.source
    }
}

impl fmt::Display for Role<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

impl serde::Serialize for Role<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name)
    }
}
