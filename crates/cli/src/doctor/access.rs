//! What the service account may see, and what it then finds.

use tower_keycloak::Principal;
use tower_keycloak::admin::{
    AdminClient, AdminError, Client, EventSettings, Holder, RoleDefinition, Roles,
};
use tower_keycloak::roles::Source;

use super::Doctor;
use super::report::{Problem, problem};

const EVENTS: &str = "events for the poller to read";

impl Doctor {
    pub(super) async fn check_rights(&mut self) {
        let Some(admin) = &self.admin else {
            return self
                .report
                .skip("service-account rights", "needs a service account");
        };
        let id = self.realm.client_id.clone().unwrap_or_default();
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
        if !clients && (self.uses_feature_roles || users && !events) {
            let fix =
                format!("Clients > {id} > Service accounts roles > Assign role > view-clients");
            let found = format!(
                "{held}; without view-clients, Keycloak shows it no client and no client role"
            );
            return self.report.fail_if(
                self.uses_feature_roles,
                "service-account rights",
                problem("view-clients, for feature roles", found, fix),
            );
        }
        self.report.ok("service-account rights", held);
    }

    /// Says where each of the user's roles comes from, and gives those that the token lacks.
    pub(super) async fn trace_roles(&mut self, principal: &Principal) -> Vec<String> {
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
        if !newer.is_empty() {
            let found = format!(
                "it lacks {}: granted after it was issued, or outside its client's scope",
                newer.join(", ")
            );
            let fix = "get a new token; if that lacks them too, see the client's dedicated scope > Scope > Full scope allowed";
            self.report.fail_if(
                false,
                "newer roles",
                problem("the user's roles in the token", found, fix),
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
        let Some(admin) = &self.admin else {
            return self
                .report
                .skip("logouts", "needs a service account with view-clients");
        };
        let (client, events) = (
            admin.clients().find(client_id).await,
            admin.events().settings().await,
        );
        let Ok(Some(client)) = client else {
            if let Some(problem) = events.as_ref().ok().and_then(events_off) {
                self.report
                    .fail_if(has_session && !self.introspects(), "events", problem);
            }
            return self
                .report
                .skip("logouts", "needs a service account with view-clients");
        };
        for (scope, gives, matters) in [("basic", "`sub`", true), ("roles", "roles", needs_roles)] {
            if !client
                .default_client_scopes
                .iter()
                .any(|held| held == scope)
            {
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
        if has_session {
            self.check_logouts(&client, events);
        }
    }

    fn check_logouts(&mut self, client: &Client, events: Result<EventSettings, AdminError>) {
        let id = &client.client_id;
        let not_pushed = match (client.frontchannel_logout, client.backchannel_logout_url()) {
            (true, _) => Some((
                format!("front-channel logout is on for {id:?}, so Keycloak posts no logout token"),
                "Front channel logout: off",
            )),
            (false, None) => Some((
                format!("{id:?}, which obtained the token, has no back-channel logout URL"),
                "Backchannel logout URL",
            )),
            (false, Some(_)) => None,
        };
        let not_polled = match events {
            Ok(settings) => events_off(&settings),
            Err(error) => Some(problem(
                EVENTS,
                error,
                "Clients > our client > Service accounts roles",
            )),
        };
        // Introspection hears of a logout without either.
        let is_deaf = not_pushed.is_some() && not_polled.is_some() && !self.introspects();
        match not_pushed {
            None => self.report.ok(
                "back-channel logout",
                format!("Keycloak posts the logouts of {id:?}"),
            ),
            Some((found, setting)) => {
                let fix = format!("Clients > {id} > Settings > Logout settings > {setting}");
                self.report.fail_if(
                    is_deaf,
                    "back-channel logout",
                    problem("that logouts reach the service", found, fix),
                );
            }
        }
        match not_polled {
            None => self.report.ok("events", "the poller can read them"),
            Some(problem) => self.report.fail_if(is_deaf, "events", problem),
        }
    }
}

fn events_off(settings: &EventSettings) -> Option<Problem> {
    let fix = "Realm settings > Events: save user events and admin events";
    (!settings.events_enabled || !settings.admin_events_enabled)
        .then(|| problem(EVENTS, "the realm's events are off", fix))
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
