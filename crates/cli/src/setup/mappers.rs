//! The protocol mappers that the service's claims take.

use super::needs::Needs;
use super::profile::Profile;
use crate::model::{Mapper, OIDC, texts};

const CLAIM: &str = "claim.name";
/// The settings that say what a mapper writes, as against where.
const MEANING: [&str; 2] = ["user.attribute", "full.path"];

/// For our own scope.
pub(super) fn of(needs: &Needs, profile: &Profile) -> Vec<Mapper> {
    let audience = |key, name: &str| {
        new(
            &format!("audience {name}"),
            "oidc-audience-mapper",
            [(key, name), ("id.token.claim", "false")],
        )
    };
    let mut mappers = vec![audience("included.client.audience", &needs.api)];
    mappers.extend(
        needs
            .other_audience
            .iter()
            .map(|name| audience("included.custom.audience", name)),
    );
    if needs.groups {
        let config = [(CLAIM, "groups"), ("full.path", "true")];
        mappers.push(new("groups", "oidc-group-membership-mapper", config));
    }
    for name in &needs.claims {
        let is_list = profile
            .find(name)
            .is_some_and(|attribute| attribute.multivalued);
        let config = [
            ("user.attribute", &**name),
            // A bare dot would nest the claim.
            (CLAIM, &name.replace('.', "\\.")),
            ("jsonType.label", "String"),
            ("multivalued", if is_list { "true" } else { "false" }),
        ];
        mappers.push(new(name, "oidc-usermodel-attribute-mapper", config));
    }
    mappers
}

/// What stands in for one of Keycloak's own scopes, in a realm that has lost it.
pub(super) fn of_built_in(scope: &str) -> Vec<Mapper> {
    let list = |name, kind, claim| {
        new(
            name,
            kind,
            [
                (CLAIM, claim),
                ("jsonType.label", "String"),
                ("multivalued", "true"),
            ],
        )
    };
    match scope {
        "basic" => vec![new("sub", "oidc-sub-mapper", [])],
        "roles" => vec![
            list(
                "realm roles",
                "oidc-usermodel-realm-role-mapper",
                "realm_access.roles",
            ),
            list(
                "client roles",
                "oidc-usermodel-client-role-mapper",
                "resource_access.${client_id}.roles",
            ),
        ],
        "organization" => vec![list(
            "organization",
            "oidc-organization-membership-mapper",
            "organization",
        )],
        _ => Vec::new(),
    }
}

fn new<const N: usize>(name: &str, kind: &str, config: [(&str, &str); N]) -> Mapper {
    let mut mapper = Mapper {
        id: String::new(),
        name: name.into(),
        protocol: OIDC.into(),
        kind: kind.into(),
        config: texts(config),
    };
    mapper.turn_on();
    mapper
}

impl Mapper {
    pub(super) fn turn_on(&mut self) {
        let places = [(Self::ACCESS_TOKEN, "true"), (Self::INTROSPECTION, "true")];
        self.config.extend(texts(places));
    }

    pub(super) fn is_on(&self) -> bool {
        self.is_in_access_token() && !self.is_kept_from_introspection()
    }

    /// Whether both write the same claim, or the same audience.
    pub(super) fn does_the_job_of(&self, other: &Self) -> bool {
        let target = |mapper: &'_ Self| {
            let keys = [
                CLAIM,
                "included.client.audience",
                "included.custom.audience",
            ];
            keys.into_iter()
                .find_map(|key| mapper.get(key).filter(|value| !value.is_empty()))
                .map(str::to_owned)
        };
        self.kind == other.kind && target(self) == target(other)
    }

    /// Whether a token with both would depend on which of them runs last.
    pub(super) fn contradicts(&self, ours: &Self) -> bool {
        let is_same_claim = ours.get(CLAIM).is_some() && self.get(CLAIM) == ours.get(CLAIM);
        let differs = |key: &&str| ours.get(key).is_some() && self.get(key) != ours.get(key);
        is_same_claim
            && self.is_in_access_token()
            && (self.kind != ours.kind || MEANING.iter().any(differs))
    }
}
