use tower_keycloak_roles::internal::Holder;
use tower_keycloak_roles::{Organization, normalise};

use super::{Finding, organizations};
use crate::Principal;
use crate::refusal::Excerpt;

const GROUP_MAPPER: &str = "Clients > the token's client > Client scopes > its dedicated scope > Configure a new mapper > \
     Group Membership, with the claim name `groups`";
const FULL_PATH: &str = "Clients > the token's client > Client scopes > the scope with the Group Membership mapper > \
     that mapper > Full group path";

pub(super) fn in_realm(user: &Principal, wanted: &str) -> Option<Finding> {
    let held_in_organization = || {
        let mut organizations = user.0.organizations().iter();
        let organization = organizations.find(|own| own.groups().any(|group| group == wanted))?;
        Some(Finding::new(format!(
            "the user is in {} of the organization {}, which counts only for a requirement with \
             `in_organization`",
            Excerpt(wanted),
            Excerpt(organization.alias()),
        )))
    };
    let no_claim = || {
        (!user.clues().has_groups_claim).then(|| {
            Finding::new(
                "the token has no `groups` claim; add a Group Membership mapper, or if there is \
                 one, the user is in no group",
            )
            .cured_at(GROUP_MAPPER)
        })
    };
    let by_path = || {
        let held = user.groups().find(|held| differs_by_path(held, wanted))?;
        let cure = match held.starts_with('/') {
            true => "require the full path, or turn the mapper's \"Full group path\" off",
            false => "turn the mapper's \"Full group path\" on, or require the name alone",
        };
        Some(near(held, wanted, cure).cured_at(FULL_PATH))
    };
    (by_path().or_else(|| user.groups().find_map(|held| alike(held, wanted))))
        .or_else(held_in_organization)
        .or_else(no_claim)
}

pub(super) fn in_organization(wanted: &str, organization: &Organization) -> Option<Finding> {
    if organization.groups().next().is_none() {
        let detail = format!(
            "the token has no groups in the organization {}: the user is in none, or there is no \
             Organization Group Membership mapper (Keycloak 26.4 has none)",
            Excerpt(organization.alias())
        );
        return Some(Finding::new(detail).cured_at(organizations::GROUP_MAPPER));
    }
    (organization.groups()).find_map(|held| match differs_by_path(held, wanted) {
        true => Some(near(held, wanted, "require the full path")),
        false => alike(held, wanted),
    })
}

/// Whether one is a full path, and the other the end of it.
fn differs_by_path(held: &str, wanted: &str) -> bool {
    let ends = |path: &str, name: &str| {
        path.starts_with('/')
            && !name.starts_with('/')
            && (normalise(path).strip_suffix(&normalise(name)))
                .is_some_and(|parents| parents.ends_with('/'))
    };
    ends(held, wanted) || ends(wanted, held)
}

fn alike(held: &str, wanted: &str) -> Option<Finding> {
    let tidy = |path| normalise(path).trim_end_matches('/').to_owned();
    let (own, other) = (tidy(held), tidy(wanted));
    let is_below = |child: &str, parent: &str| {
        (child.strip_prefix(parent)).is_some_and(|rest| rest.starts_with('/'))
    };
    let why = if own == other {
        "matching is exact in letter case and separators"
    } else if is_below(&own, &other) {
        "a subgroup does not stand for its parent"
    } else if is_below(&other, &own) {
        "a group does not stand for its subgroups"
    } else if own.rsplit('/').next() == other.rsplit('/').next() {
        "they have one name and different parents"
    } else {
        return None;
    };
    Some(near(held, wanted, why))
}

fn near(held: &str, wanted: &str, why: &str) -> Finding {
    let (held, wanted) = (Excerpt(held), Excerpt(wanted));
    Finding::new(format!(
        "the token has the group {held}, and {wanted} is required; {why}"
    ))
}
