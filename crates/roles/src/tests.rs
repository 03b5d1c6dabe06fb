use tower_keycloak_claims::ClaimSet;

use crate::internal::{Entitlements, Holder, meets};
use crate::{AdminRole, Organization, Requirement, RolePolicy, Source, normalise};

const TOKEN: &str = r#"{
    "realm_access": {"roles": ["Team Lead", "sites:read"]},
    "resource_access": {"api": {"roles": ["editor"]}, "wiki": {"roles": ["admin"]}},
    "scope": "openid  refunds",
    "groups": ["/finance/eu", "caf\u00e9"],
    "app": {"roles": "auditor"},
    "example.com/roles": ["a/b"]
}"#;

fn read(json: &str, policy: RolePolicy) -> Entitlements {
    Entitlements::read(&ClaimSet::parse(json).unwrap(), &policy, "api")
}

impl Holder for Entitlements {
    fn entitlements(&self) -> &Entitlements {
        self
    }

    fn organizations(&self) -> &[Organization] {
        unreachable!("only a requirement that names an organization may cost their parsing")
    }
}

impl Entitlements {
    fn meet(&self, requirement: &Requirement) -> bool {
        meets(self, requirement, None)
    }
}

fn names(held: &Entitlements) -> Vec<&str> {
    held.roles().map(|role| role.name()).collect()
}

#[test]
fn the_default_reads_the_realm_and_our_own_client() {
    let held = read(TOKEN, RolePolicy::default());
    assert_eq!(names(&held), ["Team Lead", "sites:read", "editor"]);
    assert!(held.scopes().eq(["openid", "refunds"]));
    assert!(held.groups().eq(["/finance/eu", "café"]));
}

#[test]
fn each_source_gives_its_roles_and_is_remembered() {
    let none = RolePolicy::empty;
    let dotted = r"example\.com/roles";
    let cases = [
        (none().realm(), "Team Lead", Source::Realm, 2),
        (none().own_client(), "editor", Source::Client("api"), 1),
        (none().client("wiki"), "admin", Source::Client("wiki"), 1),
        (
            none().dangerous_all_clients(),
            "editor",
            Source::Client("api"),
            2,
        ),
        (none().scope(), "openid", Source::Scope, 2),
        (none().groups(), "/finance/eu", Source::Groups, 2),
        (
            none().claim("app.roles"),
            "auditor",
            Source::Claim("app.roles"),
            1,
        ),
        (none().claim(dotted), "a/b", Source::Claim(dotted), 1),
    ];
    for (policy, name, source, count) in cases {
        let held = read(TOKEN, policy);
        let first = held.roles().next().unwrap();
        assert_eq!((first.name(), first.source()), (name, source));
        assert_eq!(held.roles().count(), count, "{source}");
    }
}

#[test]
fn merging_everything_lets_another_clients_role_in_unless_the_source_is_named() {
    let admin = Requirement::any_role(["admin"]);
    assert!(!read(TOKEN, RolePolicy::default()).meet(&admin));

    let merged = read(TOKEN, RolePolicy::dangerous_merge_all());
    assert!(merged.meet(&admin) && merged.has_role("refunds", None));
    assert!(merged.meet(&admin.clone().from_source(Source::Client("wiki"))));
    assert!(!merged.meet(&admin.clone().from_source(Source::Client("api"))));
    assert!(!merged.meet(&Requirement::any_of([admin]).from_source(Source::Realm)));
}

#[test]
fn claims_of_the_wrong_type_give_no_roles() {
    let policy = || {
        RolePolicy::dangerous_merge_all()
            .groups()
            .claim("app.roles")
    };
    for odd in [
        "null",
        "7",
        "1e999",
        "true",
        "{}",
        "[[\"admin\"]]",
        r#""\ud800""#,
    ] {
        let json = format!(
            r#"{{"realm_access": {odd}, "resource_access": {{"api": {{"roles": {odd}}}}},
                "scope": {odd}, "groups": {odd}, "app": {odd}}}"#
        );
        assert_eq!(read(&json, policy()).roles().count(), 0, "{odd}");
    }
    let mixed = r#"{"realm_access": {"roles": [1, "kept", null, ""]}}"#;
    assert_eq!(names(&read(mixed, policy())), ["kept"]);
}

