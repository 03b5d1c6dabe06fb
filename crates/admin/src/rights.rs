//! The roles that calls need, so that a 403 can name the missing one.

use http::Method;
use tower_keycloak_core::internal::with_unverified_claims;
use tower_keycloak_core::oauth::Tokens;

use crate::{AdminClient, AdminError};

/// The client that defines the admin roles.
pub(crate) const MANAGEMENT_CLIENT: &str = "realm-management";

/// The roles to read and to change one part of a realm.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Area {
    pub(crate) view: &'static str,
    manage: &'static str,
}

macro_rules! areas {
    ($($name:ident: $what:literal,)+) => {
        $( pub(crate) const $name: Area = Area {
            view: concat!("view-", $what),
            manage: concat!("manage-", $what),
        }; )+
        const AREAS: &[Area] = &[$($name),+];
    };
}

areas! {
    USERS: "users",
    CLIENTS: "clients",
    REALM: "realm",
    EVENTS: "events",
    ORGANIZATIONS: "organizations",
    IDENTITY_PROVIDERS: "identity-providers",
    AUTHORIZATION: "authorization",
}

/// The roles for a call, by its path from the realm's name on.
pub(crate) fn needed_for(method: &Method, path: &[&str]) -> Vec<&'static str> {
    let Some((_realm, path)) = path.split_first() else {
        let role = if method.is_safe() {
            REALM.view
        } else {
            "create-realm"
        };
        return vec![role];
    };
    let of = |area: Area| {
        if method.is_safe() {
            area.view
        } else {
            area.manage
        }
    };
    match path {
        ["users", "profile", ..] if !method.is_safe() => vec![REALM.manage],
        ["users", _, "impersonation"] => vec!["impersonation"],
        [
            "users" | "groups" | "group-by-path" | "sessions" | "attack-detection",
            ..,
        ]
        | ["logout-all"] => vec![of(USERS)],
        ["roles", _, "users" | "groups"] => vec![REALM.view, USERS.view],
        ["clients", _, "roles", _, "users" | "groups"] => vec![CLIENTS.view, USERS.view],
        ["clients", _, "authz", ..] => vec![of(AUTHORIZATION)],
        ["clients" | "client-scopes" | "clients-initial-access", ..]
        | [
            "default-default-client-scopes" | "default-optional-client-scopes",
            ..,
        ] => {
            vec![of(CLIENTS)]
        }
        ["events" | "admin-events", ..] => vec![of(EVENTS)],
        ["identity-provider", ..] => vec![of(IDENTITY_PROVIDERS)],
        ["organizations", _, "invitations", ..]
        | [
            "organizations",
            _,
            "members",
            "invite-user" | "invite-existing-user",
        ] => {
            vec![ORGANIZATIONS.manage]
        }
        ["organizations", "members", ..] | ["organizations", _, "members", ..] => {
            vec![of(ORGANIZATIONS), of(USERS)]
        }
        ["organizations", _, "identity-providers", ..] => {
            vec![of(ORGANIZATIONS), of(IDENTITY_PROVIDERS)]
        }
        ["organizations", ..] => vec![of(ORGANIZATIONS)],
        _ => vec![of(REALM)],
    }
}

/// The admin role of this name, if it is one.
pub(crate) fn admin_role(name: &str) -> Option<&'static str> {
    let of_areas = AREAS.iter().flat_map(|area| [area.view, area.manage]);
    (of_areas.chain(["realm-admin", "impersonation", "create-client"])).find(|role| *role == name)
}

fn includes(held: &str, needed: &str) -> bool {
    let is_its_manager = |area: &Area| area.view == needed && area.manage == held;
    held == needed
        || AREAS.iter().any(is_its_manager)
        || held == REALM.manage && [ORGANIZATIONS.view, ORGANIZATIONS.manage].contains(&needed)
}

impl AdminClient {
    /// Whether our token has the role. A lightweight token does not say.
    pub(crate) fn holds(&self, tokens: &Tokens, needed: &str) -> Option<bool> {
        with_unverified_claims(tokens.access_token().as_bytes(), |claims| {
            // In `master`, each realm's roles are on a client that is named after it.
            let clients = [format!("{}-realm", self.realm), MANAGEMENT_CLIENT.into()];
            clients.into_iter().find_map(|client| {
                let path = ["resource_access".into(), client, "roles".into()];
                let mut roles = claims.at(&path)?.texts();
                Some(roles.any(|held| includes(&held, needed)))
            })
        })
    }

    /// The error for a 403, which leaves out the roles that the token is known to have.
    pub(crate) fn denied(&self, tokens: &Tokens, needed: &[&'static str]) -> AdminError {
        let mut missing = needed.iter().copied();
        let mut next = || missing.find(|role| self.holds(tokens, role) != Some(true));
        AdminError::Forbidden {
            role: next(),
            second_role: next(),
            actor: self.shared.login.actor(),
        }
    }

    pub(crate) fn lacks(&self, role: &'static str) -> AdminError {
        AdminError::Forbidden {
            role: Some(role),
            second_role: None,
            actor: self.shared.login.actor(),
        }
    }
}
