//! What each of Keycloak's events means for the tokens that are out there.

use tower_keycloak_admin::{AdminClient, AdminEvent, UserEvent};
use tower_keycloak_core::internal::Certainty::{Changed, Ended};
use tower_keycloak_core::revocation::Revocation;

pub(super) const USER_EVENTS: &[&str] = &[
    "LOGOUT",
    "REVOKE_GRANT",
    "DELETE_ACCOUNT",
    "USER_DISABLED_BY_PERMANENT_LOCKOUT",
];
pub(super) const ADMIN_OPERATIONS: &[&str] = &["UPDATE", "DELETE", "ACTION"];

pub(super) fn of_user_event(issuer: &str, event: &UserEvent) -> Option<Revocation> {
    let detail = |name| event.details.get(name).and_then(Option::as_deref);
    let (session, user) = (event.session_id.as_deref(), event.user_id.as_deref());
    let revocation = match (event.kind.as_str(), session, detail("token_id")) {
        ("LOGOUT", ..) => Revocation::session(issuer, session?),
        ("REVOKE_GRANT", _, Some(token)) if detail("refresh_token_id").is_none() => {
            Revocation::token(issuer, token)
        }
        ("REVOKE_GRANT", Some(session), _) if event.client_id.as_deref() != Some("account") => {
            let client = detail("revoked_client").or(event.client_id.as_deref())?;
            Revocation::client_session(issuer, session, client).with_certainty(Ended)
        }
        // A consent withdrawn in the account console, which ends that client's part of every session.
        ("REVOKE_GRANT", ..) => Revocation::subject(issuer, user?).with_certainty(Changed),
        _ => Revocation::subject(issuer, user?).with_certainty(Ended),
    };
    Some(revocation.at(event.time))
}

pub(super) async fn of_admin_event(
    issuer: &str,
    event: &AdminEvent,
    admin: &AdminClient,
    look_ups_left: &mut u32,
) -> Option<Revocation> {
    let path: Vec<_> = event.resource_path.split('/').collect();
    let subject = |id, certainty| Revocation::subject(issuer, id).with_certainty(certainty);
    let revocation = match (event.operation_type.as_str(), &path[..]) {
        ("DELETE", ["sessions", id]) => Revocation::session(issuer, id),
        ("ACTION", ["users", id, "logout"]) | ("DELETE", ["users", id]) => subject(id, Ended),
        ("UPDATE", ["users", "profile"]) => return None,
        ("UPDATE", ["users", id]) if *look_ups_left == 0 => subject(id, Changed),
        // The event does not say what changed.
        ("UPDATE", ["users", id]) => {
            *look_ups_left -= 1;
            match admin.users().get(id).await {
                Ok(user) if user.enabled => return None,
                Ok(_) => subject(id, Ended),
                Err(_) => subject(id, Changed),
            }
        }
        ("DELETE", ["users", id, "role-mappings" | "groups" | "consents", ..]) => {
            subject(id, Changed)
        }
        ("ACTION", ["logout-all"]) => Revocation::realm(issuer).with_certainty(Ended),
        // Anyone may have lost a role, and a deleted group no longer says who was in it.
        (
            "DELETE",
            ["groups" | "roles" | "roles-by-id", ..] | ["clients", _] | ["clients", _, "roles", ..],
        )
        | ("UPDATE", ["groups", _, "children"]) => {
            Revocation::realm(issuer).with_certainty(Changed)
        }
        _ => return None,
    };
    Some(revocation.at(event.time))
}
