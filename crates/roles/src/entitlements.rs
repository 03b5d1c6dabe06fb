use std::ops::Range;

use tower_keycloak_claims::{Claim, ClaimSet};

use crate::name::{Matching, normalised_chars};
use crate::role::SourceKind;
use crate::{AdminRole, Role, RolePolicy, Source};

/// The roles, scopes and groups of one token.
///
/// One of these is cached with every token, so all names share a single string.
#[derive(Debug)]
pub struct Entitlements {
    policy: RolePolicy,
    text: String,
    roles: Vec<PackedRole>,
    scope: Range<usize>,
    groups: Vec<Range<usize>>,
    admin: Option<AdminRole>,
}

#[derive(Debug)]
struct PackedRole {
    name: Range<usize>,
    kind: SourceKind,
    source: Range<usize>,
}

impl Entitlements {
    /// Reads `claims` as the policy says. Claims of the wrong type give nothing.
    pub fn read(claims: &ClaimSet<'_>, policy: &RolePolicy, own_client: &str) -> Self {
        let rules = &*policy.0;
        let mut read = Self {
            text: String::with_capacity(192),
            roles: Vec::with_capacity(8),
            ..Self::none(policy)
        };

        let scope = claims.text("scope").unwrap_or_default();
        let groups = || claims.get("groups").into_iter().flat_map(Claim::texts);
        read.scope = read.store(&scope);
        read.groups = groups().map(|group| read.store(&group)).collect();

        read.add_mapped_roles(claims, policy, own_client);
        if rules.scope {
            read.add_roles(Source::Scope, scope.split_ascii_whitespace());
        }
        if rules.groups {
            read.add_roles(Source::Groups, groups());
        }
        for path in &rules.claims {
            let names = claims.at(&path.names).into_iter().flat_map(Claim::texts);
            read.add_roles(Source::Claim(&path.written), names);
        }

        let levels = read.roles().map(|role| rules.admin.level_of(role.name));
        read.admin = levels.max().flatten();
        read
    }

    /// Reads one organization's part of the claim. The policy's other sources would read its
    /// attributes there, so they give no role.
    pub(crate) fn read_in_organization(
        members: &ClaimSet<'_>,
        policy: &RolePolicy,
        own_client: &str,
    ) -> Self {
        let mut read = Self::none(policy);
        let groups = members.get("groups").into_iter().flat_map(Claim::texts);
        read.groups = groups.map(|group| read.store(&group)).collect();
        read.add_mapped_roles(members, policy, own_client);
        read
    }

    fn none(policy: &RolePolicy) -> Self {
        Self {
            policy: policy.clone(),
            text: String::new(),
            roles: Vec::new(),
            scope: 0..0,
            groups: Vec::new(),
            admin: None,
        }
    }

    fn add_mapped_roles(&mut self, claims: &ClaimSet<'_>, policy: &RolePolicy, own_client: &str) {
        if let Some(access) = claims.get("realm_access").filter(|_| policy.0.realm) {
            self.add_roles(Source::Realm, roles_in(access));
        }
        let clients = claims.get("resource_access").and_then(Claim::object);
        for (id, access) in clients.iter().flat_map(ClaimSet::iter) {
            if policy.0.reads_client(id, own_client) {
                self.add_roles(Source::Client(id), roles_in(access));
            }
        }
    }

    fn add_roles(&mut self, source: Source<'_>, names: impl Iterator<Item = impl AsRef<str>>) {
        let (kind, source) = source.split();
        let source = self.store(source);
        let first = self.roles.len();
        for name in names {
            self.add_role(name.as_ref(), kind, source.clone());
        }

        let policy = self.policy.clone();
        let matching = policy.0.matching;
        let seniors = self.roles[first..].iter().map(|role| self.name_of(role));
        for junior in policy.0.hierarchy.below(seniors, matching) {
            let mut held = self.roles[first..].iter();
            if !held.any(|role| matching.same(self.name_of(role), junior)) {
                self.add_role(junior, kind, source.clone());
            }
        }
    }

    fn add_role(&mut self, name: &str, kind: SourceKind, source: Range<usize>) {
        let start = self.text.len();
        match self.policy.0.matching {
            Matching::Exact => self.text.push_str(name),
            Matching::Normalised => self.text.extend(normalised_chars(name)),
        }
        let name = start..self.text.len();
        if !name.is_empty() {
            self.roles.push(PackedRole { name, kind, source });
        }
    }

    fn store(&mut self, text: &str) -> Range<usize> {
        let start = self.text.len();
        self.text.push_str(text);
        start..self.text.len()
    }

    fn name_of(&self, role: &PackedRole) -> &str {
        &self.text[role.name.clone()]
    }

    fn source_of(&self, role: &PackedRole) -> Source<'_> {
        Source::join(role.kind, &self.text[role.source.clone()])
    }

    /// Every role, once for each source that gives it.
    pub fn roles(&self) -> impl Iterator<Item = Role<'_>> {
        self.roles.iter().map(|role| Role {
            name: self.name_of(role),
            source: self.source_of(role),
        })
    }

    /// Whether `source`, or with `None` any source, gives this role.
    pub fn has_role(&self, name: &str, source: Option<Source<'_>>) -> bool {
        let matching = self.policy.0.matching;
        self.roles.iter().any(|role| {
            // The lengths rule most roles out without a look at the text, which is seldom in the processor's cache.
            (matching == Matching::Normalised || role.name.len() == name.len())
                && matching.same(self.name_of(role), name)
                && source.is_none_or(|source| source == self.source_of(role))
        })
    }

    /// The words of `scope`.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.text[self.scope.clone()].split_ascii_whitespace()
    }

    /// The items of `groups`.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.groups.iter().map(|group| &self.text[group.clone()])
    }

    /// The highest admin level held.
    pub fn admin_role(&self) -> Option<AdminRole> {
        self.admin
    }

    /// The configured name of the role that gives `level`.
    pub fn admin_role_name(&self, level: AdminRole) -> &str {
        match level {
            AdminRole::Viewer => &self.policy.0.admin.viewer,
            AdminRole::FullAdmin => &self.policy.0.admin.full_admin,
        }
    }

    /// Bytes held on the heap, for the bound on caches.
    pub fn heap_size(&self) -> usize {
        self.text.capacity()
            + self.roles.capacity() * size_of::<PackedRole>()
            + self.groups.capacity() * size_of::<Range<usize>>()
    }
}

fn roles_in(access: Claim<'_>) -> impl Iterator<Item = impl AsRef<str>> {
    let roles = access.object().and_then(|access| access.get("roles"));
    roles.into_iter().flat_map(Claim::texts)
}
