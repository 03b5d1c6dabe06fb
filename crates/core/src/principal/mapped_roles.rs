//! Keycloak's own roles in a token, whatever the role policy makes of them.

use tower_keycloak_claims::{Claim, ClaimSet};
use tower_keycloak_roles::Source;

#[derive(PartialEq, Eq, Hash)]
pub(super) struct MappedRole {
    /// `None` for a realm role.
    client: Option<String>,
    pub(super) name: String,
}

impl MappedRole {
    /// Those of `realm_access` and `resource_access`.
    pub(super) fn all_in(claims: &ClaimSet<'_>) -> Vec<Self> {
        let clients = claims.get("resource_access").and_then(Claim::object);
        let of_clients = clients.iter().flat_map(ClaimSet::iter);
        let of_realm = claims.get("realm_access").map(|access| (None, access));
        let sources = (of_realm.into_iter()).chain(of_clients.map(|(id, it)| (Some(id), it)));
        let roles = sources.flat_map(|(client, access)| {
            let names = access.object().and_then(|access| access.get("roles"));
            let names = names.into_iter().flat_map(Claim::texts);
            // No client's id is this long, and each role has a copy of it.
            let client = client.map(|id| &id[..id.floor_char_boundary(255)]);
            names.map(move |name| Self {
                client: client.map(Into::into),
                name: name.into(),
            })
        });
        roles.collect()
    }

    pub(super) fn source(&self) -> Source<'_> {
        self.client.as_deref().map_or(Source::Realm, Source::Client)
    }
}
