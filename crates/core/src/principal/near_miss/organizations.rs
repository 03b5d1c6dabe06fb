use tower_keycloak_roles::internal::Holder;

use super::Finding;
use crate::Principal;
use crate::refusal::Excerpt;

const SCOPE: &str = "the client must ask for the scope; it is offered under Clients > the token's client > Client scopes, \
     once Realm settings > General > Organizations is on";
const ALL_OR_MEMBERS: &str = "the client must ask for the scope `organization:*`; if the claim is still missing, \
     Organizations > the organization > Members";
pub(super) const GROUP_MAPPER: &str = "Organizations > the organization > Groups, and Client scopes > organization > Mappers > \
     Organization Group Membership";

pub(super) fn missing(user: &Principal, wanted: &str) -> Finding {
    let held = user.0.organizations();
    let asks_for_all = user.scopes().any(|scope| scope == "organization:*");
    if held.is_empty() {
        return no_claim(user, asks_for_all);
    }
    let lower = wanted.to_lowercase();
    if let Some(own) = held.iter().find(|own| own.alias().to_lowercase() == lower) {
        return Finding::new(format!(
            "the token has the organization {}, and letter case counts in an alias",
            Excerpt(own.alias())
        ));
    }
    if let Some(own) = held.iter().find(|own| own.id() == Some(wanted)) {
        return Finding::new(format!(
            "that is the id of the organization {}, which is required by its alias",
            Excerpt(own.alias())
        ));
    }
    let aliases = user.organizations().collect::<Vec<_>>().join(", ");
    let why = match asks_for_all {
        true => "",
        false => "; for a member of several, only the scope `organization:*` gives them all",
    };
    Finding::new(format!(
        "the token's organizations are {}{why}",
        Excerpt(&aliases)
    ))
}

fn no_claim(user: &Principal, asks_for_all: bool) -> Finding {
    let claim = user.role_policy().organization_path();
    let lacks = |why: &str| Finding::new(format!("the token has no `{claim}` claim{why}"));
    let is_asked_for = |scope: &str| scope.split(':').next() == Some("organization");
    if user.0.organization_bytes > 0 {
        Finding::new(format!(
            "the token's `{claim}` claim has no alias; a mapper other than Organization Membership writes it"
        ))
    } else if asks_for_all {
        lacks(
            ", though it has the scope `organization:*`: the user is in no enabled organization, or \
             the scope's mapper is off or writes another claim (see RolePolicy::organization_claim)",
        )
    } else if user.scopes().any(is_asked_for) {
        lacks(
            ", though it has the scope `organization`: the user is in none, or in several, which \
             needs the scope `organization:*`",
        )
        .cured_at(ALL_OR_MEMBERS)
    } else {
        lacks("; it takes the scope `organization`, and for a member of several `organization:*`")
            .cured_at(SCOPE)
    }
}
