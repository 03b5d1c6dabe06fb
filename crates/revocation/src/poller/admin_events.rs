//! The meaning of admin events, which is in the path of the call that caused them.
//!
//! A removal is `Changed`, so the affected tokens are accepted only after introspection. A change
//! that may be harmless is `MayHaveChanged`, and so is every event that we do not recognise.

use tower_keycloak_admin::AdminEvent;
use tower_keycloak_core::internal::Certainty::{Changed, Ended, MayHaveChanged};
use tower_keycloak_core::internal::{Loss, Target};

use super::change::Change;

/// These affect logins, new users and new clients, but no existing token.
const HARMLESS: &[&str] = &[
    "attack-detection",
    "authentication",
    "clients-initial-access",
    "default-default-client-scopes",
    "default-groups",
    "default-optional-client-scopes",
    "identity-provider",
    "localization",
];

/// The parts of a client that are not in its tokens.
const HARMLESS_OF_CLIENT: &[&str] = &[
    "authz",
    "certificates",
    "client-secret",
    "management",
    "nodes",
    "registration-access-token",
    "test-nodes-available",
];

pub(super) fn changes(event: &AdminEvent) -> Vec<Change> {
    let (operation, resource) = (&*event.operation_type, &*event.resource_type);
    // Keycloak stores the path as it was called, stray slashes too.
    let written = event.resource_path.trim_start_matches('/');
    let (first, rest) = written.split_once('/').unwrap_or((written, ""));
    let path: Vec<_> = segments(rest).collect();
    let removal = |loss| Change::Tokens(Target::Realm, Changed(loss));

    let change = match (operation, first, &path[..]) {
        (_, first, _) if HARMLESS.contains(&first) => return Vec::new(),
        ("UPDATE", "" | "events", _) => {
            return vec![Change::realm(Loss::Attributes), Change::EventSettings];
        }
        // A partial import that overwrites something gives it a new id, and names only that one.
        ("UPDATE", ..) if resource == "REALM" => Change::realm(Loss::Anything),
        ("ACTION", "logout-all", []) => Change::Tokens(Target::Realm, Ended),
        ("ACTION", "push-revocation", []) => Change::realm(Loss::Nothing),
        ("DELETE", "sessions", [id]) => Change::session(id, Ended),
        (_, "components", _) => {
            let keys = Change::Tokens(Target::Keys, MayHaveChanged(Loss::Nothing));
            return vec![keys, Change::realm(Loss::Anything)];
        }

        ("UPDATE", "users", ["profile"]) if resource != "USER" => Change::realm(Loss::Attributes),
        (_, "users", [_, ..]) => return of_user(operation, resource, rest),
        (_, "organizations", _) => return of_organization(event, rest, &path),

        // No token can hold something that has just been created.
        ("CREATE", "clients" | "client-scopes" | "groups" | "roles", [_])
        | ("CREATE", "clients", [_, "roles", _])
        | ("CREATE", "groups", [_, "children"]) => return Vec::new(),
        (_, "clients", [_, part, ..]) if HARMLESS_OF_CLIENT.contains(part) => return Vec::new(),

        // A deleted role or group no longer says who had it.
        ("DELETE", "roles" | "roles-by-id", _)
        | ("DELETE", "clients", [_] | [_, "roles", ..])
        | ("DELETE", "groups", [_, "role-mappings", ..])
        | ("UPDATE", "groups", [_, "children"]) => removal(Loss::Roles),
        ("DELETE", "groups", _) => removal(Loss::Anything),
        ("UPDATE", "groups", []) => Change::realm(Loss::Roles),
        ("UPDATE", "groups", [_]) => Change::realm(Loss::Attributes),
        ("CREATE" | "UPDATE", "groups" | "roles" | "roles-by-id", _)
        | ("CREATE" | "UPDATE", "clients", [_, "roles", ..]) => Change::realm(Loss::Nothing),

        ("UPDATE", "clients" | "client-scopes", [id, "protocol-mappers", ..]) => {
            Change::MapperEdited {
                path: written.into(),
                client: (first == "clients").then(|| (*id).into()),
            }
        }
        // A scope that has roles applies only to those who hold one of them.
        (_, "client-scopes", [_, "scope-mappings", ..]) => Change::realm(Loss::Anything),
        (_, "clients", [id, part @ ..]) => Change::Client((*id).into(), of_claims(operation, part)),
        (_, "client-scopes", [_, part @ ..]) => Change::realm(of_claims(operation, part)),
        _ => Change::realm(Loss::Anything),
    };
    vec![change]
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// What a change to this part of a client or a client scope can take from its tokens.
fn of_claims(operation: &str, part: &[&str]) -> Loss {
    match (operation, part) {
        ("CREATE", _) => Loss::Nothing,
        ("DELETE", ["scope-mappings", ..]) => Loss::Roles,
        _ => Loss::Anything,
    }
}

/// A user's id may hold any character, even a slash, and the stored path is already decoded. So
/// every way to split the path into an id and a known suffix counts. A wrong split matches no user.
fn of_user(operation: &str, resource: &str, path: &str) -> Vec<Change> {
    let known = readings(path).filter_map(|(id, rest)| {
        let rest: Vec<_> = segments(rest).collect();
        let removal = |loss| Change::User(id.into(), Changed(loss));
        Some(Some(match (operation, &rest[..]) {
            (_, []) if !matches!(resource, "USER" | "REALM" | "") => return None,
            ("CREATE", []) => return Some(None),
            ("UPDATE", []) => Change::UserEdited(id.into()),
            ("DELETE", []) | ("ACTION", ["logout"]) => Change::User(id.into(), Ended),
            ("DELETE", ["role-mappings", ..]) => removal(Loss::Roles),
            ("DELETE", ["groups", ..]) => removal(Loss::Anything),
            ("DELETE", ["consents", ..]) => removal(Loss::Nothing),
            ("CREATE", ["role-mappings" | "groups" | "federated-identity", ..])
            | ("ACTION", ["consents" | "credentials" | "reset-password", ..])
            | ("DELETE", ["federated-identity", ..]) => Change::user(id, Loss::Nothing),
            (
                "ACTION",
                ["execute-actions-email" | "send-verify-email" | "reset-password-email"],
            ) => {
                return Some(None);
            }
            _ => return None,
        }))
    });
    let known: Vec<_> = known.collect();
    // The whole path can always be read as an id, so that match does not show that we know the
    // suffix.
    let is_understood = match &known[..] {
        [] => false,
        [_] if matches!(operation, "ACTION") || resource != "USER" => true,
        _ => segments(path).count() == 1,
    };
    let guesses = readings(path).filter(|_| !is_understood);
    let guesses = guesses.map(|(id, _)| Change::user(id, Loss::Anything));
    known.into_iter().flatten().chain(guesses).collect()
}

/// Returns each prefix of the path that could be an id, with the rest of the path.
fn readings(path: &str) -> impl Iterator<Item = (&str, &str)> {
    let ends = path.match_indices('/').map(|(at, _)| at);
    let splits = ends.chain([path.len()]).map(|at| path.split_at(at));
    splits.filter(|(id, _)| !id.is_empty())
}

fn of_organization(event: &AdminEvent, written: &str, path: &[&str]) -> Vec<Change> {
    let change = match (&*event.operation_type, path) {
        ("CREATE", [_] | [_, "groups"] | [_, "groups", _] | [_, "groups", _, "children"])
        | (_, [_, "invitations", ..])
        | ("ACTION", [_, "members", "invite-user" | "invite-existing-user"]) => return Vec::new(),
        ("CREATE", [_, "members"]) => {
            Change::MemberAdded(event.details.get("username").cloned().flatten())
        }
        // Removing a managed member deletes the user.
        (_, [_, "members", _, ..] | [_, "groups", _, "members", _, ..])
            if let Some((_, member)) = written.split_once("/members/") =>
        {
            let ids = readings(member).filter(|(_, rest)| segments(rest).next().is_none());
            return ids.map(|(id, _)| Change::user(id, Loss::Roles)).collect();
        }
        // Disabling an organization disables its managed members, whatever their tokens' scope.
        _ => Change::realm(Loss::Roles),
    };
    vec![change]
}
