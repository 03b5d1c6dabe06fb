//! What the service account may see, and what it then finds.

use tower_keycloak::Principal;
use tower_keycloak::admin::{AdminClient, AdminError, Holder, RoleDefinition, Roles};
use tower_keycloak::oauth::ServiceAccount;
use tower_keycloak::roles::{AdminRole, Source};
use tower_keycloak_core::internal::with_unverified_claims;

use super::Doctor;
use super::report::{Problem, problem};

pub(super) const NEW_TOKEN_OR_WIDER_SCOPE: &str = "get a new token; if that is no better, see the client's \
     dedicated scope > Scope > Full scope allowed";

impl Doctor {
    pub(super) async fn check_rights(&mut self) {
        let Some(admin) = &self.admin else {
            return self
                .report
                .skip("service-account rights", "needs a service account");
        };
        let id = self.client_id();
        let [users, clients, events] = [
            admin.users().list().try_next().await.is_ok(),
            admin.clients().find(&id).await.is_ok(),
            admin.events().settings().await.is_ok(),
        ];
        let held = [
            ("view-users", users),
            ("view-clients", clients),
            ("view-events", events),
        ];
        let held: Vec<_> = held
            .into_iter()
            .filter_map(|(role, is_held)| is_held.then_some(role))
            .collect();
        let held = if held.is_empty() {
            "none".into()
        } else {
            held.join(", ")
        };
        // An account that reads events uses its users' right for the poller, and needs no more.
        if !clients && (self.feature_roles_client.is_some() || users && !events) {
            let fix =
                format!("Clients > {id} > Service accounts roles > Assign role > view-clients");
            let found = format!(
                "{held}; without view-clients, Keycloak shows it no client and no client role"
            );
            return self.report.fail_if(
                self.feature_roles_client.is_some(),
                "service-account rights",
                problem("view-clients, for feature roles", found, fix),
            );
        }
        self.report.ok("service-account rights", held);
        if let Some(problem) = self.fault_of_feature_roles().await {
            self.report.fail("feature roles", problem);
        }
    }

    async fn fault_of_feature_roles(&self) -> Option<Problem> {
        let (admin, client) = (self.admin.as_ref()?, self.feature_roles_client.as_ref()?);
        if admin.clients().find(client).await.ok()?.is_none() {
            return Some(problem(
                "the client of FEATURE_ROLES_CLIENT_ID",
                format!("the realm has no client {client:?}"),
                "run `tower-keycloak setup`, or correct the variable",
            ));
        }
        // Trying the right would change a user, so this reads the token. A lightweight one has no roles.
        let tokens = ServiceAccount::new(&self.config)
            .ok()?
            .tokens()
            .await
            .ok()?;
        let may_manage = with_unverified_claims(tokens.access_token().as_bytes(), |claims| {
            let path = ["resource_access", "realm-management", "roles"].map(String::from);
            Some(claims.at(&path)?.texts().any(|role| role == "manage-users"))
        });
        (!may_manage?).then(|| {
            let id = self.client_id();
            problem(
                "manage-users, for feature roles",
                "the service account lacks it",
                format!("Clients > {id} > Service accounts roles > Assign role > manage-users"),
            )
        })
    }

    /// Reports the token's admin level, and where each of the user's roles comes from. Returns the
    /// roles that the token lacks.
    pub(super) async fn trace_roles(&mut self, principal: &Principal) -> Vec<String> {
        if let Ok(level) = principal.require_admin(AdminRole::Viewer) {
            self.report.ok("admin level", level.to_string());
        }
        let Some(admin) = &self.admin else {
            return Vec::new();
        };
        let own = self.realm.client_id.as_deref().unwrap_or_default();
        let (mut origins, mut newer) = (Vec::new(), Vec::new());
        for (source, roles) in [
            (Source::Realm, admin.realm_roles()),
            (Source::Client(own), admin.client_roles(own)),
        ] {
            for (role, origin) in origins_of(admin, roles, principal.subject())
                .await
                .unwrap_or_default()
            {
                origins.push(format!("{role} ({source}) {origin}"));
                if !principal.has_role(&role) {
                    newer.push(role);
                }
            }
        }
        match origins.is_empty() {
            true => self.report.skip(
                "role origins",
                "the user has no roles, or we lack view-users",
            ),
            false => self.report.ok("role origins", origins.join("; ")),
        }
        // A client with a narrow scope leaves Keycloak's own roles out of every token, on purpose.
        let of_interest: Vec<_> = newer
            .iter()
            .map(String::as_str)
            .filter(|role| !is_built_in(role))
            .collect();
        if !of_interest.is_empty() {
            let found = format!(
                "it lacks {}: granted after it was issued, or outside its client's scope",
                of_interest.join(", ")
            );
            self.report.fail_if(
                false,
                "newer roles",
                problem(
                    "the user's roles in the token",
                    found,
                    NEW_TOKEN_OR_WIDER_SCOPE,
                ),
            );
        }
        newer
    }

    /// The client that obtained the token decides what is in it, and who hears of its logouts.
    pub(super) async fn check_callers_client(
        &mut self,
        client_id: &str,
        needs_roles: bool,
        has_session: bool,
    ) {
        let client = self.visible_client(client_id).await;
        if has_session {
            self.check_logouts(client.as_ref()).await;
        }
        let Some(client) = client else { return };
        for (scope, gives, matters) in [("basic", "`sub`", true), ("roles", "roles", needs_roles)] {
            if !client.has_default_scope(scope) {
                let (expected, found) = (
                    format!("the `{scope}` scope, which gives {gives}"),
                    format!("{client_id:?} lacks the `{scope}` scope"),
                );
                let fix = format!(
                    "Clients > {client_id} > Client scopes > Add client scope > {scope}, as Default"
                );
                self.report.fail_if(
                    matters && !self.report.is_healthy(),
                    "client scopes",
                    problem(expected, found, fix),
                );
            }
        }
    }
}

fn is_built_in(role: &str) -> bool {
    role.starts_with("default-roles-") || ["offline_access", "uma_authorization"].contains(&role)
}

async fn origins_of(
    admin: &AdminClient,
    roles: Roles<'_>,
    user_id: &str,
) -> Result<Vec<(String, String)>, AdminError> {
    let mut holders = vec![(
        "given directly".to_owned(),
        roles.direct(Holder::User(user_id)).await?,
    )];
    for group in admin.users().groups(user_id).into_vec().await? {
        holders.push((
            format!("through the group {}", group.path),
            roles.effective(Holder::Group(&group.id)).await?,
        ));
    }
    let origin = |role: &RoleDefinition| {
        holders
            .iter()
            .find(|(_, held)| held.iter().any(|own| own.id == role.id))
            .map(|(origin, _)| origin.clone())
    };
    let effective = roles.effective(Holder::User(user_id)).await?;
    Ok(effective
        .iter()
        .map(|role| {
            (
                role.name.clone(),
                origin(role).unwrap_or_else(|| "through a composite role".into()),
            )
        })
        .collect())
}
