//! Explains a missing role where the token has something very like it.

use tower_keycloak_claims::{Claim, ClaimSet};
use tower_keycloak_roles::{Requirement, Source, normalise};

use super::Principal;
use crate::refusal::Excerpt;

/// Each takes a pass over the roles, and a tenant's token can repeat one thousands of times.
const MAX_CANDIDATES: usize = 16;

impl Principal {
    pub(super) fn near_miss(&self, requirement: &Requirement) -> Option<String> {
        let wanted = requirement.role_names();
        let claims = ClaimSet::parse(self.claims_json())?;
        let clients = claims.get("resource_access").and_then(Claim::object);
        let of_clients = clients
            .iter()
            .flat_map(ClaimSet::iter)
            .map(|(id, access)| (Source::Client(id), access));
        let sources: Vec<_> = claims
            .get("realm_access")
            .map(|access| (Source::Realm, access))
            .into_iter()
            .chain(of_clients)
            .collect();
        if sources.is_empty() && !wanted.is_empty() {
            return Some(
                "the token has no roles at all: the user has none, or its client lacks the `roles` scope \
                 (Clients > the token's client > Client scopes)".into(),
            );
        }
        let in_token = sources.iter().flat_map(|(source, access)| {
            let names = access
                .object()
                .and_then(|access| access.get("roles"))
                .into_iter()
                .flat_map(Claim::texts);
            names.map(move |name| (source, name))
        });
        let alike = in_token.filter_map(|(source, name)| {
            let like = wanted
                .iter()
                .find(|wanted| normalise(wanted) == normalise(&name))?;
            Some((source, name, like))
        });
        alike.take(MAX_CANDIDATES).find_map(|(source, name, like)| {
            let is_read = self.roles().any(|role| role.source() == *source && normalise(role.name()) == normalise(like));
            let (found, source) = (Excerpt(&name), Excerpt(&source.to_string()).to_string());
            match (is_read, name == **like) {
                (false, _) => Some(format!(
                    "the token has {found} from {source}, which the role policy does not read; \
                     move the role to the realm or to this API's client, or add that source to the RolePolicy"
                )),
                (true, false) if !self.has_role(like) => Some(format!(
                    "the token has {found}, and matching is exact in letter case and separators; \
                     rename the role to {like:?}, or use RolePolicy::normalised"
                )),
                (true, _) => None,
            }
        })
    }
}
