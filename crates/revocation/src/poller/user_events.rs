//! The meaning of user events. The kinds are those of Keycloak's `EventType`.

use tower_keycloak_admin::UserEvent;
use tower_keycloak_core::internal::Certainty::{Changed, Ended, MayHaveChanged};
use tower_keycloak_core::internal::{Loss, Target};

use super::change::Change;

/// The poller cannot do its job unless the realm stores these.
pub(super) const ESSENTIAL: [&str; 2] = ["LOGOUT", "REVOKE_GRANT"];

/// They make, read or send something, and change no token that exists.
const HARMLESS: &[&str] = &[
    "AUTHREQID_TO_TOKEN",
    "CLIENT_INFO",
    "CLIENT_LOGIN",
    "CLIENT_REGISTER",
    "CODE_TO_TOKEN",
    "GRANT_CONSENT",
    "IDENTITY_PROVIDER_RESPONSE",
    "IDENTITY_PROVIDER_RETRIEVE_TOKEN",
    "INTROSPECT_TOKEN",
    "INVALID_SIGNATURE",
    "JWT_AUTHORIZATION_GRANT",
    "LOGIN",
    "OAUTH2_DEVICE_AUTH",
    "OAUTH2_DEVICE_CODE_TO_TOKEN",
    "OAUTH2_DEVICE_VERIFY_USER_CODE",
    "OAUTH2_EXTENSION_GRANT",
    "PERMISSION_TOKEN",
    "PUSHED_AUTHORIZATION_REQUEST",
    "REFRESH_TOKEN",
    "REGISTER",
    "REGISTER_NODE",
    "SEND_IDENTITY_PROVIDER_LINK",
    "SEND_RESET_PASSWORD",
    "SEND_VERIFY_EMAIL",
    "TOKEN_EXCHANGE",
    "UNREGISTER_NODE",
    "USER_DISABLED_BY_TEMPORARY_LOCKOUT",
    "USER_INFO_REQUEST",
    "VALIDATE_ACCESS_TOKEN",
    "VERIFIABLE_CREDENTIAL_CREATE_OFFER",
    "VERIFIABLE_CREDENTIAL_NONCE_REQUEST",
    "VERIFIABLE_CREDENTIAL_OFFER_REQUEST",
    "VERIFIABLE_CREDENTIAL_PRE_AUTHORIZED_GRANT",
    "VERIFIABLE_CREDENTIAL_REQUEST",
];

/// They change their user: the profile, the credentials, or what an identity provider's mappers give.
const OF_THE_USER: &[&str] = &[
    "CLIENT_INITIATED_ACCOUNT_LINKING",
    "CUSTOM_REQUIRED_ACTION",
    "EXECUTE_ACTIONS",
    "EXECUTE_ACTION_TOKEN",
    "FEDERATED_IDENTITY_LINK",
    "FEDERATED_IDENTITY_OVERRIDE_LINK",
    "IDENTITY_PROVIDER_FIRST_LOGIN",
    "IDENTITY_PROVIDER_LINK_ACCOUNT",
    "IDENTITY_PROVIDER_LOGIN",
    "IDENTITY_PROVIDER_POST_LOGIN",
    "INVITE_ORG",
    "REMOVE_CREDENTIAL",
    "REMOVE_FEDERATED_IDENTITY",
    "REMOVE_TOTP",
    "RESET_PASSWORD",
    "RESTART_AUTHENTICATION",
    "UPDATE_CONSENT",
    "UPDATE_CREDENTIAL",
    "UPDATE_EMAIL",
    "UPDATE_PASSWORD",
    "UPDATE_PROFILE",
    "UPDATE_TOTP",
    "VERIFY_EMAIL",
    "VERIFY_PROFILE",
];

/// They have an arm of their own in [`changes`].
const ENDING: &[&str] = &[
    "CLIENT_DELETE",
    "CLIENT_UPDATE",
    "DELETE_ACCOUNT",
    "IMPERSONATE",
    "LOGOUT",
    "REVOKE_GRANT",
    "USER_DISABLED_BY_PERMANENT_LOCKOUT",
    "USER_SESSION_DELETED",
];

