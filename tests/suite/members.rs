//! One way to manage members, on SQLite, PostgreSQL and SpiceDB.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::permissions::{
    Authorizer, Member, MemberRoles, Memberships, Permissions, Relationship, Resource,
    ResourceRoles, SpiceDb,
};
use tower_keycloak::{Cause, Identity, Principal};
use tower_keycloak_testkit::Token;
use tower_keycloak_tests::{PATIENCE, SpiceDbServer, TestDatabase};
use wiremock::matchers::any;
use wiremock::{Mock, MockServer, ResponseTemplate};

const ROLES: [&str; 3] = ["owner", "editor", "viewer"];
const SCHEMA: &str = "
    definition user {}
    definition team {}
    definition workspace {
        relation owner: user
        relation editor: user
        relation viewer: user | team
        relation banned: user
        permission write = owner + editor
        permission read = (write + viewer) - banned
    }";

fn user(subject: &str) -> Principal {
    Token::user("someone").claim("sub", subject).principal()
}

fn who(subject: &str) -> Identity {
    user(subject).identity()
}

fn workspace(id: &str) -> Resource {
    Resource::new("workspace", id)
}

/// What every backend must do. `add` gives a role and keeps the others.
async fn contract(
    backend: impl MemberRoles + Authorizer + Clone,
    add: impl AsyncFn(&Resource, &Identity, &str),
) {
    let permissions = Permissions::new(backend.clone()).cache_lifetime(Duration::from_secs(600));
    let roles: &dyn MemberRoles = &backend;
    let (here, there, boss) = (workspace("a: é*|'"), workspace("b"), who("boss"));
    let ada = user("f:1:ada@x.test|=3A");
    let namesake = Identity {
        issuer: "https://other.example".into(),
        ..ada.identity()
    };
    let set = async |resource, member: &Identity, role| {
        roles.set_role(resource, member, role, &boss).await
    };
    let may = async || {
        let asked = ["read", "write"].map(|permission| permissions.allows(&ada, permission, &here));
        join_all(asked)
            .await
            .into_iter()
            .map(Result::unwrap)
            .collect::<Vec<_>>()
    };
    let list = async |resource| roles.members(resource).await.unwrap();
    let with_ada_as = |held: &[&str]| {
        let mut members: Vec<_> = held
            .iter()
            .map(|role| Member::new(ada.identity(), *role))
            .collect();
        members.push(Member::new(namesake.clone(), "owner"));
        members.sort();
        members
    };

    assert_eq!(list(&here).await, []);
    set(&here, &namesake, "owner").await.unwrap();
    set(&there, &ada.identity(), "owner").await.unwrap();
    for (role, writes) in [
        ("editor", true),
        ("viewer", false),
        ("viewer", false),
        ("owner", true),
        ("editor", true),
    ] {
        set(&here, &ada.identity(), role).await.unwrap();
        assert_eq!(may().await, [true, writes], "{role}");
        assert_eq!(list(&here).await, with_ada_as(&[role]));
    }

    let (no_id, no_kind) = (workspace(""), Resource::new("team", "a"));
    let refusal = set(&here, &ada.identity(), "banned").await.unwrap_err();
    assert_eq!(refusal.cause(), Cause::BadRequest);
    for (resource, cause) in [
        (&no_id, Cause::BadRequest),
        (&no_kind, Cause::Misconfigured),
    ] {
        let refusals = [
            set(resource, &boss, "owner").await.unwrap_err(),
            roles
                .remove_member(resource, &boss, &boss)
                .await
                .unwrap_err(),
            roles.members(resource).await.unwrap_err(),
        ];
        assert_eq!(refusals.map(|refusal| refusal.cause()), [cause; 3]);
    }

    add(&here, &ada.identity(), "viewer").await;
    assert_eq!(list(&here).await, with_ada_as(&["editor", "viewer"]));
    set(&here, &ada.identity(), "viewer").await.unwrap();
    assert_eq!(may().await, [true, false]);
    add(&here, &ada.identity(), "editor").await;
    assert_eq!(may().await, [true, true]);
    for _ in 0..2 {
        roles
            .remove_member(&here, &ada.identity(), &boss)
            .await
            .unwrap();
        assert_eq!(may().await, [false, false]);
    }
    assert_eq!(list(&here).await, with_ada_as(&[]));
    assert_eq!(list(&there).await, [Member::new(ada.identity(), "owner")]);

    // Changes at the same time leave one role, and no reader sees none or two.
    for round in 0..20 {
        let contested = workspace(&format!("race {}", round / 2));
        let changes = ROLES.map(async |role| {
            roles
                .set_role(&contested, &boss, role, &boss)
                .await
                .unwrap();
            roles.members(&contested).await.unwrap().len()
        });
        assert_eq!(join_all(changes).await, [1; 3]);
    }
}

