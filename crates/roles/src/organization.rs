use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use tower_keycloak_claims::{Claim, ClaimSet};

use crate::entitlements::Entitlements;
use crate::{Role, RolePolicy};

/// A Keycloak organization that the caller belongs to, with their roles and groups in it. It is
/// cheap to clone.
///
/// Get one from `Principal::organization`, or from the `CurrentOrganization` extractor. By default
/// a token has only the alias. Each other method names the mapper option that it needs in Keycloak.
#[derive(Clone)]
#[doc(alias = "Organisation")]
pub struct Organization(Arc<Details>);

#[derive(Default)]
struct Details {
    alias: String,
    id: Option<String>,
    domain: Option<String>,
    attributes: Vec<(String, Vec<String>)>,
    entitlements: Option<Box<Entitlements>>,
}

impl Organization {
    /// Returns the alias. It is case-sensitive: `acme` and `ACME` can be two organizations of one
    /// realm.
    pub fn alias(&self) -> &str {
        &self.0.alias
    }

    /// Returns the id, if the mapper has *Add organization id* on. An alias can be used again once
    /// its organization is deleted, so key your data by the id.
    pub fn id(&self) -> Option<&str> {
        self.0.id.as_deref()
    }

    /// Returns the organization's domain that the user's e-mail address is in, if the mapper has
    /// *Add organization domain* on (Keycloak 26.7).
    pub fn domain(&self) -> Option<&str> {
        self.0.domain.as_deref()
    }

    /// Returns the first value of one of the [`attributes`](Self::attributes).
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let (_, values) = self.attributes().find(|(own, _)| *own == name)?;
        values.first().map(String::as_str)
    }

    /// Returns each attribute with its values, if the mapper has *Add organization attributes* on.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, &[String])> {
        let attributes = self.0.attributes.iter();
        attributes.map(|(name, values)| (name.as_str(), values.as_slice()))
    }

    /// Returns the roles that the caller holds in this organization only, through its groups.
    ///
    /// This needs Keycloak 26.7's *Organization Group Membership* mapper, with its role mappings
    /// on. The [`RolePolicy`] says which clients' roles count, as it does for the rest of the
    /// token.
    pub fn roles(&self) -> impl Iterator<Item = Role<'_>> {
        self.entitlements()
            .into_iter()
            .flat_map(Entitlements::roles)
    }

    /// Returns whether this role is among the [`roles`](Self::roles). A realm-wide role does not
    /// count.
    pub fn has_role(&self, role: impl AsRef<str>) -> bool {
        (self.entitlements()).is_some_and(|held| held.has_role(role.as_ref(), None))
    }

    /// Returns the paths of the organization's groups that the caller is in. This needs the
    /// *Organization Group Membership* mapper.
    ///
    /// Without that mapper, an organization attribute named `groups` appears in the same place in
    /// the token, and cannot be told apart from real groups.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.entitlements()
            .into_iter()
            .flat_map(Entitlements::groups)
    }

    pub(crate) fn entitlements(&self) -> Option<&Entitlements> {
        self.0.entitlements.as_deref()
    }
}

impl fmt::Debug for Organization {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Organization")
            .field("alias", &self.alias())
            .field("id", &self.id())
            .field("roles", &self.roles().collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}

/// The organizations of a token, each once.
///
/// By its mapper's options the claim is one alias, an array of them, or an object keyed by them.
/// Two mappers that write the same claim give an array with both kinds of item.
pub fn organizations_in(
    claims: &ClaimSet<'_>,
    policy: &RolePolicy,
    own_client: &str,
) -> Vec<Organization> {
    let mut reader = Reader {
        policy,
        own_client,
        found: Vec::new(),
        positions: HashMap::new(),
    };
    let claim = policy.organization_claim_in(claims);
    for item in claim.into_iter().flat_map(Claim::items) {
        if let Some(alias) = item.text() {
            reader.add(&alias, None);
        }
        for (alias, members) in item.object().iter().flat_map(ClaimSet::iter) {
            // Keycloak 26.7's group mapper turns an earlier mapper's whole object into a key. No
            // alias looks like that, since none may have a colon.
            match alias
                .contains(':')
                .then(|| ClaimSet::parse(alias))
                .flatten()
            {
                Some(inner) => (inner.iter()).for_each(|(alias, it)| reader.add(alias, Some(it))),
                None => reader.add(alias, Some(members)),
            }
        }
    }
    let found = reader.found.into_iter();
    found.map(Arc::new).map(Organization).collect()
}

struct Reader<'a> {
    policy: &'a RolePolicy,
    own_client: &'a str,
    found: Vec<Details>,
    positions: HashMap<String, usize>,
}

impl Reader<'_> {
    fn add(&mut self, alias: &str, members: Option<Claim<'_>>) {
        if alias.is_empty() {
            return;
        }
        let position = *self.positions.entry(alias.into()).or_insert_with(|| {
            self.found.push(Details {
                alias: alias.into(),
                ..Details::default()
            });
            self.found.len() - 1
        });
        let Some(members) = members.and_then(Claim::object) else {
            return;
        };
        let details = &mut self.found[position];
        // Attributes share this object with Keycloak's own members. Their values are always
        // arrays, so one named `id` or `realm_access` cannot pass for those.
        let mut grants_access = false;
        for (name, value) in members.iter() {
            match (name, value.text()) {
                ("id", Some(id)) => details.id = Some(id.into()),
                ("domain", Some(domain)) => details.domain = Some(domain.into()),
                ("groups", _) => grants_access = true,
                _ if value.json().starts_with('{') => grants_access = true,
                _ => {
                    let values = value.texts().map(String::from).collect();
                    details.attributes.push((name.into(), values));
                }
            }
        }
        if grants_access {
            let held = Entitlements::read_in_organization(&members, self.policy, self.own_client);
            details.entitlements = Some(Box::new(held));
        }
    }
}
