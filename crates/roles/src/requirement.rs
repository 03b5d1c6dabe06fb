use std::fmt;
use std::sync::Arc;

use crate::Source;
use crate::name::owned;
use crate::role::SourceKind;

/// The roles, scopes, groups or organizations that a caller must have. Enforce one with
/// `RequireLayer::new`, or inside a handler with `Principal::require`.
///
/// A requirement with an empty list is never met, so a list that came out empty by mistake grants
/// nothing. A name can be anything that implements `AsRef<str>`, including your own role enum.
///
/// ```
/// use tower_keycloak::roles::{Requirement, Source};
///
/// let may_refund = Requirement::any_of([
///     Requirement::any_role(["admin"]).from_source(Source::Realm),
///     Requirement::all_of([
///         Requirement::any_group(["/finance"]),
///         Requirement::all_scopes(["refunds"]),
///     ]),
/// ]);
/// ```
#[doc(alias = "RBAC", alias = "access rule")]
#[derive(Debug, Clone)]
#[must_use]
pub struct Requirement {
    pub(crate) quantity: Quantity,
    /// Shared, so that a refusal can keep it and word it only when it is logged.
    pub(crate) wanted: Arc<Wanted>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Quantity {
    Any,
    All,
}

#[derive(Debug, Clone)]
pub(crate) enum Wanted {
    Names(Names),
    Nested(Vec<Requirement>),
    InOrganization(String, Requirement),
}

#[derive(Debug, Clone)]
pub(crate) struct Names {
    pub(crate) kind: Kind,
    pub(crate) list: Vec<String>,
    source: Option<(SourceKind, String)>,
}

/// What a name in a requirement stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A role.
    Role,
    /// A word of `scope`.
    Scope,
    /// A group.
    Group,
    /// An organization's alias.
    Organization,
}

impl Requirement {
    /// Requires at least one of these roles.
    pub fn any_role(roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::Any.named(Kind::Role, roles)
    }

    /// Requires all of these roles.
    pub fn all_roles(roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::All.named(Kind::Role, roles)
    }

    /// Requires at least one of these scopes in the `scope` claim.
    pub fn any_scope(scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::Any.named(Kind::Scope, scopes)
    }

    /// Requires all of these scopes in the `scope` claim.
    pub fn all_scopes(scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::All.named(Kind::Scope, scopes)
    }

    /// Requires at least one of these groups in the `groups` claim, which needs a *Group
    /// Membership* mapper in Keycloak.
    ///
    /// Names are matched exactly, so write `/finance` if the mapper has *Full group path* on.
    /// Membership of a subgroup does not count as membership of its parent.
    pub fn any_group(groups: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::Any.named(Kind::Group, groups)
    }

    /// Requires all of these groups, each matched as in [`any_group`](Self::any_group).
    pub fn all_groups(groups: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::All.named(Kind::Group, groups)
    }

    /// Requires membership of at least one of the organizations with these aliases.
    pub fn any_organization(aliases: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Quantity::Any.named(Kind::Organization, aliases)
    }

    /// Requires that at least one of these requirements is met.
    pub fn any_of(requirements: impl IntoIterator<Item = Self>) -> Self {
        Quantity::Any.of(Wanted::Nested(requirements.into_iter().collect()))
    }

    /// Requires that all of these requirements are met.
    pub fn all_of(requirements: impl IntoIterator<Item = Self>) -> Self {
        Quantity::All.of(Wanted::Nested(requirements.into_iter().collect()))
    }

    /// Counts only roles that come from `source`. It applies to every role in this requirement that
    /// has no source yet.
    ///
    /// The [`RolePolicy`](crate::RolePolicy) must read that source, or the caller has no roles from
    /// it.
    pub fn from_source(mut self, source: Source<'_>) -> Self {
        self.restrict(source);
        self
    }

    /// Requires membership of this organization, and counts only the roles and groups that the
    /// caller holds in it. Realm-wide roles and groups then do not count. Scopes are still read
    /// from the token as a whole.
    ///
    /// ```
    /// use tower_keycloak::roles::Requirement;
    ///
    /// let may_pay = Requirement::any_of([
    ///     Requirement::any_role(["billing"]).in_organization("acme"),
    ///     Requirement::any_role(["platform_admin"]),
    /// ]);
    /// ```
    pub fn in_organization(self, alias: impl Into<String>) -> Self {
        Quantity::All.of(Wanted::InOrganization(alias.into(), self))
    }

    fn restrict(&mut self, source: Source<'_>) {
        match Arc::make_mut(&mut self.wanted) {
            Wanted::Names(names) if names.kind == Kind::Role => {
                let (kind, text) = source.split();
                names.source.get_or_insert_with(|| (kind, text.into()));
            }
            Wanted::Names(_) => {}
            Wanted::Nested(parts) => parts.iter_mut().for_each(|part| part.restrict(source)),
            Wanted::InOrganization(_, inner) => inner.restrict(source),
        }
    }
}

impl Names {
    pub(crate) fn source(&self) -> Option<Source<'_>> {
        (self.source.as_ref()).map(|(kind, text)| Source::join(*kind, text))
    }
}

impl Quantity {
    fn of(self, wanted: Wanted) -> Requirement {
        Requirement {
            quantity: self,
            wanted: Arc::new(wanted),
        }
    }

    fn named(self, kind: Kind, names: impl IntoIterator<Item = impl AsRef<str>>) -> Requirement {
        self.of(Wanted::Names(Names {
            kind,
            list: owned(names),
            source: None,
        }))
    }

    pub(crate) fn holds<T>(self, items: &[T], test: impl FnMut(&T) -> bool) -> bool {
        match self {
            Self::Any => items.iter().any(test),
            Self::All => !items.is_empty() && items.iter().all(test),
        }
    }
}

/// Displays as a phrase that can follow the word "Requires", such as
/// `one of roles: admin, manager`.
impl fmt::Display for Requirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quantity = match self.quantity {
            Quantity::Any => "one of",
            Quantity::All => "all of",
        };
        match &*self.wanted {
            Wanted::Names(names) => {
                let kind = match names.kind {
                    Kind::Role => "roles",
                    Kind::Scope => "scopes",
                    Kind::Group => "groups",
                    Kind::Organization => "organizations",
                };
                [quantity, " ", kind, ": "]
                    .iter()
                    .try_for_each(|it| f.write_str(it))?;
                for (index, name) in names.list.iter().enumerate() {
                    f.write_str(if index == 0 { "" } else { ", " })?;
                    f.write_str(name)?;
                }
                (names.source()).map_or(Ok(()), |source| write!(f, " (from {source})"))
            }
            Wanted::Nested(parts) => {
                let parts: Vec<_> = parts.iter().map(|part| format!("[{part}]")).collect();
                write!(f, "{quantity}: {}", parts.join(", "))
            }
            Wanted::InOrganization(alias, inner) => write!(f, "{inner} (in organization {alias})"),
        }
    }
}