async fn sql_works(database: TestDatabase) {
    let declared = ResourceRoles::new("workspace")
        .role("owner", ["read", "write"])
        .role("editor", ["read", "write"])
        .role("viewer", ["read"])
        .exclusive("owner", "viewer");
    let memberships = Memberships::open(&database.connect(), [declared])
        .await
        .unwrap();
    let (ada, boss, deputy) = (who("ada"), who("boss"), who("deputy"));
    contract(memberships.clone(), async |resource, member, role| {
        memberships
            .grant(resource, member, role, &boss)
            .await
            .unwrap();
    })
    .await;

    let audited = workspace("audited");
    for (role, by) in [("owner", &boss), ("viewer", &deputy), ("viewer", &boss)] {
        memberships
            .set_role(&audited, &ada, role, by)
            .await
            .unwrap();
    }
    let excluded = memberships.grant(&audited, &ada, "owner", &boss).await;
    assert_eq!(excluded.unwrap_err().status(), 409);
    memberships
        .remove_member(&audited, &ada, &boss)
        .await
        .unwrap();
    let mut history: Vec<_> = (memberships.history(&audited).await.unwrap().into_iter())
        .map(|past| {
            [
                past.role,
                past.granted.by.subject,
                past.removed.unwrap().by.subject,
            ]
        })
        .collect();
    history.sort();
    assert_eq!(
        history,
        [["owner", "boss", "deputy"], ["viewer", "deputy", "boss"]]
    );
}

#[tokio::test]
async fn sqlite_manages_members() {
    sql_works(TestDatabase::sqlite()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn postgresql_manages_members() {
    sql_works(TestDatabase::postgres().await).await;
}

#[tokio::test]
#[ignore = "needs SpiceDB: run scripts/test"]
async fn spicedb_manages_members() {
    let server = SpiceDbServer::start().await;
    let spicedb = SpiceDb::new(&server.url, "test-key")
        .unwrap()
        .timeout(PATIENCE)
        .roles("workspace", ROLES);
    spicedb.write_schema(SCHEMA).await.unwrap();
    contract(spicedb.clone(), async |resource, member, role| {
        spicedb
            .write(&[Relationship::user(resource, role, member)])
            .await
            .unwrap();
    })
    .await;

    // Several pages, of ids that are nearly as long as they can be.
    let (large, boss) = (workspace(&"w".repeat(1024)), who("boss"));
    let crowd: Vec<_> = (0..250)
        .map(|number| Member::new(who(&format!("{number:0900}")), "viewer"))
        .collect();
    let mut all: Vec<_> = crowd
        .iter()
        .map(|member| Relationship::user(&large, "viewer", &member.identity))
        .collect();
    all.push(Relationship::resource(
        &large,
        "viewer",
        &Resource::new("team", "a"),
    ));
    all.push(Relationship::user(&large, "banned", &boss));
    spicedb.write(&all).await.unwrap();
    assert!(spicedb.members(&large).await.unwrap() == crowd);
    spicedb
        .set_role(&large, &boss, "owner", &boss)
        .await
        .unwrap();
    assert!(
        !spicedb.allows(&user("boss"), "read", &large).await.unwrap(),
        "the ban stays"
    );

    let odd = workspace("odd");
    spicedb
        .set_role(&odd, &who(&"x".repeat(1100)), "owner", &boss)
        .await
        .unwrap();
    let foreign = Relationship::resource(&odd, "editor", &Resource::new("user", "imported"));
    spicedb.write(&[foreign]).await.unwrap();
    let listed = spicedb.members(&odd).await.unwrap();
    assert_eq!(listed.len(), 2);
    for Member { identity, .. } in &listed {
        assert_eq!(identity.issuer, "urn:tower-keycloak:spicedb-id");
        let refusal = spicedb
            .set_role(&odd, identity, "viewer", &boss)
            .await
            .unwrap_err();
        assert_eq!(refusal.status(), 400);
        spicedb.remove_member(&odd, identity, &boss).await.unwrap();
    }
    assert_eq!(spicedb.members(&odd).await.unwrap(), []);

    let typo = spicedb
        .roles("typo", ROLES)
        .members(&Resource::new("typo", "a"))
        .await
        .unwrap_err();
    assert!(
        typo.cause() == Cause::Misconfigured && typo.to_string().contains("`typo` not found"),
        "{typo}"
    );
}

#[tokio::test]
async fn a_list_that_breaks_off_is_an_error() {
    let found = json!({"result": {
        "relationship": Relationship::user(&workspace("a"), "owner", &who("ada")),
        "afterResultCursor": {"token": "next"},
    }});
    let server = MockServer::start().await;
    let spicedb = SpiceDb::new(&server.uri(), "key")
        .unwrap()
        .timeout(PATIENCE)
        .roles("workspace", ROLES);
    for (rest, expected) in [
        ("", Ok(1)),
        (
            r#"{"error": {"message": "the datastore is gone"}}"#,
            Err(Cause::Unavailable),
        ),
        (r#"{"result": {"relat"#, Err(Cause::Unavailable)),
    ] {
        let reply = ResponseTemplate::new(200).set_body_string(format!("{found}\n{rest}"));
        let _mounted = Mock::given(any())
            .respond_with(reply)
            .mount_as_scoped(&server)
            .await;
        let listed = spicedb.members(&workspace("a")).await;
        assert_eq!(
            listed
                .map(|members| members.len())
                .map_err(|refusal| refusal.cause()),
            expected
        );
    }
}
