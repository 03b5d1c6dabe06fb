mod members;
mod model;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use tower_keycloak_core::{Cause, Identity, Principal, Refusal};
use tower_keycloak_sql::Database;
use tower_keycloak_sql::internal::{Row, SqlError, Step, Value, migrate, query};

pub use model::{Change, Membership, ResourceRoles};

use crate::authorizer::Generation;
use crate::members::{undeclared_kind, unknown_role};
use crate::permissions::check_storable;
use crate::{Authorizer, Resource, Result};

const TABLES: &str = include_str!("../../migrations/1_tables.sql");
const MIGRATIONS: &[Step] = &[
    Step {
        description: "tables",
        postgres: TABLES,
        sqlite: TABLES,
    },
    Step {
        description: "triggers",
        postgres: include_str!("../../migrations/2_triggers.postgres.sql"),
        sqlite: include_str!("../../migrations/2_triggers.sqlite.sql"),
    },
];

macro_rules! select {
    ($condition:literal) => {
        concat!(
            "SELECT kind, resource, issuer, subject, role, granted_at, granted_by_issuer, granted_by_subject, ",
            "removed_at, removed_by_issuer, removed_by_subject FROM tower_keycloak_memberships WHERE ",
            $condition,
            " ORDER BY granted_at, removed_at IS NULL, id"
        )
    };
}

/// An [`Authorizer`] that stores who holds which role on which resource in PostgreSQL or SQLite.
///
/// It also keeps the history of who granted and removed each role. Checking a kind or a permission
/// that was never declared fails with 503, so that a misspelt name is noticed. It is cheap to
/// clone.
///
/// Requires the `permissions` feature, and `postgres` or `sqlite`.
///
/// ```
/// use tower_keycloak::permissions::{Authorizer, Memberships, Resource, ResourceRoles};
/// use tower_keycloak_testkit::Token;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let database = tower_keycloak_sql::Database::new("sqlite::memory:")?;
/// let roles = ResourceRoles::new("project").role("researcher", ["view", "submit"]);
/// let memberships = Memberships::open(&database, [roles]).await?;
///
/// let (ada, admin) = (Token::user("ada").principal(), Token::user("root").principal());
/// let project = Resource::new("project", "42");
/// memberships.grant(&project, &ada.identity(), "researcher", &admin.identity()).await?;
/// assert!(memberships.allows(&ada, "submit", &project).await?);
/// # Ok(()) }
/// ```
#[doc(alias = "RBAC")]
#[derive(Debug, Clone)]
pub struct Memberships {
    database: Database,
    kinds: Arc<BTreeMap<String, ResourceRoles>>,
    generation: Generation,
}

impl Memberships {
    /// Opens the memberships in this database, with the roles for each kind of resource. It creates
    /// or upgrades the tables, and stores the declared pairs of exclusive roles.
    ///
    /// # Errors
    ///
    /// Fails if the database cannot be reached or migrated, if an exclusive pair is not two
    /// declared roles, or if someone already holds both roles of a new pair.
    pub async fn open(
        database: &Database,
        kinds: impl IntoIterator<Item = ResourceRoles>,
    ) -> Result<Self> {
        let kinds = kinds
            .into_iter()
            .map(|roles| (roles.kind.clone(), roles))
            .collect();
        let this = Self {
            database: database.clone(),
            kinds: Arc::new(kinds),
            generation: Generation::default(),
        };
        migrate(
            database,
            "tower_keycloak_memberships_migrations",
            MIGRATIONS,
        )
        .await?;
        for roles in this.kinds.values() {
            this.declare_exclusions(roles).await?;
        }
        Ok(this)
    }

