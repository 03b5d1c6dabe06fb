//! Explains an unmet requirement where the token lacks a whole claim, or has something very like
//! what is wanted.

mod groups;
mod organizations;
mod roles;

use tower_keycloak_claims::ClaimSet;
use tower_keycloak_roles::Requirement;
use tower_keycloak_roles::internal::{Kind, Lack, lacks};

use super::Principal;
use super::mapped_roles::MappedRole;
use crate::refusal::ROLE_MAPPING;

/// These are kept with a cached token, and a tenant's token can have thousands of roles.
const MAX_UNREAD_ROLES: usize = 128;

const CLIENT_SCOPES: &str = "Clients > the token's client > Client scopes; the client must ask for an optional scope by name";
const ORGANIZATION_GROUPS: &str = "Organizations > the organization > Groups, and then a new token";

/// Why a requirement is not met, and where to change that.
#[derive(Debug, Clone)]
pub(crate) struct Explanation {
    pub(crate) detail: Option<String>,
    pub(crate) hint: &'static str,
}

/// What explaining takes from the claims, beyond what every principal has.
#[derive(Default)]
pub(super) struct Clues {
    has_roles: bool,
    has_groups_claim: bool,
    /// Those from a source that the role policy does not read.
    unread_roles: Vec<MappedRole>,
}

/// The likely cause of one lack.
struct Finding {
    detail: String,
    /// Set if the fix is not in the usual place for that kind of lack.
    hint: Option<&'static str>,
}

impl Finding {
    fn new(detail: impl Into<String>) -> Self {
        Self {
            detail: detail.into(),
            hint: None,
        }
    }

    fn cured_at(mut self, hint: &'static str) -> Self {
        self.hint = Some(hint);
        self
    }
}

impl Principal {
    /// Gives the first finding for each kind of lack.
    pub(crate) fn explain(&self, requirement: &Requirement) -> Explanation {
        let lacks = lacks(&*self.0, requirement, None);
        let mut found: Vec<(&Lack<'_>, Finding)> = Vec::new();
        for lack in &lacks {
            if found.iter().all(|(earlier, _)| earlier.kind != lack.kind) {
                found.extend(self.find_cause(lack).map(|finding| (lack, finding)));
            }
        }
        let details: Vec<_> = found.iter().map(|(_, found)| &*found.detail).collect();
        Explanation {
            detail: (!details.is_empty()).then(|| details.join(". Also, ")),
            hint: match found.first() {
                Some((lack, finding)) => finding.hint.unwrap_or(usual_hint(lack)),
                None => lacks.first().map_or(ROLE_MAPPING, usual_hint),
            },
        }
    }

    fn find_cause(&self, lack: &Lack<'_>) -> Option<Finding> {
        match (lack.kind, lack.within) {
            (Kind::Role, None) => roles::in_realm(self, lack),
            (Kind::Role, Some(organization)) => roles::in_organization(self, lack, organization),
            (Kind::Group, None) => groups::in_realm(self, lack.name),
            (Kind::Group, Some(organization)) => groups::in_organization(lack.name, organization),
            (Kind::Organization, _) => Some(organizations::missing(self, lack.name)),
            (Kind::Scope, _) => None,
        }
    }

    fn clues(&self) -> &Clues {
        let context = &self.0.context;
        let is_unread =
            |role: &MappedRole| !(context.roles).reads_source(role.source(), &context.own_client);
        let read = |claims: &ClaimSet<'_>| {
            let mut unread_roles = MappedRole::all_in(claims);
            unread_roles.retain(is_unread);
            unread_roles.truncate(MAX_UNREAD_ROLES);
            unread_roles.shrink_to_fit();
            Clues {
                has_roles: (claims.get("realm_access").or(claims.get("resource_access"))).is_some(),
                has_groups_claim: claims.get("groups").is_some(),
                unread_roles,
            }
        };
        self.0.derive(|kept| &kept.clues, read)
    }
}

fn usual_hint(lack: &Lack<'_>) -> &'static str {
    match (lack.kind, lack.within) {
        (Kind::Role | Kind::Group, Some(_)) => ORGANIZATION_GROUPS,
        (Kind::Role, None) => ROLE_MAPPING,
        (Kind::Group, None) => "Users > the user > Groups, and then a new token",
        (Kind::Scope, _) => CLIENT_SCOPES,
        (Kind::Organization, _) => {
            "Organizations > the organization > Members, and then a new token"
        }
    }
}