#[test]
fn matching_is_exact_until_normalised() {
    assert!(!read(TOKEN, RolePolicy::default()).has_role("team_lead", None));

    let held = read(TOKEN, RolePolicy::default().normalised());
    assert_eq!(names(&held), ["team_lead", "sites:read", "editor"]);
    assert!(held.has_role("TEAM-LEAD", None) && held.has_role(" Team Lead ", None));
    assert!(!held.has_role("read", None) && !held.has_role("sites_read", None));
    assert!(!held.meet(&Requirement::any_scope(["REFUNDS"])));
    assert_eq!(normalise(" Über-Admin:EU/West\t"), "über_admin:eu/west");
}

#[test]
fn a_hierarchy_is_transitive_one_way_and_survives_cycles() {
    let policy = RolePolicy::empty()
        .own_client()
        .implies("owner", ["editor"])
        .implies("commenter", ["reader", "editor"])
        .implies("editor", ["commenter"]);
    let held = read(TOKEN, policy);
    assert_eq!(names(&held), ["editor", "commenter", "reader"]);
    assert!(held.has_role("reader", Some(Source::Client("api"))));
}

#[test]
fn requirements_decide_any_all_and_nested() {
    let held = read(TOKEN, RolePolicy::default());
    let yes = || Requirement::any_role(["nobody", "editor"]);
    let no = || Requirement::all_roles(["nobody", "editor"]);
    let cases = [
        (yes(), true),
        (no(), false),
        (Requirement::all_roles(["sites:read", "editor"]), true),
        (Requirement::any_scope(["x", "refunds"]), true),
        (Requirement::any_scope(["refund"]), false),
        (Requirement::all_scopes(["x", "refunds"]), false),
        (Requirement::any_group(["x", "/finance/eu"]), true),
        (Requirement::any_group(["/finance"]), false),
        (Requirement::all_groups(["x", "/finance/eu"]), false),
        (
            Requirement::any_of([no(), Requirement::all_of([yes(), yes()])]),
            true,
        ),
        (
            Requirement::all_of([yes(), Requirement::any_of([no()])]),
            false,
        ),
        (Requirement::all_roles([""; 0]), false),
        (Requirement::all_of([]), false),
    ];
    for (requirement, expected) in cases {
        assert_eq!(held.meet(&requirement), expected, "{requirement}");
    }
}

#[test]
fn requirements_describe_themselves() {
    let nested = Requirement::all_of([
        Requirement::any_role(["admin", "manager"]).from_source(Source::Client("api")),
        Requirement::all_scopes(["a"]),
    ]);
    assert_eq!(
        nested.to_string(),
        "all of: [one of roles: admin, manager (from client api)], [all of scopes: a]"
    );
}

#[test]
fn the_highest_admin_role_wins_in_any_spelling() {
    let level = |roles: &str, policy| {
        read(
            &format!(r#"{{"realm_access": {{"roles": {roles}}}}}"#),
            policy,
        )
        .admin_role()
    };
    let stock = RolePolicy::default;
    let renamed = || stock().admin_roles("Ops-Lead", "ops");
    assert_eq!(
        level(r#"["viewer", "Full Admin"]"#, stock()),
        Some(AdminRole::FullAdmin)
    );
    assert_eq!(
        level(r#"["VIEWER", "admin"]"#, stock()),
        Some(AdminRole::Viewer)
    );
    assert_eq!(level(r#"["x:full_admin", "/viewer"]"#, stock()), None);
    assert_eq!(
        level(r#"["ops_lead"]"#, renamed()),
        Some(AdminRole::FullAdmin)
    );
    assert_eq!(level(r#"["full_admin"]"#, renamed()), None);
}
