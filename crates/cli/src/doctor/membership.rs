//! `--require-group` and `--require-organization`, in the words of the service's own refusals.

use tower_keycloak::Principal;
use tower_keycloak::roles::Requirement;

use super::Doctor;
use super::report::{problem, refused};

impl Doctor {
    pub(super) async fn check_groups(&mut self, principal: &Principal, required: &[String]) {
        for group in required {
            let Err(refusal) = principal.require(&Requirement::any_group([group])) else {
                self.report.ok("required group", group);
                continue;
            };
            let fault = match refusal.detail() {
                Some(_) => refused(group, &refusal),
                None if self.is_member(principal, group).await => problem(
                    group,
                    "the user is in it now, and the token does not say so",
                    "get a new token; if that lacks it too, another mapper writes `groups`, as the \
                     `microprofile-jwt` scope does",
                ),
                None => problem(
                    group,
                    "the token has other groups only",
                    refusal.hint().unwrap_or_default(),
                ),
            };
            self.report.fail("required group", fault);
        }
    }

    /// It takes `view-users` to say yes.
    async fn is_member(&self, principal: &Principal, group: &str) -> bool {
        let Some(admin) = &self.admin else {
            return false;
        };
        let groups = admin.users().groups(principal.subject()).into_vec().await;
        groups.is_ok_and(|groups| groups.iter().any(|own| own.path == group))
    }

    pub(super) fn check_organizations(&mut self, principal: &Principal, required: &[String]) {
        for alias in required {
            match principal.require(&Requirement::any_organization([alias])) {
                Ok(()) => self.report.ok("required organization", alias),
                Err(refusal) => self
                    .report
                    .fail("required organization", refused(alias, &refusal)),
            }
        }
    }
}
