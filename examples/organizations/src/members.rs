//! What an organization's admins do: invite and remove members, and appoint other admins.

use std::error::Error;

use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::routing::{delete, get, post, put};
use axum::{Json, RequestPartsExt, Router};
use email_address::EmailAddress;
use serde::{Deserialize, Serialize};
use tower_keycloak::admin::{AdminClient, Member, NewInvitation};
use tower_keycloak::permissions::{MemberRoles, Memberships, Permissions, Resource, ResourceRoles};
use tower_keycloak::roles::{Requirement, Source};
use tower_keycloak::{Cause, Database, Identity, JsonBody, Keycloak, Principal, Refusal};

/// The realm role that manages every organization, and so appoints each one's first admin.
const PLATFORM_ADMIN: &str = "platform_admin";
const KIND: &str = "organization";

#[derive(Clone)]
struct Directory {
    keycloak: AdminClient,
    admins: Memberships,
    permissions: Permissions,
}

pub async fn router(keycloak: &Keycloak, database: &Database) -> Result<Router, Box<dyn Error>> {
    let roles = ResourceRoles::new(KIND).role("admin", ["manage"]);
    let admins = Memberships::open(database, [roles]).await?;
    let directory = Directory {
        keycloak: keycloak.admin()?,
        permissions: Permissions::new(admins.clone()),
        admins,
    };
    Ok(Router::new()
        .route("/orgs/{alias}/members", get(list))
        .route("/orgs/{alias}/members/{user_id}", delete(remove))
        .route("/orgs/{alias}/invitations", post(invite))
        .route(
            "/orgs/{alias}/admins/{user_id}",
            put(appoint).delete(dismiss),
        )
        .with_state(directory))
}

/// A caller who may manage the organization in the path. Every handler here takes one.
struct Manager {
    user: Principal,
    /// By its id, since a deleted organization's alias can go to another customer.
    organization: Resource,
}

#[derive(Deserialize)]
struct OrganizationPath {
    alias: String,
}

#[derive(Deserialize)]
struct MemberPath {
    user_id: String,
}

impl FromRequestParts<Directory> for Manager {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, state: &Directory) -> Result<Self, Refusal> {
        let user: Principal = request.extract().await?;
        let path = request.extract::<Path<OrganizationPath>>().await;
        let alias = &path.map_err(bad_request)?.alias;
        let everywhere = Requirement::any_role([PLATFORM_ADMIN]).from_source(Source::Realm);
        let manages_all = user.meets(&everywhere);
        // This comes first, so that an outsider cannot learn which organizations exist.
        if !manages_all {
            user.require_organization(alias)?;
        }
        let found = state.keycloak.organizations().find(alias).await?;
        let organization = Resource::new(KIND, found.ok_or_else(|| not_found("organization"))?.id);
        if !manages_all {
            state
                .permissions
                .require(&user, "manage", &organization)
                .await?;
        }
        Ok(Self { user, organization })
    }
}

impl Manager {
    async fn member(&self, state: &Directory, user_id: &str) -> Result<Member, Refusal> {
        let organizations = state.keycloak.organizations();
        let member = organizations
            .member(self.organization.id(), user_id)
            .await?;
        member.ok_or_else(|| not_found("member"))
    }

    fn identity_of(&self, user_id: &str) -> Identity {
        Identity {
            issuer: self.user.issuer().into(),
            subject: user_id.into(),
        }
    }

    async fn dismiss(&self, state: &Directory, user_id: &str) -> Result<(), Refusal> {
        let (admin, by) = (self.identity_of(user_id), self.user.identity());
        state
            .admins
            .remove_member(&self.organization, &admin, &by)
            .await
    }
}

#[derive(Serialize)]
struct Listed {
    user_id: String,
    username: String,
    email: Option<String>,
    admin: bool,
    managed: bool,
}

async fn list(
    manager: Manager,
    State(state): State<Directory>,
) -> Result<Json<Vec<Listed>>, Refusal> {
    let admins = state.admins.members(&manager.organization).await?;
    let members = state
        .keycloak
        .organizations()
        .members(manager.organization.id());
    let listed = members.into_vec().await?.into_iter().map(|member| {
        let identity = manager.identity_of(&member.user.id);
        Listed {
            admin: admins.iter().any(|admin| admin.identity == identity),
            managed: member.is_managed(),
            user_id: member.user.id,
            username: member.user.username,
            email: member.user.email,
        }
    });
    Ok(Json(listed.collect()))
}

#[derive(Deserialize)]
struct Invitee {
    email: String,
}

async fn invite(
    manager: Manager,
    State(state): State<Directory>,
    invitee: JsonBody<Invitee>,
) -> Result<StatusCode, Refusal> {
    // Keycloak 26.4 would hand any text to its mail server.
    let email: EmailAddress = invitee.email.trim().parse().map_err(bad_request)?;
    let invitation = NewInvitation::new(email.email());
    let organizations = state.keycloak.organizations();
    organizations
        .invite(manager.organization.id(), &invitation)
        .await?;
    Ok(StatusCode::ACCEPTED)
}

#[derive(Deserialize)]
struct Removal {
    #[serde(default)]
    delete_user: bool,
}

async fn remove(
    manager: Manager,
    State(state): State<Directory>,
    Path(MemberPath { user_id }): Path<MemberPath>,
    removal: Result<Query<Removal>, QueryRejection>,
) -> Result<StatusCode, Refusal> {
    let may_delete = removal.map_err(bad_request)?.delete_user;
    let (organizations, id) = (state.keycloak.organizations(), manager.organization.id());
    let is_managed = manager.member(&state, &user_id).await?.is_managed();
    if is_managed && !may_delete {
        return Err(conflict(
            "This member exists only through the organization; add ?delete_user=true to delete their account",
        ));
    }
    // Deleting the user would take them out of organizations that this admin has no say in.
    if is_managed
        && organizations
            .of_user(&user_id)
            .await?
            .iter()
            .any(|other| other.id != id)
    {
        return Err(conflict(
            "This member also belongs to another organization, which must remove them first",
        ));
    }
    // In this order, a failure halfway leaves a member, and never an admin who could come back.
    manager.dismiss(&state, &user_id).await?;
    match is_managed {
        true => organizations.dangerous_remove_member(id, &user_id).await?,
        false => organizations.remove_member(id, &user_id).await?,
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn appoint(
    manager: Manager,
    State(state): State<Directory>,
    Path(MemberPath { user_id }): Path<MemberPath>,
) -> Result<StatusCode, Refusal> {
    let member = manager.member(&state, &user_id).await?;
    let (admin, by) = (
        manager.identity_of(&member.user.id),
        manager.user.identity(),
    );
    state
        .admins
        .set_role(&manager.organization, &admin, "admin", &by)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn dismiss(
    manager: Manager,
    State(state): State<Directory>,
    Path(MemberPath { user_id }): Path<MemberPath>,
) -> Result<StatusCode, Refusal> {
    manager.dismiss(&state, &user_id).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn bad_request(rejection: impl ToString) -> Refusal {
    Refusal::new(Cause::BadRequest).with_message(rejection.to_string())
}

fn not_found(what: &str) -> Refusal {
    Refusal::new(Cause::NotFound).with_message(format!("There is no such {what}"))
}

fn conflict(message: &str) -> Refusal {
    Refusal::new(Cause::Conflict).with_message(message)
}
