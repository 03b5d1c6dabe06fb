//! Whether the service hears when access ends.
//!
//! The variables do not say whether a service listens, so without `--revocation` these only warn.

use std::time::Duration;

use tower_keycloak::Principal;
use tower_keycloak::admin::AdminError;

use super::Doctor;
use super::report::{Problem, problem};
use crate::model::{Client, Events, attribute};

/// The revocation list's default `max_token_lifetime`.
const LONGEST_LIFESPAN: Duration = Duration::from_secs(3600);
const EVENTS: &str = "events for the poller to read";

enum Poller {
    Works,
    LacksEvents(Problem),
    CannotRead(Problem),
}

impl Doctor {
    /// Whether a service that validates locally learns that this token's session has ended.
    pub(super) fn hears_of_logouts(&self, token: &Principal) -> bool {
        let is_own_login = token.client_id() == Some(&self.client_id());
        self.parts.revocation
            || self.has_backchannel_logout
            || self.parts.browser_login.is_some() && is_own_login
    }

    async fn poller(&self) -> Poller {
        let id = self.client_id();
        let Some(admin) = &self.admin else {
            let fix = "give the service its client's credentials, and run `tower-keycloak setup --revocation`";
            return Poller::CannotRead(problem(
                EVENTS,
                "the service has no working service account",
                fix,
            ));
        };
        let events = match Events::read(admin).await {
            Ok(events) => events,
            Err(AdminError::Forbidden { .. }) => {
                let fix = format!(
                    "Clients > {id} > Service accounts roles > Assign role > view-events; the token has it only \
                     with the `roles` scope, and with Full scope allowed or the role in the client's scope"
                );
                return Poller::CannotRead(problem(
                    EVENTS,
                    "the service account's token lacks view-events",
                    fix,
                ));
            }
            Err(error) => {
                return Poller::CannotRead(problem(EVENTS, error, "as the line above says"));
            }
        };
        if !events.events_enabled || !events.admin_events_enabled {
            let fix = "Realm settings > Events: save user events and admin events";
            return Poller::LacksEvents(problem(EVENTS, "the realm's events are off", fix));
        }
        match &events.left_out(Events::ESSENTIAL)[..] {
            [] => Poller::Works,
            kinds => Poller::LacksEvents(problem(
                EVENTS,
                format!("the realm saves no {} events", kinds.join(" or ")),
                "Realm settings > Events > User events settings > Add saved types",
            )),
        }
    }

    pub(super) async fn check_poller(&mut self) {
        match self.poller().await {
            Poller::Works => self.report.ok("events", "the poller can read them"),
            Poller::CannotRead(_) if !self.parts.revocation => {}
            Poller::CannotRead(problem) | Poller::LacksEvents(problem) => {
                self.report
                    .fail_if(self.parts.revocation, "events", problem);
            }
        }
    }

    pub(super) fn check_lifespan(&mut self, lifespan: Duration, client_id: &str) {
        if self.parts.revocation && lifespan > LONGEST_LIFESPAN {
            let found = format!(
                "those of {client_id:?} last {} s, and with revocation one is refused after an hour",
                lifespan.as_secs()
            );
            let fix = format!(
                "Clients > {client_id} > Advanced > Access Token Lifespan, or Realm settings > Tokens; \
                 or raise the revocation list's `max_token_lifetime`"
            );
            self.report.fail_if(
                false,
                "token lifespan",
                problem("tokens that last at most an hour", found, fix),
            );
        }
    }

    /// For the client that obtained the token, if the service account may see it.
    pub(super) async fn check_logouts(&mut self, client: Option<&Client>) {
        const NAME: &str = "back-channel logout";
        let Some(client) = client else {
            return self
                .report
                .skip("logouts", "needs a service account with view-clients");
        };
        let id = &client.client_id;
        let (found, setting) = match client.attribute(attribute::BACKCHANNEL_URL) {
            Some(_) if client.frontchannel_logout => (
                format!("front-channel logout is on for {id:?}, so Keycloak posts no logout token"),
                "Front channel logout: off",
            ),
            Some(_) => {
                return self
                    .report
                    .ok(NAME, format!("Keycloak posts the logouts of {id:?}"));
            }
            None if self.introspects() || matches!(self.poller().await, Poller::Works) => {
                return self.report.skip(
                    NAME,
                    format!(
                        "{id:?} has no URL for it, and the service can hear of logouts without"
                    ),
                );
            }
            None => (
                format!("{id:?}, which obtained the token, has no back-channel logout URL"),
                "Backchannel logout URL, with Front channel logout off",
            ),
        };
        let fix = format!("Clients > {id} > Settings > Logout settings > {setting}");
        self.report.fail_if(
            false,
            NAME,
            problem("that logouts reach the service", found, fix),
        );
    }
}
