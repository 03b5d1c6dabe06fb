use serde_json::{Value, json};
use tower_keycloak_core::internal::Certainty::{Changed, Ended, MayHaveChanged};
use tower_keycloak_core::internal::{Loss, Target};

use super::change::Change;
use super::{admin_events, user_events};

fn of_admin(line: &str) -> Vec<Change> {
    let mut words = line.splitn(3, ' ');
    let event = json!({
        "id": "1", "time": 0,
        "operationType": words.next(), "resourceType": words.next(), "resourcePath": words.next().unwrap_or(""),
    });
    admin_events::changes(&serde_json::from_value(event).unwrap())
}

fn of_user(kind: &str, mut event: Value) -> Vec<Change> {
    (event["id"], event["time"], event["type"]) = (json!("1"), json!(0), json!(kind));
    user_events::changes(&serde_json::from_value(event).unwrap())
}

#[test]
fn what_is_unknown_has_its_user_or_else_the_realm_checked() {
    let realm = [Change::realm(Loss::Anything)];
    for line in [
        "MERGE GROUP things/1",
        "CREATE CUSTOM my-extension/x",
        "ACTION REALM ",
    ] {
        assert_eq!(of_admin(line), realm, "{line}");
    }
    assert_eq!(of_user("SOMETHING_NEW", json!({})), realm);
    assert_eq!(of_user("SOMETHING_NEW_ERROR", json!({})), realm);
    let alice = Change::user("alice", Loss::Anything);
    let changes = of_user("SOMETHING_NEW", json!({"userId": "alice"}));
    assert_eq!(changes, std::slice::from_ref(&alice));
    for operation in ["CREATE", "UPDATE", "DELETE", "ACTION", "MERGE"] {
        for resource in ["USER", "CUSTOM"] {
            let line = format!("{operation} {resource} users/alice/something-new");
            assert!(of_admin(&line).contains(&alice), "{line}");
        }
    }
}

#[test]
fn what_touches_no_token_is_harmless() {
    for line in [
        "CREATE USER users/alice",
        "CREATE CLIENT clients/1",
        "CREATE REALM_ROLE roles/new",
        "CREATE GROUP groups/1/children",
        "UPDATE AUTH_FLOW authentication/flows/1",
        "ACTION CLIENT clients/1/client-secret",
        "ACTION USER users/alice/execute-actions-email",
        "DELETE USER_LOGIN_FAILURE attack-detection/brute-force/users/alice",
    ] {
        assert_eq!(of_admin(line), [], "{line}");
    }
    for kind in [
        "LOGIN",
        "LOGIN_ERROR",
        "LOGOUT_ERROR",
        "INTROSPECT_TOKEN_ERROR",
    ] {
        assert_eq!(of_user(kind, json!({"userId": "alice"})), [], "{kind}");
    }
    assert_eq!(of_user("CODE_TO_TOKEN_ERROR", json!({})), []);
}

#[test]
fn any_id_is_found_and_its_event_stays_with_its_user() {
    for id in [
        "alice",
        "f:1:cn=a/b",
        "a/logout",
        "a/groups/b",
        "a;b",
        "a b%2F",
        "profile",
        "a/",
    ] {
        let user = |certainty| Change::User(id.into(), certainty);
        for (start, end, expected) in [
            ("UPDATE USER users", "", Change::UserEdited(id.into())),
            ("UPDATE USER users", "/", Change::UserEdited(id.into())),
            ("DELETE USER users", "", user(Ended)),
            ("ACTION USER users", "/logout", user(Ended)),
            (
                "ACTION USER users",
                "/consents/https://app.example/x",
                Change::user(id, Loss::Nothing),
            ),
            (
                "DELETE GROUP_MEMBERSHIP users",
                "/groups/1",
                user(Changed(Loss::Anything)),
            ),
            (
                "DELETE REALM_ROLE_MAPPING users",
                "/role-mappings/realm/",
                user(Changed(Loss::Roles)),
            ),
            (
                "DELETE ORGANIZATION_MEMBERSHIP organizations/1/members",
                "",
                Change::user(id, Loss::Roles),
            ),
        ] {
            let line = format!("{start}/{id}{end}");
            let changes = of_admin(&line);
            assert!(changes.contains(&expected), "{line}: {changes:?}");
            let is_narrow = |change| matches!(change, Change::User(..) | Change::UserEdited(_));
            assert!(changes.into_iter().all(is_narrow), "{line}");
        }
    }
}

#[test]
fn a_usual_event_gives_one_change() {
    let removal = |loss| Change::Tokens(Target::Realm, Changed(loss));
    for (line, expected) in [
        (
            "UPDATE USER users/alice",
            Change::UserEdited("alice".into()),
        ),
        (
            "ACTION USER users/alice/logout",
            Change::User("alice".into(), Ended),
        ),
        (
            "CREATE GROUP_MEMBERSHIP users/alice/groups/1",
            Change::user("alice", Loss::Nothing),
        ),
        (
            "DELETE USER_SESSION sessions/s1",
            Change::session("s1", Ended),
        ),
        ("UPDATE GROUP groups", Change::realm(Loss::Roles)),
        ("DELETE GROUP groups/1", removal(Loss::Anything)),
        ("DELETE REALM_ROLE roles/a/b", removal(Loss::Roles)),
        (
            "UPDATE CLIENT clients/1",
            Change::Client("1".into(), Loss::Anything),
        ),
        ("UPDATE REALM users/new-id", Change::realm(Loss::Anything)),
    ] {
        assert_eq!(of_admin(line), [expected], "{line}");
    }
    let keys = Change::Tokens(Target::Keys, MayHaveChanged(Loss::Nothing));
    assert!(of_admin("DELETE COMPONENT components/1").contains(&keys));
}