    async fn declare_exclusions(&self, roles: &ResourceRoles) -> Result<()> {
        let kind = Value::from(roles.kind.as_str());
        for (first, second) in &roles.exclusive {
            let wrong = |problem| {
                misconfigured(format!(
                    "the exclusive roles {first:?} and {second:?}: {problem}"
                ))
            };
            if first == second
                || ![first, second]
                    .iter()
                    .all(|role| roles.permissions.contains_key(*role))
            {
                return Err(wrong("they must be two declared roles"));
            }
            let sql = "INSERT INTO tower_keycloak_exclusions VALUES ($1, $2, $3) ON CONFLICT (kind, first_role, second_role) DO NOTHING";
            match query(
                &self.database,
                sql,
                &[kind, first.as_str().into(), second.as_str().into()],
            )
            .execute()
            .await
            {
                Err(SqlError::Duplicate) => return Err(wrong("someone already holds both")),
                added => drop(added?),
            }
        }
        for (first, second) in roles.compatible.difference(&roles.exclusive) {
            let sql = "DELETE FROM tower_keycloak_exclusions WHERE kind = $1 AND first_role = $2 AND second_role = $3";
            query(
                &self.database,
                sql,
                &[kind, first.as_str().into(), second.as_str().into()],
            )
            .execute()
            .await?;
        }
        Ok(())
    }

    /// Adds a role to those that the member holds, and records `by` as who granted it. Granting a
    /// role twice is harmless. To replace the member's roles, use
    /// [`set_role`](crate::MemberRoles::set_role).
    ///
    /// # Errors
    ///
    /// Fails with 400 if the role was not declared, and with 409 if the member holds a role that
    /// excludes it.
    pub async fn grant(
        &self,
        resource: &Resource,
        member: &Identity,
        role: &str,
        by: &Identity,
    ) -> Result<()> {
        self.check_role(resource, role)?;
        let sql = "INSERT INTO tower_keycloak_memberships \
                   (kind, resource, issuer, subject, role, granted_at, granted_by_issuer, granted_by_subject, id) \
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) \
                   ON CONFLICT (issuer, subject, kind, resource, role) WHERE removed_at IS NULL DO NOTHING";
        let id = uuid::Uuid::new_v4().to_string();
        let values = [
            &change(resource, member, role, by)?[..],
            &[id.as_str().into()],
        ]
        .concat();
        match self
            .generation
            .after(query(&self.database, sql, &values).execute())
            .await
        {
            Err(SqlError::Duplicate) => Err(Refusal::new(Cause::Conflict)
                .with_message(format!("The user holds a role here that excludes {role}"))),
            granted => Ok(granted.map(drop)?),
        }
    }

    /// Removes one role from the member, if they hold it. The membership stays in the history, with
    /// `by` as who removed it.
    pub async fn remove(
        &self,
        resource: &Resource,
        member: &Identity,
        role: &str,
        by: &Identity,
    ) -> Result<()> {
        let sql = "UPDATE tower_keycloak_memberships SET removed_at = $6, removed_by_issuer = $7, removed_by_subject = $8 \
                   WHERE kind = $1 AND resource = $2 AND issuer = $3 AND subject = $4 AND role = $5 AND removed_at IS NULL";
        let values = change(resource, member, role, by)?;
        Ok(self
            .generation
            .after(query(&self.database, sql, &values).execute())
            .await
            .map(drop)?)
    }

    /// Returns every membership that the resource has had, including ended ones, oldest first.
    pub async fn history(&self, resource: &Resource) -> Result<Vec<Membership>> {
        check_storable(resource)?;
        self.read(
            select!("kind = $1 AND resource = $2"),
            &[resource.kind().into(), resource.id().into()],
        )
        .await
    }

    /// Returns the member's current memberships, on all resources.
    pub async fn held_by(&self, member: &Identity) -> Result<Vec<Membership>> {
        let values = [
            member.issuer.as_str().into(),
            member.subject.as_str().into(),
        ];
        self.read(
            select!("issuer = $1 AND subject = $2 AND removed_at IS NULL"),
            &values,
        )
        .await
    }

