use tower_keycloak_roles::internal::{Holder, Lack};
use tower_keycloak_roles::{Organization, Role, normalise};

use super::Finding;
use super::organizations::GROUP_MAPPER;
use crate::Principal;
use crate::refusal::Excerpt;

pub(super) fn in_realm(user: &Principal, lack: &Lack<'_>) -> Option<Finding> {
    let (clues, wanted) = (user.clues(), normalise(lack.name));
    let unread = || {
        let role = (clues.unread_roles.iter()).find(|role| normalise(&role.name) == wanted)?;
        Some(Finding::new(format!(
            "the token has {} from {}, which the role policy does not read; \
             move the role to the realm or to this API's client, or add that source to the RolePolicy",
            Excerpt(&role.name),
            Excerpt(&role.source().to_string()),
        )))
    };
    let held_in_organization = || {
        let mut organizations = user.0.organizations().iter();
        let organization = organizations.find(|own| own.has_role(lack.name))?;
        Some(Finding::new(format!(
            "the user has {} only in the organization {}, where it counts only for a requirement \
             with `in_organization`",
            Excerpt(lack.name),
            Excerpt(organization.alias()),
        )))
    };
    let none_at_all = || {
        (!clues.has_roles).then(|| {
            Finding::new(
                "the token has no roles at all: the user has none, or its client lacks the `roles` scope \
                 or has \"Full scope allowed\" off (Clients > the token's client > Client scopes)",
            )
        })
    };
    (alike(user.roles(), lack).or_else(unread))
        .or_else(held_in_organization)
        .or_else(none_at_all)
}

pub(super) fn in_organization(
    user: &Principal,
    lack: &Lack<'_>,
    organization: &Organization,
) -> Option<Finding> {
    let alias = Excerpt(organization.alias());
    let realm_wide = || {
        user.has_role(lack.name).then(|| {
            let name = Excerpt(lack.name);
            Finding::new(format!(
                "the user has {name} for the whole realm, which does not count in the organization {alias}"
            ))
        })
    };
    let none_at_all = || {
        organization.roles().next().is_none().then(|| {
            Finding::new(format!(
                "the token has no roles in the organization {alias}: the user has none there, or \
                 no Organization Group Membership mapper adds role mappings (Keycloak 26.4 has none)"
            ))
            .cured_at(GROUP_MAPPER)
        })
    };
    (alike(organization.roles(), lack).or_else(realm_wide)).or_else(none_at_all)
}

/// A role that is held, but in another spelling or from another source.
fn alike<'a>(mut held: impl Iterator<Item = Role<'a>>, lack: &Lack<'_>) -> Option<Finding> {
    let wanted = normalise(lack.name);
    let role = held.find(|role| normalise(role.name()) == wanted)?;
    let (found, source) = (Excerpt(role.name()), role.source().to_string());
    Some(Finding::new(match lack.source {
        Some(needed) if needed != role.source() => format!(
            "the token has {found} from {}, and the requirement counts it only from {needed}",
            Excerpt(&source)
        ),
        _ => format!(
            "the token has {found}, and matching is exact in letter case and separators; \
             rename the role to {:?}, or use RolePolicy::normalised",
            lack.name
        ),
    }))
}
