use std::sync::Arc;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::Value;

use super::Page;
use super::search::{conditions, has_value, matches};
use crate::failure::{Failure, Outcome};
use crate::model::{MembershipType, Organization, Realm, new_id};
use crate::server::{Call, Server};

pub(super) const MANAGE: &[&str] = &["manage-organizations", "manage-realm"];
pub(super) const VIEW: &[&str] = &["view-organizations", "manage-organizations", "manage-realm"];
const QUERY: &[&str] = &[
    "query-organizations",
    "view-organizations",
    "manage-organizations",
    "manage-realm",
];

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/organizations", get(search).post(create))
        .route("/organizations/count", get(count))
        .route("/organizations/members/{id}/organizations", get(of_user))
        .route(
            "/organizations/{organization}",
            get(show).put(update).delete(remove),
        )
}

fn all(realm: &mut Realm) -> Outcome<&mut Vec<Organization>> {
    if !realm.settings.organizations_enabled {
        return Err(Failure::message(
            404,
            "Organizations not enabled for this realm.",
        ));
    }
    Ok(&mut realm.organizations)
}

impl Call {
    pub(super) fn organization<'r>(&self, realm: &'r mut Realm) -> Outcome<&'r mut Organization> {
        let is_it = |found: &&mut Organization| Some(&*found.id) == self.parameter("organization");
        let found = all(realm)?.iter_mut().find(is_it);
        found.ok_or_else(|| Failure::message(404, "Organization not found."))
    }

    /// Those that the caller may view, by name.
    fn organizations(
        &self,
        is_wanted: impl Fn(&Organization) -> bool,
    ) -> Outcome<Vec<Organization>> {
        self.knowing_only(&["search", "q", "exact"])?;
        let may_view = self.authorise(VIEW).is_ok();
        let mut found = self.administer(QUERY, |realm| Ok(all(realm)?.clone()))?;
        found.retain(|organization| may_view && is_wanted(organization));
        found.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(found)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Filter {
    search: String,
    q: String,
    exact: bool,
}

impl Filter {
    fn matches(&self, organization: &Organization) -> bool {
        if self.q.trim().is_empty() {
            let domains = organization.domains.iter().map(|domain| &domain.name);
            let mut names = domains.chain([&organization.name]);
            return self.search.trim().is_empty()
                || names.any(|name| matches(name, &self.search, self.exact));
        }
        conditions(&self.q).iter().all(|(name, value)| {
            match (name.as_str(), &organization.attributes) {
                ("alias", _) => organization.alias == *value,
                (_, attributes) => attributes
                    .as_ref()
                    .is_some_and(|all| has_value(all, name, |own| own == value)),
            }
        })
    }
}

async fn search(
    call: Call,
    Query(filter): Query<Filter>,
    Query(page): Query<Page>,
) -> Outcome<Json<Value>> {
    let found = call.organizations(|organization| filter.matches(organization))?;
    Ok(page.sized(
        10,
        found.iter().map(|organization| page.brief(organization)),
    ))
}

async fn count(call: Call, Query(filter): Query<Filter>) -> Outcome<Json<usize>> {
    Ok(Json(
        call.organizations(|organization| filter.matches(organization))?
            .len(),
    ))
}

async fn of_user(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    let id = call.administer(super::VIEW_USERS, |realm| Ok(call.user(realm)?.id.clone()))?;
    let found = call.organizations(|organization| organization.member(&id).is_some())?;
    Ok(Json(
        found
            .iter()
            .map(|organization| page.brief(organization))
            .collect(),
    ))
}

async fn show(call: Call) -> Outcome<Json<Organization>> {
    call.administer(VIEW, |realm| Ok(Json(call.organization(realm)?.clone())))
}

/// Fills in the alias, and checks what must be well-formed or unique.
fn check(realm: &mut Realm, organization: &mut Organization) -> Outcome<()> {
    if organization.alias.is_empty() {
        organization.alias.clone_from(&organization.name);
    }
    let Organization {
        id,
        name,
        alias,
        domains,
        ..
    } = &*organization;
    if name.trim().is_empty() {
        return Err(Failure::message(400, "Name can not be null"));
    }
    if let Some(reserved) = alias
        .chars()
        .find(|c| c.is_whitespace() || r":/?#@!$&()*+,;=[]\".contains(*c))
    {
        return Err(Failure::message(
            400,
            &format!("Character '{reserved}' not allowed."),
        ));
    }
    let is_plain = |c: char| c.is_alphanumeric() || "-.*".contains(c);
    if let Some(domain) = domains
        .iter()
        .find(|domain| domain.name.is_empty() || !domain.name.chars().all(is_plain))
    {
        return Err(Failure::message(
            400,
            &format!("The specified domain is invalid: {}", domain.name),
        ));
    }
    for other in all(realm)?.iter().filter(|other| other.id != *id) {
        if other.name == *name || other.alias == *alias {
            let what = if other.name == *name { "name" } else { "alias" };
            return Err(Failure::message(
                409,
                &format!("A organization with the same {what} already exists."),
            ));
        }
        let mut theirs = other.domains.iter().map(|domain| &domain.name);
        if let Some(shared) = theirs.find(|name| domains.iter().any(|own| own.name == **name)) {
            let words = format!(
                "Domain {shared} is already linked to organization {}",
                other.name
            );
            return Err(Failure::message(400, &words));
        }
    }
    Ok(())
}

async fn create(call: Call, Json(mut organization): Json<Organization>) -> Outcome<Response> {
    call.administer(MANAGE, |realm| {
        (organization.id, organization.members) = (new_id(), Vec::new());
        check(realm, &mut organization)?;
        let response = call.created_in(realm, "ORGANIZATION", &organization.id);
        realm.organizations.push(organization);
        Ok(response)
    })
}

/// The body replaces all but the attributes, which stay if it has none.
async fn update(call: Call, Json(mut changed): Json<Organization>) -> Outcome<StatusCode> {
    call.change(MANAGE, ("UPDATE", "ORGANIZATION"), |realm, _| {
        let current = call.organization(realm)?.clone();
        (changed.id, changed.members, changed.invitations) =
            (current.id, current.members, current.invitations);
        changed.attributes = changed.attributes.or(current.attributes);
        check(realm, &mut changed)?;
        if changed.alias != current.alias {
            return Err(Failure::message(400, "Cannot change the alias"));
        }
        *call.organization(realm)? = changed;
        Ok(())
    })
}

async fn remove(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE, ("DELETE", "ORGANIZATION"), |realm, _| {
        let Organization { id, members, .. } = call.organization(realm)?.clone();
        for member in members
            .iter()
            .filter(|member| member.membership_type == MembershipType::Managed)
        {
            realm.remove_user(&member.user_id);
        }
        realm.organizations.retain(|other| other.id != id);
        Ok(())
    })
}
