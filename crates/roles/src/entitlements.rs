use smallvec::SmallVec;
use tower_keycloak_claims::{Claim, ClaimSet};

use crate::name::{Matching, normalise};
use crate::packed::{Packed, Span};
use crate::role::SourceKind;
use crate::{AdminRole, Role, RolePolicy, Source};

/// The roles, scopes and groups of one token.
///
/// One of these is cached with every token, so all names share a single buffer.
#[derive(Debug)]
pub struct Entitlements {
    policy: RolePolicy,
    text: Packed,
    /// The usual few are inline, so a guard finds them without following a pointer.
    roles: SmallVec<[PackedRole; 8]>,
    scope: Span,
    groups: Vec<Span>,
    admin: Option<AdminRole>,
}

#[derive(Debug)]
struct PackedRole {
    name: Span,
    kind: SourceKind,
    source: Span,
}

impl Entitlements {
    /// Reads `claims` as the policy says. Claims of the wrong type give nothing.
    pub fn read(claims: &ClaimSet<'_>, policy: &RolePolicy, own_client: &str) -> Self {
        let rules = &*policy.0;
        let mut read = Self::none(policy);

        let scope = claims.text("scope").unwrap_or_default();
        let groups = || claims.get("groups").into_iter().flat_map(Claim::texts);
        read.scope = read.text.push(&scope);
        read.groups = groups().map(|group| read.text.push(&group)).collect();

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
        read.groups = groups.map(|group| read.text.push(&group)).collect();
        read.add_mapped_roles(members, policy, own_client);
        read
    }

    fn none(policy: &RolePolicy) -> Self {
        Self {
            policy: policy.clone(),
            text: Packed::default(),
            roles: SmallVec::new(),
            scope: Span::default(),
            groups: Vec::new(),
            admin: None,
        }
    }

    fn add_mapped_roles(&mut self, claims: &ClaimSet<'_>, policy: &RolePolicy, own_client: &str) {
        if let Some(access) = claims.get("realm_access").filter(|_| policy.0.realm) {
            self.add_roles(Source::Realm, roles_in(access));
        }
        let clients = claims.get("resource_access");
        for (id, access) in clients.into_iter().flat_map(Claim::members) {
            if policy.0.reads_client(&id, own_client) {
                self.add_roles(Source::Client(&id), roles_in(access));
            }
        }
    }

    fn add_roles(&mut self, source: Source<'_>, names: impl Iterator<Item = impl AsRef<str>>) {
        let (kind, source) = source.split();
        let source = self.text.push(source);
        let first = self.roles.len();
        for name in names {
            self.add_role(name.as_ref(), kind, source);
        }

        if !self.policy.0.hierarchy.is_empty() {
            self.add_implied_roles(first, kind, source);
        }
    }

    /// Adds what the roles from index `first` on imply.
    fn add_implied_roles(&mut self, first: usize, kind: SourceKind, source: Span) {
        let policy = self.policy.clone();
        let matching = policy.0.matching;
        let seniors = self.roles[first..].iter().map(|role| self.name_of(role));
        for junior in policy.0.hierarchy.below(seniors, matching) {
            let mut held = self.roles[first..].iter();
            if !held.any(|role| matching.same(self.name_of(role), junior)) {
                self.add_role(junior, kind, source);
            }
        }
    }

    fn add_role(&mut self, name: &str, kind: SourceKind, source: Span) {
        let name = match self.policy.0.matching {
            Matching::Exact => self.text.push(name),
            Matching::Normalised => self.text.push(&normalise(name)),
        };
        if name.len() > 0 {
            self.roles.push(PackedRole { name, kind, source });
        }
    }

    fn name_of(&self, role: &PackedRole) -> &str {
        self.text.get(role.name)
    }

    fn source_of(&self, role: &PackedRole) -> Source<'_> {
        Source::join(role.kind, self.text.get(role.source))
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
            let is_named = match matching {
                Matching::Exact => self.text.bytes(role.name) == name.as_bytes(),
                Matching::Normalised => matching.same(self.name_of(role), name),
            };
            is_named && source.is_none_or(|source| source == self.source_of(role))
        })
    }

    /// The words of `scope`.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.text.get(self.scope).split_ascii_whitespace()
    }

    /// The items of `groups`.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.groups.iter().map(|group| self.text.get(*group))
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
        let spilled_roles = usize::from(self.roles.spilled()) * self.roles.capacity();
        self.text.heap_size()
            + spilled_roles * size_of::<PackedRole>()
            + self.groups.capacity() * size_of::<Span>()
    }
}

fn roles_in(access: Claim<'_>) -> impl Iterator<Item = impl AsRef<str>> {
    access.member("roles").into_iter().flat_map(Claim::texts)
}
