//! The organizations that a principal belongs to.

use tower_keycloak_roles::internal::{Entitlements, Holder, meets, organizations_in};
use tower_keycloak_roles::{Organization, Requirement};

use super::{Facts, Principal};
use crate::Refusal;

/// More than any alias has. One from a URL is cut to this before it goes into a reply and the log.
const MAX_ALIAS_BYTES: usize = 1024;

impl Holder for Facts {
    #[inline]
    fn entitlements(&self) -> &Entitlements {
        &self.entitlements
    }

    fn organizations(&self) -> &[Organization] {
        if self.organization_bytes == 0 {
            return &[];
        }
        let context = &self.context;
        self.derive::<Vec<_>>(
            |kept| &kept.organizations,
            |claims| organizations_in(claims, &context.roles, &context.own_client),
        )
    }
}

impl Principal {
    /// Returns the aliases of the organizations that the token lists, in whichever shape the mapper
    /// writes the `organization` claim.
    pub fn organizations(&self) -> impl Iterator<Item = &str> {
        self.0.organizations().iter().map(Organization::alias)
    }

    /// Returns the organization with exactly this alias, if the token says that the caller is a
    /// member.
    ///
    /// ```
    /// use tower_keycloak_testkit::Token;
    ///
    /// let claim = serde_json::json!({"acme": {"id": "42", "plan": ["gold"]}});
    /// let user = Token::user("alice").claim("organization", claim).principal();
    ///
    /// let acme = user.organization("acme").unwrap();
    /// assert_eq!((acme.id(), acme.attribute("plan")), (Some("42"), Some("gold")));
    /// assert!(user.organization("globex").is_none());
    /// ```
    pub fn organization(&self, alias: &str) -> Option<&Organization> {
        self.0.organization(alias)
    }

    /// Returns the organization if the caller is a member. Otherwise the error is the same 403 that
    /// `OrganizationLayer` would give.
    pub fn require_organization(&self, alias: &str) -> Result<&Organization, Refusal> {
        self.organization(alias).ok_or_else(|| {
            let alias = &alias[..alias.floor_char_boundary(MAX_ALIAS_BYTES)];
            self.does_not_meet(Requirement::any_organization([alias]))
        })
    }

    /// Returns the organization if the caller is a member whose roles and groups in it meet the
    /// requirement. Otherwise the error is a 403.
    pub fn require_in_organization(
        &self,
        alias: &str,
        requirement: &Requirement,
    ) -> Result<&Organization, Refusal> {
        let organization = self.require_organization(alias)?;
        if meets(&*self.0, requirement, Some(organization)) {
            return Ok(organization);
        }
        Err(self.does_not_meet(requirement.clone().in_organization(alias)))
    }
}
