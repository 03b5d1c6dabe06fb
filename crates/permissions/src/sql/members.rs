use async_trait::async_trait;
use aws_lc_rs::digest::{SHA256, digest};
use tower_keycloak_core::{Cause, Identity, Refusal};
use tower_keycloak_sql::internal::{SqlError, query};

use super::{Memberships, change};
use crate::permissions::check_storable;
use crate::{Member, MemberRoles, Resource, Result};

/// Ends the held roles and starts the new one, in one statement that both databases speak: each
/// held row is offered again, and its conflict with itself becomes the update that ends it.
///
/// The new row's id follows from the member's history. Two statements that saw the same history
/// therefore offer the same id, and only one adds its role, at any isolation level.
const REPLACE_ROLES: &str = "
    WITH past AS (
        SELECT * FROM tower_keycloak_memberships WHERE kind = $1 AND resource = $2 AND issuer = $3 AND subject = $4
    )
    INSERT INTO tower_keycloak_memberships
        (id, removed_at, kind, resource, issuer, subject, role, granted_at, granted_by_issuer, granted_by_subject)
    SELECT id, ended_at, $1, $2, $3, $4, $5, $6, $7, $8 FROM (
        SELECT id, $6 AS ended_at FROM past WHERE removed_at IS NULL
        UNION ALL
        SELECT $9 || '-' || COUNT(*) || '-' || COALESCE(MAX(granted_at), 0), NULL FROM past
    ) AS offered WHERE TRUE ORDER BY ended_at IS NULL, id
    ON CONFLICT (id) DO UPDATE SET removed_at = $6, removed_by_issuer = $7, removed_by_subject = $8
        WHERE excluded.removed_at IS NOT NULL AND tower_keycloak_memberships.removed_at IS NULL
    RETURNING removed_at";

/// An attempt fails only because another change of the same member has succeeded.
const MAX_ATTEMPTS: usize = 32;

#[async_trait]
impl MemberRoles for Memberships {
    async fn set_role(
        &self,
        resource: &Resource,
        member: &Identity,
        role: &str,
        by: &Identity,
    ) -> Result<()> {
        self.check_role(resource, role)?;
        check_storable(resource)?;
        for _ in 0..MAX_ATTEMPTS {
            let attempt = self.try_set_role(resource, member, role, by);
            if self.generation.after(attempt).await? {
                return Ok(());
            }
        }
        Err(Refusal::new(Cause::Conflict).with_message("Others keep changing this member's role"))
    }

    async fn remove_member(
        &self,
        resource: &Resource,
        member: &Identity,
        by: &Identity,
    ) -> Result<()> {
        self.roles_on(resource)?;
        let sql = "UPDATE tower_keycloak_memberships SET removed_at = $5, removed_by_issuer = $6, removed_by_subject = $7 \
                   WHERE kind = $1 AND resource = $2 AND issuer = $3 AND subject = $4 AND removed_at IS NULL";
        let [kind, id, issuer, subject, _role, now, by_issuer, by_subject] =
            change(resource, member, "", by)?;
        let values = [kind, id, issuer, subject, now, by_issuer, by_subject];
        self.generation
            .after(query(&self.database, sql, &values).execute())
            .await?;
        Ok(())
    }

    async fn members(&self, resource: &Resource) -> Result<Vec<Member>> {
        self.roles_on(resource)?;
        check_storable(resource)?;
        let held = self.held_by_anyone(resource).await?.into_iter();
        let mut members: Vec<_> = held
            .map(|held| Member::new(held.member, held.role))
            .collect();
        members.sort();
        Ok(members)
    }
}

impl Memberships {
    /// `false` if another change came in between.
    async fn try_set_role(
        &self,
        resource: &Resource,
        member: &Identity,
        role: &str,
        by: &Identity,
    ) -> Result<bool> {
        let held = self
            .held_on(resource, &member.issuer, &member.subject)
            .await?;
        if held.iter().map(|held| &held.role).eq([role]) {
            return Ok(true);
        }
        let prefix = id_prefix(resource, member);
        let values = [
            &change(resource, member, role, by)?[..],
            &[prefix.as_str().into()],
        ]
        .concat();
        let written = match query(&self.database, REPLACE_ROLES, &values).fetch().await {
            Err(SqlError::Duplicate) => return Ok(false),
            written => written?,
        };
        for row in written {
            if row.integer("removed_at")?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn id_prefix(resource: &Resource, member: &Identity) -> String {
    let key = serde_json::json!([
        resource.kind(),
        resource.id(),
        member.issuer,
        member.subject
    ]);
    let hash = digest(&SHA256, key.to_string().as_bytes());
    hash.as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}
