use std::sync::Arc;

use tower_keycloak_claims::{Claim, ClaimSet};

use crate::Source;
use crate::admin::AdminNames;
use crate::hierarchy::Hierarchy;
use crate::name::Matching;

const ORGANIZATION_CLAIM: &str = "organization";

/// Says which claims of a token count as roles, and how role names are matched. Pass it to
/// `Config::roles`.
///
/// The default reads realm roles and the client roles of the API's own client, and matches names
/// exactly. It ignores other clients' roles, because role names are unique only within a client:
/// another application's `admin` is not yours.
///
/// ```
/// use tower_keycloak::roles::RolePolicy;
///
/// let policy = RolePolicy::default()
///     .client("billing")
///     .claim("app.roles")
///     .implies("admin", ["manager"])
///     .implies("manager", ["clerk"]);
/// ```
#[doc(
    alias = "role mapping",
    alias = "realm_access",
    alias = "resource_access"
)]
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct RolePolicy(pub(crate) Arc<Rules>);

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Rules {
    pub(crate) realm: bool,
    own_client: bool,
    all_clients: bool,
    clients: Vec<String>,
    pub(crate) scope: bool,
    pub(crate) groups: bool,
    pub(crate) claims: Vec<ClaimPath>,
    organization_claim: Option<ClaimPath>,
    pub(crate) matching: Matching,
    pub(crate) hierarchy: Hierarchy,
    pub(crate) admin: AdminNames,
}

impl Rules {
    pub(crate) fn reads_client(&self, id: &str, own_client: &str) -> bool {
        self.all_clients
            || self.own_client && id == own_client
            || self.clients.iter().any(|client| client == id)
    }
}

impl Default for RolePolicy {
    fn default() -> Self {
        Self::empty().realm().own_client()
    }
}

impl RolePolicy {
    /// Creates a policy that reads no roles at all. Add the sources that you want to it.
    pub fn empty() -> Self {
        Self(Arc::default())
    }

    /// Creates a policy that reads realm roles, the roles of every client, and each scope as a
    /// role.
    ///
    /// Role names are unique only within a client. With this policy, the `admin` of your wiki is
    /// `admin` here too. Anyone who may manage any client, or request a scope of that name, can
    /// also obtain the role. Prefer naming the clients that you trust with
    /// [`client`](Self::client).
    pub fn dangerous_merge_all() -> Self {
        Self::empty().realm().dangerous_all_clients().scope()
    }

    /// Also reads realm roles (`realm_access.roles`). The default policy does this.
    pub fn realm(self) -> Self {
        self.with(|rules| rules.realm = true)
    }

    /// Also reads the roles of the API's own client, which is the configured client id, or else the
    /// first audience. The default policy does this.
    pub fn own_client(self) -> Self {
        self.with(|rules| rules.own_client = true)
    }

    /// Also reads the roles of the client with this client id, from `resource_access`.
    pub fn client(self, id: impl Into<String>) -> Self {
        self.with(|rules| rules.clients.push(id.into()))
    }

    /// Also reads the roles of every client, and logs a warning.
    ///
    /// An unrelated client's role then meets every requirement that does not name a source, and
    /// that client's `full_admin` or `viewer` is an admin role here.
    pub fn dangerous_all_clients(self) -> Self {
        tracing::warn!("the roles of every client count as this service's own");
        self.with(|rules| rules.all_clients = true)
    }

    /// Also reads each scope in the `scope` claim as a role.
    pub fn scope(self) -> Self {
        self.with(|rules| rules.scope = true)
    }

    /// Also reads each item of the `groups` claim as a role.
    pub fn groups(self) -> Self {
        self.with(|rules| rules.groups = true)
    }

    /// Also reads roles from the claim at this path, which holds a string or an array of strings.
    ///
    /// The path is written like a Keycloak mapper's claim name: a dot enters an object, and `\.` is
    /// a literal dot within a name.
    pub fn claim(self, path: &str) -> Self {
        self.with(|rules| rules.claims.push(ClaimPath::parse(path)))
    }

    /// Reads organizations at this path, for a mapper whose *Token Claim Name* is not
    /// `organization`. The path is written as for [`claim`](Self::claim).
    pub fn organization_claim(self, path: &str) -> Self {
        self.with(|rules| rules.organization_claim = Some(ClaimPath::parse(path)))
    }

    /// Matches role names after applying [`normalise`](crate::normalise) to both sides, so that
    /// `Full Admin` matches `full-admin`. Scope and group requirements are still matched exactly.
    #[doc(alias = "normalized")]
    pub fn normalised(self) -> Self {
        self.with(|rules| rules.matching = Matching::Normalised)
    }

    /// Adds to the role hierarchy: a caller who holds `senior` also holds the `juniors`, and every
    /// role that those imply.
    #[doc(alias = "hierarchy")]
    pub fn implies(
        self,
        senior: impl AsRef<str>,
        juniors: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.with(|rules| {
            for junior in juniors {
                rules.hierarchy.add(senior.as_ref(), junior.as_ref());
            }
        })
    }

    /// Names the Keycloak roles that give each [`AdminRole`](crate::AdminRole). The defaults are
    /// `full_admin` and `viewer`. These two names are always compared after
    /// [`normalise`](crate::normalise).
    pub fn admin_roles(self, full_admin: impl Into<String>, viewer: impl Into<String>) -> Self {
        self.with(|rules| {
            rules.admin = AdminNames {
                full_admin: full_admin.into(),
                viewer: viewer.into(),
            }
        })
    }

    /// Whether [`claim`](Self::claim) or [`organization_claim`](Self::organization_claim) named
    /// this top-level claim, or a path inside it.
    #[doc(hidden)]
    pub fn reads_claim(&self, name: &str) -> bool {
        let mut paths = self.0.claims.iter().chain(&self.0.organization_claim);
        paths.any(|path| path.names.first().is_some_and(|first| first == name))
    }

    /// Whether it reads the roles of the realm, or of that client.
    #[doc(hidden)]
    pub fn reads_source(&self, source: Source<'_>, own_client: &str) -> bool {
        match source {
            Source::Client(id) => self.0.reads_client(id, own_client),
            _ => source == Source::Realm && self.0.realm,
        }
    }

    /// Returns the path of the organization claim, with dots between its names.
    #[doc(hidden)]
    pub fn organization_path(&self) -> String {
        let renamed = self.0.organization_claim.as_ref();
        renamed.map_or(ORGANIZATION_CLAIM.into(), |path| path.names.join("."))
    }

    /// The claim that has the organizations.
    #[doc(hidden)]
    pub fn organization_claim_in<'a>(&self, claims: &ClaimSet<'a>) -> Option<Claim<'a>> {
        match &self.0.organization_claim {
            Some(path) => claims.at(&path.names),
            None => claims.get(ORGANIZATION_CLAIM),
        }
    }

    fn with(mut self, change: impl FnOnce(&mut Rules)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ClaimPath {
    pub(crate) written: String,
    pub(crate) names: Vec<String>,
}

impl ClaimPath {
    fn parse(written: &str) -> Self {
        let mut names = Vec::new();
        let mut name = String::new();
        for piece in written.split('.') {
            if let Some(before_escaped_dot) = piece.strip_suffix('\\') {
                name.extend([before_escaped_dot, "."]);
            } else {
                names.push(std::mem::take(&mut name) + piece);
            }
        }
        Self {
            written: written.into(),
            names,
        }
    }
}
