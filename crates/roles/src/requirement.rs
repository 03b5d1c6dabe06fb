use std::fmt;

use crate::Source;
use crate::entitlements::Entitlements;
use crate::name::owned;
use crate::role::SourceKind;

/// What a caller must hold.
///
/// An empty list is never met, so a list that came out empty by mistake opens nothing. Names are
/// anything that is `AsRef<str>`, your own enum too.
///
/// ```
/// # use tower_keycloak_roles::{Requirement, Source};
/// let may_refund = Requirement::any_of([
///     Requirement::any_role(["admin"]).from_source(Source::Realm),
///     Requirement::all_of([
///         Requirement::any_group(["/finance"]),
///         Requirement::all_scopes(["refunds"]),
///     ]),
/// ]);
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Requirement {
    quantity: Quantity,
    wanted: Wanted,
}

#[derive(Debug, Clone, Copy)]
enum Quantity {
    Any,
    All,
}

#[derive(Debug, Clone)]
enum Wanted {
    Roles(Vec<String>, Option<(SourceKind, String)>),
    Scopes(Vec<String>),
    Groups(Vec<String>),
    Nested(Vec<Requirement>),
}

impl Requirement {
    /// At least one of these roles.
    pub fn any_role(roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::Any.of(Wanted::Roles(owned(roles), None))
    }

    /// Every one of these roles.
    pub fn all_roles(roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::All.of(Wanted::Roles(owned(roles), None))
    }

    /// At least one of these words in `scope`.
    pub fn any_scope(scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::Any.of(Wanted::Scopes(owned(scopes)))
    }

    /// Every one of these words in `scope`.
    pub fn all_scopes(scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::All.of(Wanted::Scopes(owned(scopes)))
    }

    /// At least one of these items in `groups`. A subgroup does not stand for its parent.
    pub fn any_group(groups: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::Any.of(Wanted::Groups(owned(groups)))
    }

    /// Every one of these items in `groups`.
    pub fn all_groups(groups: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::All.of(Wanted::Groups(owned(groups)))
    }

    /// At least one of these requirements.
    pub fn any_of(requirements: impl IntoIterator<Item = Self>) -> Self {
        Quantity::Any.of(Wanted::Nested(requirements.into_iter().collect()))
    }

    /// Every one of these requirements.
    pub fn all_of(requirements: impl IntoIterator<Item = Self>) -> Self {
        Quantity::All.of(Wanted::Nested(requirements.into_iter().collect()))
    }

    /// Counts only roles from `source`, wherever no source is named yet.
    ///
    /// The [`RolePolicy`](crate::RolePolicy) must read that source.
    pub fn from_source(mut self, source: Source<'_>) -> Self {
        self.restrict(source);
        self
    }

    /// Every role that it names, for explaining a refusal.
    #[doc(hidden)]
    pub fn role_names(&self) -> Vec<&str> {
        match &self.wanted {
            Wanted::Roles(names, _) => names.iter().map(String::as_str).collect(),
            Wanted::Nested(parts) => parts.iter().flat_map(Self::role_names).collect(),
            Wanted::Scopes(_) | Wanted::Groups(_) => Vec::new(),
        }
    }

    fn restrict(&mut self, source: Source<'_>) {
        match &mut self.wanted {
            Wanted::Roles(_, named @ None) => {
                let (kind, text) = source.split();
                *named = Some((kind, text.into()));
            }
            Wanted::Nested(parts) => parts.iter_mut().for_each(|part| part.restrict(source)),
            Wanted::Roles(..) | Wanted::Scopes(_) | Wanted::Groups(_) => {}
        }
    }
}

impl Entitlements {
    /// Decides a requirement, without allocating.
    pub fn meet(&self, requirement: &Requirement) -> bool {
        let quantity = requirement.quantity;
        match &requirement.wanted {
            Wanted::Roles(names, source) => {
                let source = source
                    .as_ref()
                    .map(|(kind, text)| Source::join(*kind, text));
                quantity.holds(names, |name| self.has_role(name, source))
            }
            Wanted::Scopes(names) => quantity.holds(names, |name| self.scopes().any(|s| s == name)),
            Wanted::Groups(names) => quantity.holds(names, |name| self.groups().any(|g| g == name)),
            Wanted::Nested(parts) => quantity.holds(parts, |part| self.meet(part)),
        }
    }
}

impl Quantity {
    fn of(self, wanted: Wanted) -> Requirement {
        Requirement {
            quantity: self,
            wanted,
        }
    }

    fn holds<T>(self, items: &[T], test: impl FnMut(&T) -> bool) -> bool {
        match self {
            Self::Any => items.iter().any(test),
            Self::All => !items.is_empty() && items.iter().all(test),
        }
    }
}

/// Reads on from the word "Requires": `one of roles: admin, manager`.
impl fmt::Display for Requirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.quantity {
            Quantity::Any => "one of",
            Quantity::All => "all of",
        })?;
        match &self.wanted {
            Wanted::Roles(names, None) => write!(f, " roles: {}", names.join(", ")),
            Wanted::Roles(names, Some((kind, text))) => {
                let source = Source::join(*kind, text);
                write!(f, " roles: {} (from {source})", names.join(", "))
            }
            Wanted::Scopes(names) => write!(f, " scopes: {}", names.join(", ")),
            Wanted::Groups(names) => write!(f, " groups: {}", names.join(", ")),
            Wanted::Nested(parts) => {
                let parts: Vec<_> = parts.iter().map(|part| format!("[{part}]")).collect();
                write!(f, ": {}", parts.join(", "))
            }
        }
    }
}
