//! An organization's members and invitations.

use std::sync::Arc;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{delete, get, post};
use axum::{Form, Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::organizations::{MANAGE, VIEW};
use super::{MANAGE_USERS, Page, QUERY_USERS, VIEW_USERS};
use crate::failure::{Failure, Outcome};
use crate::model::{Invitation, MembershipType, Organization, Realm, User, new_id};
use crate::server::{Call, Server};

const MEMBERSHIP: &str = "ORGANIZATION_MEMBERSHIP";

pub(super) fn routes() -> Router<Arc<Server>> {
    let routes = Router::new()
        .route("/members", get(list).post(add))
        .route("/members/count", get(count))
        .route("/members/invite-user", post(invite))
        .route("/members/{id}", get(show).delete(remove))
        .route("/invitations", get(invitations))
        .route("/invitations/{invitation}", delete(cancel))
        .route("/invitations/{invitation}/resend", post(resend));
    Router::new().nest("/organizations/{organization}", routes)
}

fn not_found() -> Failure {
    Failure::plain(404, "HTTP 404 Not Found")
}

fn shown(organization: &Organization, user: &User) -> Option<Value> {
    let mut shown = json!(user);
    shown["membershipType"] = json!(organization.member(&user.id)?.membership_type);
    Some(shown)
}

/// Those that the caller may view, by user name.
fn members(call: &Call) -> Outcome<Vec<Value>> {
    call.authorise(QUERY_USERS)?;
    let may_view = call.authorise(VIEW_USERS).is_ok();
    call.administer(VIEW, |realm| {
        let organization = call.organization(realm)?.clone();
        let users = realm.users_by_name(|_| may_view).into_iter();
        Ok(users
            .filter_map(|user| shown(&organization, user))
            .collect())
    })
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Filter {
    membership_type: Option<MembershipType>,
}

async fn list(
    call: Call,
    Query(filter): Query<Filter>,
    Query(page): Query<Page>,
) -> Outcome<Json<Value>> {
    call.knowing_only(&["membershipType"])?;
    let is_wanted = |member: &Value| {
        filter
            .membership_type
            .is_none_or(|kind| member["membershipType"] == json!(kind))
    };
    let wanted = members(&call)?.into_iter().filter(is_wanted);
    Ok(page.sized(10, wanted.map(|member| page.brief(member))))
}

async fn count(call: Call) -> Outcome<Json<usize>> {
    Ok(Json(members(&call)?.len()))
}

async fn show(call: Call) -> Outcome<Json<Value>> {
    call.authorise(VIEW_USERS)?;
    let mut members = members(&call)?.into_iter();
    let found = members.find(|member| member["id"].as_str() == call.parameter("id"));
    found.map(Json).ok_or_else(not_found)
}

/// The event names the member only in its details.
fn record(call: &Call, realm: &mut Realm, operation: &'static str, user: &User) {
    let details = json!({"username": user.username, "email": user.email});
    realm.record_admin_event_with(
        operation,
        MEMBERSHIP,
        &call.path_within_realm(),
        Some(details),
    );
}

async fn add(call: Call, id: String) -> Outcome<Response> {
    call.authorise(MANAGE_USERS)?;
    call.administer(MANAGE, |realm| {
        let user = realm.user(id.trim().trim_matches('"')).cloned();
        let organization = call.organization(realm)?;
        let user = user.ok_or_else(not_found)?;
        if organization.member(&user.id).is_some() {
            return Err(Failure::message(
                409,
                "User is already a member of the organization.",
            ));
        }
        organization.add_member(&user.id, MembershipType::Unmanaged);
        record(&call, realm, "CREATE", &user);
        Ok(call.created(&user.id))
    })
}

async fn remove(call: Call) -> Outcome<StatusCode> {
    call.authorise(MANAGE_USERS)?;
    call.administer(MANAGE, |realm| {
        let user = call.user(realm).cloned();
        let members = &mut call.organization(realm)?.members;
        let user = user.map_err(|_| not_found())?;
        let at = members.iter().position(|member| member.user_id == user.id);
        if members.remove(at.ok_or_else(not_found)?).membership_type == MembershipType::Managed {
            realm.remove_user(&user.id);
        }
        record(&call, realm, "DELETE", &user);
        Ok(StatusCode::NO_CONTENT)
    })
}

async fn invite(call: Call, Form(invitation): Form<Invitation>) -> Outcome<StatusCode> {
    call.change(MANAGE, ("ACTION", MEMBERSHIP), |realm, _| {
        send(&call, realm, invitation, None)
    })
}

async fn resend(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE, ("ACTION", MEMBERSHIP), |realm, _| {
        let earlier = invitation(&call, realm)?;
        send(&call, realm, earlier.clone(), Some(&earlier.id))
    })
}

fn send(call: &Call, realm: &mut Realm, asked: Invitation, replacing: Option<&str>) -> Outcome<()> {
    let (organization, now) = (call.organization(realm)?.clone(), realm.clock.seconds());
    let to = asked.email.trim().to_lowercase();
    let user = realm
        .users
        .iter()
        .find(|user| user.email.as_ref() == Some(&to));
    let is_open = |open: &Invitation| {
        open.email == to && now < open.expires_at && Some(&*open.id) != replacing
    };
    let problems = [
        (!organization.enabled, 400, "Organization is disabled"),
        (to.is_empty(), 400, "Email is required to invite a member"),
        (!User::is_email(&to), 400, "Invalid email format"),
        (
            organization.invitations.iter().any(is_open),
            409,
            "User already has a pending invitation",
        ),
        (
            user.is_some_and(|user| organization.member(&user.id).is_some()),
            409,
            "User already a member of the organization",
        ),
    ];
    if let Some((_, status, words)) = problems.into_iter().find(|(applies, ..)| *applies) {
        return Err(Failure::message(status, words));
    }
    let (first_name, last_name) = match user {
        Some(user) => (user.first_name.clone(), user.last_name.clone()),
        None => asked.first_name.zip(asked.last_name).unzip(),
    };
    let mut email = realm.email_to(&to, &new_id());
    (email.organization, email.redirect_uri) =
        (Some(organization.alias), organization.redirect_url);
    let invitation = Invitation {
        id: email.subject.clone(),
        email: to,
        first_name,
        last_name,
        sent_date: now,
        expires_at: now + email.lifespan.as_secs(),
    };
    realm.send(email, "invite")?;
    let all = &mut call.organization(realm)?.invitations;
    all.retain(|earlier| earlier.email != invitation.email);
    all.push(invitation);
    Ok(())
}

fn invitation(call: &Call, realm: &mut Realm) -> Outcome<Invitation> {
    let mut all = call.organization(realm)?.invitations.iter();
    let found = all.find(|invitation| Some(&*invitation.id) == call.parameter("invitation"));
    found
        .cloned()
        .ok_or_else(|| Failure::message(404, "Invitation not found"))
}

async fn invitations(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    call.knowing_only(&[])?;
    call.administer(MANAGE, |realm| {
        Ok(page.sized(usize::MAX, &call.organization(realm)?.invitations))
    })
}

async fn cancel(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE, ("DELETE", MEMBERSHIP), |realm, _| {
        let id = invitation(&call, realm)?.id;
        call.organization(realm)?
            .invitations
            .retain(|other| other.id != id);
        Ok(())
    })
}