/// A code or a refresh token that is used twice ends its client's part of the session.
const REUSE: [&str; 2] = ["CODE_TO_TOKEN_ERROR", "REFRESH_TOKEN_ERROR"];

pub(super) fn is_harmless(kind: &str) -> bool {
    match kind.strip_suffix("_ERROR") {
        // What failed has changed nothing.
        Some(failed) => {
            !REUSE.contains(&kind)
                && [HARMLESS, OF_THE_USER, ENDING]
                    .iter()
                    .any(|known| known.contains(&failed))
        }
        None => HARMLESS.contains(&kind),
    }
}

pub(super) fn changes(event: &UserEvent) -> Vec<Change> {
    let kind = event.kind.as_str();
    let [session, user, client] = [&event.session_id, &event.user_id, &event.client_id]
        .map(|id| id.as_deref().filter(|id| !id.is_empty()));
    let may_have_ended = MayHaveChanged(Loss::Nothing);
    let change = match (kind, session, user) {
        _ if is_harmless(kind) => return Vec::new(),
        ("LOGOUT", Some(session), _) => Change::session(session, Ended),
        ("REVOKE_GRANT", ..) if let Some(changes) = revoked_grant(event, session, user) => {
            return changes;
        }
        ("DELETE_ACCOUNT" | "USER_DISABLED_BY_PERMANENT_LOCKOUT", _, Some(user)) => {
            Change::User(user.into(), Ended)
        }
        ("USER_SESSION_DELETED", Some(session), _) => Change::session(session, may_have_ended),
        (_, Some(session), _) if REUSE.contains(&kind) => Change::session(session, may_have_ended),
        // An administrator of this realm who impersonates a user loses their own session.
        ("IMPERSONATE", ..) => {
            let name = event.details.get("impersonator").cloned().flatten();
            return name.map(Change::UserNamed).into_iter().collect();
        }
        // Dynamic client registration, which cannot rename a client.
        ("CLIENT_UPDATE", ..) if let Some(client) = client => Change::Tokens(
            Target::Client { id: client.into() },
            MayHaveChanged(Loss::Anything),
        ),
        ("CLIENT_UPDATE" | "CLIENT_DELETE", ..) => Change::realm(Loss::Anything),
        (_, _, Some(user)) if kind.contains("IDENTITY") || !OF_THE_USER.contains(&kind) => {
            Change::user(user, Loss::Anything)
        }
        (_, _, Some(user)) => Change::user(user, Loss::Attributes),
        // These are about a user, and there was none.
        _ if kind == "LOGOUT" || REUSE.contains(&kind) || OF_THE_USER.contains(&kind) => {
            return Vec::new();
        }
        _ => Change::realm(Loss::Anything),
    };
    vec![change]
}

fn revoked_grant(
    event: &UserEvent,
    session: Option<&str>,
    user: Option<&str>,
) -> Option<Vec<Change>> {
    let detail = |name| event.details.get(name).and_then(Option::as_deref);
    let client = event.client_id.as_deref();
    let revoked = match (detail("token_id"), detail("refresh_token_id"), session) {
        (Some(id), None, _) => Change::Tokens(Target::Token { id: id.into() }, Ended),
        // The account console names its own session, under either of its client ids.
        (_, refresh_token, Some(id))
            if refresh_token.is_some()
                || !matches!(client, Some("account" | "account-console")) =>
        {
            let (id, client) = (id.into(), detail("revoked_client").or(client)?.into());
            Change::Tokens(Target::ClientSession { id, client }, Ended)
        }
        // A withdrawn consent, which ends that client's part of every session.
        _ => Change::User(user?.into(), Changed(Loss::Nothing)),
    };
    // Tokens that were obtained in exchange for the revoked one end with it.
    let exchanged = user.filter(|_| detail("token_exchange_revoked_clients").is_some());
    let exchanged = exchanged.map(|user| Change::user(user, Loss::Nothing));
    // A session ends with its last client's part, and so do the tokens that were exchanged in it.
    let rest =
        session.filter(|_| matches!(revoked, Change::Tokens(Target::ClientSession { .. }, _)));
    let rest = rest.map(|id| Change::session(id, MayHaveChanged(Loss::Nothing)));
    Some([revoked].into_iter().chain(exchanged).chain(rest).collect())
}
