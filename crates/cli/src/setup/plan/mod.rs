//! The difference between what the service needs and what the realm has. It calls nobody.

mod clients;
mod scopes;

use std::fmt;

use super::needs::{Needs, Role};
use super::step::Step;
use super::survey::Survey;
use crate::model::Events;
use crate::users::one_cell;

/// Beside the essential ones, these end a user's access.
const ENDING_EVENTS: &[&str] = &["DELETE_ACCOUNT", "USER_DISABLED_BY_PERMANENT_LOCKOUT"];

pub(super) struct Plan<'a> {
    needs: &'a Needs,
    survey: &'a Survey,
    pub(super) steps: Vec<Step>,
    /// What is left for a person to do or to know.
    pub(super) notes: Vec<String>,
    /// What somebody chose, and we may neither overrule nor work around. With any, no step is taken.
    pub(super) obstacles: Vec<String>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(needs: &'a Needs, survey: &'a Survey) -> Self {
        let mut plan = Self {
            needs,
            survey,
            steps: Vec::new(),
            notes: Vec::new(),
            obstacles: Vec::new(),
        };
        plan.realm();
        plan.events();
        // Before their mappers, or users could choose their own claims in between.
        plan.attributes();
        plan.clients();
        plan.roles();
        plan.scopes();
        plan
    }

    fn realm(&mut self) {
        let (needs, survey) = (self.needs, self.survey);
        if !survey.exists {
            self.steps.push(Step::CreateRealm);
        }
        // In a realm that is in use, it would change everybody's issuer.
        if survey.is_unused && !survey.has_frontend_url {
            self.steps
                .extend(needs.frontend_url.clone().map(Step::SetFrontendUrl));
        }
        if survey.is_disabled {
            self.obstacles
                .push("the realm is disabled; enable it under Realm settings".into());
        }
        if needs.organizations && !survey.has_organizations {
            self.steps.push(Step::EnableOrganizations);
        }
    }

    fn events(&mut self) {
        let events = &self.survey.events;
        let (of_users, of_admins) = (!events.events_enabled, !events.admin_events_enabled);
        let more_kinds = events.left_out(&[Events::ESSENTIAL, ENDING_EVENTS].concat());
        if !self.needs.events || !of_users && !of_admins && more_kinds.is_empty() {
            return;
        }
        if of_users && events.events_expiration.unwrap_or(0) == 0 {
            match self.survey.is_unused && of_admins {
                true => self.steps.push(Step::ExpireEvents),
                // To set one would delete the older events that the realm has.
                false => self.notes.push("the realm keeps events for ever; set an expiration under Realm settings > Events".into()),
            }
        }
        self.steps.push(Step::SaveEvents {
            of_users,
            of_admins,
            more_kinds,
        });
    }

    fn attributes(&mut self) {
        let profile = &self.survey.profile;
        for name in &self.needs.claims {
            let declared = profile.find(name);
            if !profile.is_for_admins_only(name) {
                if declared.is_none() && profile.has_unmanaged_attributes() {
                    self.notes.push(format!(
                        "{name:?} is declared with one value, and Keycloak refuses every update of a user who \
                         has several; if any has, first declare it as multivalued under Realm settings > User profile"
                    ));
                }
                self.steps.push(Step::GuardAttribute {
                    name: name.clone(),
                    is_new: declared.is_none(),
                });
            }
            if profile.lets_users_edit(name) {
                self.notes.push(format!(
                    "users could edit {name:?} until now, so review the values that they have set"
                ));
            }
        }
    }

    fn roles(&mut self) {
        let (needs, survey) = (self.needs, self.survey);
        let of_realm = |role: &Role| survey.roles.get(&Role::new(None, &role.name));
        let mut roles = needs.feature_roles.clone();
        for role in &needs.roles {
            let existing = survey.roles.get(role).or(of_realm(role));
            roles.insert(existing.unwrap_or(role).clone());
        }
        self.steps.extend(
            roles
                .difference(&survey.roles)
                .cloned()
                .map(Step::CreateRole),
        );
        self.steps.extend(
            needs
                .rights
                .difference(&survey.rights)
                .cloned()
                .map(Step::Grant),
        );

        let clients = needs.clients().filter_map(|id| survey.clients.get(id));
        for client in clients.filter(|client| !client.full_scope_allowed) {
            let id = &client.client_id;
            let allowed = survey.roles_in_scope.get(id);
            let rights = needs.rights.iter().filter(|_| *id == needs.api);
            for role in roles.iter().chain(rights) {
                // A client's own roles are always in its scope.
                if role.client.as_ref() != Some(id)
                    && !allowed.is_some_and(|all| all.contains(role))
                {
                    self.steps.push(Step::AllowRole {
                        client: id.clone(),
                        role: role.clone(),
                    });
                }
            }
        }
    }
}

impl fmt::Display for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.steps.is_empty() && self.obstacles.is_empty() {
            true => writeln!(f, "There is nothing to do for {}.", self.needs.issuer)?,
            false => writeln!(f, "The plan for {}:", self.needs.issuer)?,
        }
        for (number, step) in (1..).zip(&self.steps) {
            writeln!(f, "{number:3}. {step}")?;
            for line in step.details() {
                writeln!(f, "       - {}", one_cell(&line))?;
            }
        }
        for (kind, lines) in [("note", &self.notes), ("obstacle", &self.obstacles)] {
            for line in lines {
                writeln!(f, "{kind}: {}", one_cell(line))?;
            }
        }
        Ok(())
    }
}
