//! Decides requirements, and says what an unmet one lacks.

use crate::entitlements::Entitlements;
use crate::requirement::{Kind, Wanted};
use crate::{Organization, Requirement, Source};

/// The caller that a requirement is checked against.
pub trait Holder {
    /// Returns the realm-wide roles, scopes and groups.
    fn entitlements(&self) -> &Entitlements;

    /// Called only for a requirement that names an organization.
    fn organizations(&self) -> &[Organization];

    /// The organization with exactly this alias.
    fn organization(&self, alias: &str) -> Option<&Organization> {
        self.organizations().iter().find(|own| own.alias() == alias)
    }
}

/// One thing that a requirement names and the caller does not have.
#[derive(Debug, Clone, Copy)]
pub struct Lack<'a> {
    /// Whether it is a role, a scope, a group or an organization.
    pub kind: Kind,
    /// Its name.
    pub name: &'a str,
    /// Where a role must come from.
    pub source: Option<Source<'a>>,
    /// The holder's organization in which it was looked for.
    pub within: Option<&'a Organization>,
}

/// Decides without allocating. Roles and groups count `within` that organization, if one is given.
pub fn meets(
    holder: &impl Holder,
    requirement: &Requirement,
    within: Option<&Organization>,
) -> bool {
    let quantity = requirement.quantity;
    match &*requirement.wanted {
        Wanted::Names(names) => quantity.holds(&names.list, |name| {
            has(holder, names.kind, name, names.source(), within)
        }),
        Wanted::Nested(parts) => quantity.holds(parts, |part| meets(holder, part, within)),
        Wanted::InOrganization(alias, inner) => (holder.organization(alias))
            .is_some_and(|organization| meets(holder, inner, Some(organization))),
    }
}

/// Returns, in order, everything that the unmet parts of a requirement name and the caller does not
/// have.
pub fn lacks<'a>(
    holder: &'a impl Holder,
    requirement: &'a Requirement,
    within: Option<&'a Organization>,
) -> Vec<Lack<'a>> {
    let lack = |kind, name, source| Lack {
        kind,
        name,
        source,
        within,
    };
    match &*requirement.wanted {
        _ if meets(holder, requirement, within) => Vec::new(),
        Wanted::Names(names) => (names.list.iter())
            .filter(|name| !has(holder, names.kind, name, names.source(), within))
            .map(|name| lack(names.kind, name.as_str(), names.source()))
            .collect(),
        Wanted::Nested(parts) => (parts.iter())
            .flat_map(|part| lacks(holder, part, within))
            .collect(),
        Wanted::InOrganization(alias, inner) => match holder.organization(alias) {
            Some(organization) => lacks(holder, inner, Some(organization)),
            None => vec![lack(Kind::Organization, alias, None)],
        },
    }
}

#[inline]
fn has(
    holder: &impl Holder,
    kind: Kind,
    name: &str,
    source: Option<Source<'_>>,
    within: Option<&Organization>,
) -> bool {
    let held = within.map_or(Some(holder.entitlements()), Organization::entitlements);
    match kind {
        Kind::Role => held.is_some_and(|held| held.has_role(name, source)),
        Kind::Group => held.is_some_and(|held| held.groups().any(|group| group == name)),
        Kind::Scope => holder.entitlements().scopes().any(|scope| scope == name),
        Kind::Organization => holder.organization(name).is_some(),
    }
}
