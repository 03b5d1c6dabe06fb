use std::sync::Arc;

use tower_keycloak_claims::{Claim, ClaimSet};

use crate::Source;
use crate::admin::AdminNames;
use crate::hierarchy::Hierarchy;
use crate::name::Matching;

const ORGANIZATION_CLAIM: &str = "organization";

/// Which claims give roles, and how their names are matched.
///
/// The default reads realm roles and the roles of the API's own client, and matches exactly.
///
/// ```
/// # use tower_keycloak_roles::RolePolicy;
/// let policy = RolePolicy::default()
///     .client("billing")
///     .claim("app.roles")
///     .implies("admin", ["manager"])
///     .implies("manager", ["clerk"]);
/// ```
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
    /// A policy with no source, to add some to.
    pub fn empty() -> Self {
        Self(Arc::default())
    }

    /// Merges realm roles, the roles of every client, and the words of `scope`.
    ///
    /// Role names are only unique within a client. With this preset, whoever is `admin` of the
    /// wiki is `admin` here too, and whoever may manage any client, or request a scope of that
    /// name, can hand that role out. Prefer naming the clients that you trust.
    pub fn dangerous_merge_all() -> Self {
        Self::empty().realm().dangerous_all_clients().scope()
    }

    /// Reads realm roles.
    pub fn realm(self) -> Self {
        self.with(|rules| rules.realm = true)
    }

    /// Reads the roles of the API's own client: the configured client id, or else the first
    /// audience.
    pub fn own_client(self) -> Self {
        self.with(|rules| rules.own_client = true)
    }

    /// Reads the roles of this client.
    pub fn client(self, id: impl Into<String>) -> Self {
        self.with(|rules| rules.clients.push(id.into()))
    }

    /// Reads the roles of every client.
    ///
    /// An unrelated client's role then meets every requirement that does not name a source, and its
    /// `full_admin` or `viewer` is an admin role here.
    pub fn dangerous_all_clients(self) -> Self {
        tracing::warn!("the roles of every client count as this service's own");
        self.with(|rules| rules.all_clients = true)
    }

    /// Reads each word of `scope` as a role.
    pub fn scope(self) -> Self {
        self.with(|rules| rules.scope = true)
    }

    /// Reads each item of `groups` as a role.
    pub fn groups(self) -> Self {
        self.with(|rules| rules.groups = true)
    }

    /// Reads the string, or array of strings, at this path.
    ///
    /// The path is written like a Keycloak mapper's claim name: a dot enters an object, and `\.`
    /// is a dot within a name.
    pub fn claim(self, path: &str) -> Self {
        self.with(|rules| rules.claims.push(ClaimPath::parse(path)))
    }

    /// Reads organizations at this path, for a mapper whose *Token Claim Name* is not
    /// `organization`. The path is written as for [`claim`](Self::claim).
    pub fn organization_claim(self, path: &str) -> Self {
        self.with(|rules| rules.organization_claim = Some(ClaimPath::parse(path)))
    }

    /// Matches role names after [`normalise`](crate::normalise). Scope and group requirements
    /// stay exact.
    #[doc(alias = "normalized")]
    pub fn normalised(self) -> Self {
        self.with(|rules| rules.matching = Matching::Normalised)
    }

    /// Gives whoever holds `senior` the `juniors` too, and whatever those imply.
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

    /// Names the roles that give each [`AdminRole`](crate::AdminRole), in place of `full_admin`
    /// and `viewer`. These two are always matched normalised.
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

    /// The names on the way to the organizations, with dots between them.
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
