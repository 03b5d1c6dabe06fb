//! A 403 names its real cause in the log, and where to cure it.

use serde_json::json;
use tower_keycloak::Validator;
use tower_keycloak::roles::{Requirement, RolePolicy, Source};
use tower_keycloak_testkit::Token;
use tower_keycloak_tests::{Keycloak, on_real_keycloak};

on_real_keycloak!(a_missing_group_mapper_and_a_full_path_are_named);

#[track_caller]
fn assert_explained(token: Token, requirement: Requirement, detail: &str, hint: &str) {
    let refusal = token.principal().require(&requirement).unwrap_err();
    let found = (
        refusal.detail().unwrap_or_default(),
        refusal.hint().unwrap(),
    );
    let has_detail = found.0.contains(detail) && found.0.is_empty() == detail.is_empty();
    assert!(has_detail && found.1.contains(hint), "{found:?}");
    assert_eq!(refusal.message(), format!("Requires {requirement}"));
}

fn alice() -> Token {
    Token::user("alice").realm_roles(["member"])
}

#[test]
fn a_group_is_explained() {
    let no_claim = "the token has no `groups` claim; add a Group Membership mapper";
    let sales = || Requirement::any_group(["/sales"]);
    assert_explained(alice(), sales(), no_claim, "mapper > Group Membership");
    assert_explained(Token::user("bob"), sales(), no_claim, "Group Membership");

    for (held, wanted, why, hint) in [
        ("/dev", "dev", "require the full path", "Full group path"),
        ("/eng/dev", "dev", "require the full path", "Full group"),
        ("dev", "/dev", "\"Full group path\" on", "Full group path"),
        ("dev", "/eng/dev", "\"Full group path\" on", "Full group"),
        ("/Dev", "/dev", "matching is exact", "the user > Groups"),
        ("/dev", "/dev/", "matching is exact", "the user > Groups"),
        ("/dev/eu", "/dev", "a subgroup does not", "Groups"),
        ("/dev", "/dev/eu", "a group does not", "Groups"),
        ("/eng/dev", "/dev", "they have one name", "Groups"),
    ] {
        let token = || alice().claim("groups", ["/other", held]);
        let near = format!("the token has the group {held:?}, and {wanted:?} is required");
        assert_explained(token(), Requirement::any_group([wanted]), &near, hint);
        assert_explained(token(), Requirement::all_groups([wanted]), why, hint);
    }
    let unrelated = alice().claim("groups", ["/presales", "/salesforce"]);
    assert_explained(unrelated, sales(), "", "the user > Groups");
}

#[test]
fn an_organization_is_explained() {
    let acme = || Requirement::any_organization(["acme"]);
    let scoped = |scope| alice().claim("scope", scope);
    let no_claim = "the token has no `organization` claim; it takes the scope `organization`, and \
                    for a member of several `organization:*`";
    assert_explained(alice(), acme(), no_claim, "Client scopes");
    for (token, detail) in [
        (scoped("organization"), "needs the scope `organization:*`"),
        (scoped("organization:*"), "in no enabled organization"),
        (alice().claim("organization", 7), "claim has no alias"),
        (
            alice().claim("organization", ["ACME"]),
            "letter case counts",
        ),
        (
            alice().claim("organization", json!({"x": {"id": "acme"}})),
            "that is the id of the organization \"x\"",
        ),
        (
            scoped("organization:globex").claim("organization", ["globex"]),
            "are \"globex\"; for a member of several, only the scope `organization:*`",
        ),
    ] {
        assert_explained(token, acme(), detail, "Members");
    }

    let renamed = alice().principal_with(RolePolicy::default().organization_claim("app.orgs"));
    let refusal = renamed.require(&acme()).unwrap_err();
    assert!(refusal.detail().unwrap().contains("no `app.orgs` claim"));
}

#[test]
fn what_is_held_at_another_level_is_explained() {
    let acme = json!({"groups": ["/admins"], "realm_access": {"roles": ["admin"]}});
    let token = || alice().claim("organization", json!({"acme": acme, "globex": {}}));
    let role = |name| Requirement::any_role([name]);
    let group = |name| Requirement::any_group([name]);
    for (requirement, detail) in [
        (role("admin"), "only in the organization \"acme\""),
        (group("/admins"), "of the organization \"acme\""),
        (role("member").in_organization("acme"), "the whole realm"),
        (role("Admin").in_organization("acme"), "matching is exact"),
        (role("admin").in_organization("globex"), "no roles in the"),
        (role("admin").in_organization("other"), "organizations are"),
        (group("admins").in_organization("acme"), "the full path"),
        (group("/admins").in_organization("globex"), "no groups in"),
        (
            role("member").from_source(Source::Client("api")),
            "counts it only from client api",
        ),
    ] {
        assert_explained(token(), requirement, detail, "");
    }
}

#[test]
fn only_the_unmet_parts_are_explained() {
    let (member, sales) = (
        || Requirement::any_role(["Member", "member"]),
        || Requirement::any_group(["/sales"]),
    );
    let both = Requirement::all_of([member(), sales()]);
    let refusal = alice().principal().require(&both).unwrap_err();
    assert!(!refusal.detail().unwrap().contains("matching is exact"));
    assert_explained(alice(), both, "no `groups` claim", "Group Membership");

    let either = Requirement::any_of([Requirement::any_role(["Member"]), sales()]);
    assert_explained(
        alice(),
        either,
        "normalised. Also, the token has no",
        "Role",
    );
    let scope = Requirement::all_scopes(["refunds"]);
    assert_explained(Token::user("bob"), scope, "", "Client scopes");
    assert_explained(alice(), Requirement::any_role(["x"]), "", "Role mapping");
}

async fn a_missing_group_mapper_and_a_full_path_are_named(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let validator = Validator::new(&realm.config("api")).unwrap();
    for (client, group, words) in [
        ("api", "/staff/eu", "the token has no `groups` claim"),
        ("spa", "eu", "the token has the group \"/staff/eu\""),
    ] {
        let token = realm.login(client, "alice").await.access_token;
        let user = validator.validate(token).await.unwrap();
        let refusal = user.require(&Requirement::any_group([group])).unwrap_err();
        assert!(refusal.detail().unwrap().contains(words), "{refusal}");
    }
}