    async fn read(&self, sql: &'static str, values: &[Value<'_>]) -> Result<Vec<Membership>> {
        let rows = query(&self.database, sql, values).fetch().await?;
        Ok(rows
            .iter()
            .map(membership_from)
            .collect::<Result<_, SqlError>>()?)
    }

    fn roles_on(&self, resource: &Resource) -> Result<&ResourceRoles> {
        self.kinds
            .get(resource.kind())
            .ok_or_else(|| undeclared_kind(resource))
    }

    fn check_role(&self, resource: &Resource, role: &str) -> Result<()> {
        let is_declared = self.roles_on(resource)?.permissions.contains_key(role);
        is_declared.then_some(()).ok_or_else(|| unknown_role(role))
    }

    async fn held_on(
        &self,
        resource: &Resource,
        issuer: &str,
        subject: &str,
    ) -> Result<Vec<Membership>> {
        let sql = select!(
            "issuer = $1 AND subject = $2 AND kind = $3 AND resource = $4 AND removed_at IS NULL"
        );
        let values = [issuer, subject, resource.kind(), resource.id()];
        self.read(sql, &values.map(Into::into)).await
    }

    async fn held_by_anyone(&self, resource: &Resource) -> Result<Vec<Membership>> {
        let sql = select!("kind = $1 AND resource = $2 AND removed_at IS NULL");
        self.read(sql, &[resource.kind().into(), resource.id().into()])
            .await
    }
}

#[async_trait]
impl Authorizer for Memberships {
    async fn allows(
        &self,
        user: &Principal,
        permission: &str,
        resource: &Resource,
    ) -> Result<bool> {
        let roles = &self.roles_on(resource)?.permissions;
        if !roles
            .values()
            .any(|permitted| permitted.contains(permission))
        {
            return Err(misconfigured(format!(
                "no role on a {} permits {permission:?}",
                resource.kind()
            )));
        }
        let held = self
            .held_on(resource, user.issuer(), user.subject())
            .await?;
        Ok(held
            .iter()
            .filter_map(|membership| roles.get(&membership.role))
            .any(|permitted| permitted.contains(permission)))
    }

    fn generation(&self) -> u64 {
        self.generation.get()
    }
}

/// The first eight parameters of a grant or a removal.
fn change<'a>(
    resource: &'a Resource,
    member: &'a Identity,
    role: &'a str,
    by: &'a Identity,
) -> Result<[Value<'a>; 8]> {
    check_storable(resource)?;
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    let [kind, id, issuer, subject, role, by_issuer, by_subject] = [
        resource.kind(),
        resource.id(),
        &member.issuer,
        &member.subject,
        role,
        &by.issuer,
        &by.subject,
    ]
    .map(Value::from);
    Ok([
        kind,
        id,
        issuer,
        subject,
        role,
        Value::Integer(i64::try_from(now).unwrap_or(i64::MAX)),
        by_issuer,
        by_subject,
    ])
}

fn text(row: &Row, column: &str) -> Result<String, SqlError> {
    Ok(row.text(column)?.unwrap_or_default())
}

fn membership_from(row: &Row) -> Result<Membership, SqlError> {
    let identity = |prefix: &str| {
        Ok::<_, SqlError>(Identity {
            issuer: text(row, &format!("{prefix}issuer"))?,
            subject: text(row, &format!("{prefix}subject"))?,
        })
    };
    let change = |prefix, at: i64| {
        Ok::<_, SqlError>(Change {
            by: identity(prefix)?,
            at: UNIX_EPOCH + Duration::from_millis(at.unsigned_abs()),
        })
    };
    Ok(Membership {
        resource: Resource::new(text(row, "kind")?, text(row, "resource")?),
        member: identity("")?,
        role: text(row, "role")?,
        granted: change(
            "granted_by_",
            row.integer("granted_at")?.unwrap_or_default(),
        )?,
        removed: row
            .integer("removed_at")?
            .map(|at| change("removed_by_", at))
            .transpose()?,
    })
}

fn misconfigured(detail: String) -> Refusal {
    Refusal::new(Cause::Misconfigured).with_detail(detail)
}
