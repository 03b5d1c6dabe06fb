//! Permissions, on SQLite, PostgreSQL and SpiceDB.

use std::time::{Duration, UNIX_EPOCH};

use axum::routing::get;
use axum::{Extension, Router};
use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::permissions::{
    Authorizer, Consistency, Memberships, Permissions, Relationship, Resource, ResourceRoles,
    SpiceDb,
};
use tower_keycloak::{Cause, Identity, Principal};
use tower_keycloak_testkit::Token;
use tower_keycloak_tests::{Call, PATIENCE, SpiceDbServer, TestDatabase, unique};

const SCHEMA: &str = "
    caveat on_weekdays(day int) { day < 6 }
    definition user {}
    definition folder {
        relation researcher: user
    }
    definition project {
        relation folder: folder
        relation researcher: user | user with on_weekdays
        relation checker: user
        permission view = researcher + checker + folder->researcher
        permission review = checker
    }";

fn roles() -> ResourceRoles {
    ResourceRoles::new("project")
        .role("researcher", ["view"])
        .role("checker", ["view", "review"])
}

fn user(subject: &str) -> Principal {
    Token::user("someone").claim("sub", subject).principal()
}

/// What every backend must do. `set` gives or takes the role `researcher`.
async fn contract(backend: impl Authorizer, set: impl AsyncFn(&Resource, &Identity, bool)) {
    let permissions = Permissions::new(backend)
        .global_admin("root")
        .cache_lifetime(Duration::from_secs(600));
    let project = Resource::new("project", unique("p: é*|'"));
    let may = async |user: &Principal, permission| {
        permissions
            .allows(user, permission, &project)
            .await
            .unwrap()
    };
    let long = "x".repeat(1100);
    let subjects = [
        "a@x.test",
        "a=40x=2Etest",
        "f:1:a",
        "*",
        "a|b",
        &long,
        &(long.clone() + "y"),
    ]
    .map(user);
    for holder in &subjects {
        assert!(!may(holder, "view").await);
        set(&project, &holder.identity(), true).await;
        set(&project, &holder.identity(), true).await;
        let allowed = join_all(subjects.iter().map(|user| may(user, "view"))).await;
        assert_eq!(
            allowed,
            subjects
                .each_ref()
                .map(|user| user.subject() == holder.subject())
        );
        let elsewhere = Token::user("x")
            .claim("sub", holder.subject())
            .claim("iss", "https://other.example/realms/test")
            .principal();
        assert!(!may(holder, "review").await && !may(&elsewhere, "view").await);
        set(&project, &holder.identity(), false).await;
        assert!(!may(holder, "view").await);
    }
    assert!(
        may(
            &Token::user("a").realm_roles(["root"]).principal(),
            "review"
        )
        .await
    );
    assert!(
        !may(
            &Token::user("a").client_roles("api", ["root"]).principal(),
            "review"
        )
        .await
    );
    assert_eq!(
        permissions
            .allows(&subjects[0], "typo", &project)
            .await
            .unwrap_err()
            .cause(),
        Cause::Misconfigured
    );

    set(
        &Resource::new("project", "a b"),
        &subjects[0].identity(),
        true,
    )
    .await;
    let from_query = permissions.on("view", |request| {
        Some(Resource::new(
            "project",
            request.uri.query()?.replace('+', " "),
        ))
    });
    let app = Router::new()
        .route(
            "/path/{id}",
            get("ok").route_layer(permissions.on_path("view", "project", "id")),
        )
        .route(
            "/typo/{id}",
            get("ok").route_layer(permissions.on_path("view", "project", "di")),
        )
        .route("/query", get("ok").route_layer(from_query))
        .layer(Extension(subjects[0].clone()));
    for (path, status) in [
        ("/path/a%20b", 200),
        ("/query?a+b", 200),
        ("/path/c", 403),
        ("/path/%00", 403),
        ("/path/%FF", 403),
        ("/query", 403),
        ("/typo/a", 503),
    ] {
        assert_eq!(Call::get(path).to(&app).await.status, status, "{path}");
    }
}

async fn memberships_work(database: TestDatabase) {
    let open = async |roles| Memberships::open(&database.connect(), [roles]).await;
    let (memberships, boss) = (open(roles()).await.unwrap(), user("boss").identity());
    contract(
        memberships.clone(),
        async |project, member, holds| match holds {
            true => memberships
                .grant(project, member, "researcher", &boss)
                .await
                .unwrap(),
            false => memberships
                .remove(project, member, "researcher", &boss)
                .await
                .unwrap(),
        },
    )
    .await;

    let (project, ada, deputy) = (
        Resource::new("project", "both"),
        user("ada").identity(),
        user("deputy").identity(),
    );
    for wrong in ["checker", "undeclared"] {
        let refusal = open(roles().exclusive("checker", wrong)).await.unwrap_err();
        assert!(
            refusal.to_string().contains("two declared roles"),
            "{refusal}"
        );
    }
    let exclusive = || roles().exclusive("researcher", "checker");
    for role in ["researcher", "checker"] {
        memberships
            .grant(&project, &ada, role, &boss)
            .await
            .unwrap();
    }
    assert!(
        open(exclusive())
            .await
            .unwrap_err()
            .to_string()
            .contains("already holds both")
    );
    memberships
        .remove(&project, &ada, "checker", &deputy)
        .await
        .unwrap();
    let replicas = [
        open(exclusive()).await.unwrap(),
        open(exclusive()).await.unwrap(),
    ];
    let history = memberships.history(&project).await.unwrap();
    let ended = history.iter().find(|past| past.role == "checker").unwrap();
    assert_eq!(
        (
            history.len(),
            &ended.granted.by,
            &ended.removed.as_ref().unwrap().by
        ),
        (2, &boss, &deputy)
    );
    assert!(ended.granted.at > UNIX_EPOCH);
    assert_eq!(memberships.held_by(&ada).await.unwrap().len(), 1);

    // Neither a replica with the old declaration nor plain SQL gets past the database.
    assert_eq!(
        memberships
            .grant(&project, &ada, "checker", &boss)
            .await
            .unwrap_err()
            .status(),
        409
    );
    database
        .execute("UPDATE tower_keycloak_memberships SET removed_at = NULL WHERE resource = 'both'")
        .await
        .unwrap_err();
    for round in 0..30 {
        let project = Resource::new("project", format!("race {round}"));
        let (first, second) = tokio::join!(
            replicas[0].grant(&project, &ada, "researcher", &boss),
            replicas[1].grant(&project, &ada, "checker", &boss)
        );
        let mut statuses =
            [first, second].map(|granted| granted.err().map(|refusal| refusal.cause()));
        statuses.sort_by_key(Option::is_some);
        assert_eq!(statuses, [None, Some(Cause::Conflict)]);
    }
    let restarted = open(roles()).await.unwrap();
    assert!(
        restarted
            .grant(&project, &ada, "checker", &boss)
            .await
            .is_err()
    );
    open(roles().no_longer_exclusive("checker", "researcher"))
        .await
        .unwrap()
        .grant(&project, &ada, "checker", &boss)
        .await
        .unwrap();

    database
        .execute("ALTER TABLE tower_keycloak_memberships RENAME TO gone")
        .await
        .unwrap();
    assert_eq!(
        Permissions::new(memberships)
            .require(&user("ada"), "view", &project)
            .await
            .unwrap_err()
            .status(),
        503
    );
}

#[tokio::test]
async fn memberships_work_on_sqlite() {
    memberships_work(TestDatabase::sqlite()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn memberships_work_on_postgresql() {
    memberships_work(TestDatabase::postgres().await).await;
}

#[tokio::test]
#[ignore = "needs SpiceDB: run scripts/test"]
async fn spicedb_works() {
    let server = SpiceDbServer::start().await;
    let url = server.url.clone();
    let spicedb = SpiceDb::new(&url, "test-key").unwrap().timeout(PATIENCE);
    spicedb.write_schema(SCHEMA).await.unwrap();
    contract(spicedb.clone(), async |project, member, holds| {
        let relationship = [Relationship::user(project, "researcher", member)];
        if holds {
            spicedb.write(&relationship).await
        } else {
            spicedb.delete(&relationship).await
        }
        .unwrap();
    })
    .await;

    let (ada, name) = (user("ada").identity(), unique("p"));
    let (folder, project) = (Resource::new("folder", &name), |number: usize| {
        Resource::new("project", format!("{name}-{number}"))
    });
    let links = [
        Relationship::user(&folder, "researcher", &ada),
        Relationship::resource(&project(300), "folder", &folder),
    ];
    let written = spicedb.write(&links).await.unwrap();
    let mut conditional = json!(Relationship::user(&project(0), "researcher", &ada));
    conditional["optionalCaveat"] = json!({"caveatName": "on_weekdays"});
    let update =
        json!({"updates": [{"operation": "OPERATION_TOUCH", "relationship": conditional}]});
    Call::post(format!("{url}/v1/relationships/write"))
        .bearer("test-key")
        .json(update)
        .send()
        .await
        .expect(200);

    let questions: Vec<_> = (0..450).map(|number| ("view", project(number))).collect();
    let answers = spicedb
        .check_many(&ada, &questions, Consistency::AtLeast(&written))
        .await
        .unwrap();
    assert_eq!(
        answers,
        (0..450).map(|number| number == 300).collect::<Vec<_>>()
    );
    assert!(
        !spicedb
            .check(&ada, "view", &project(0), Consistency::Full)
            .await
            .unwrap(),
        "conditional is no yes"
    );
    assert!(
        spicedb
            .check_many(
                &ada,
                &[("view", project(1)), ("typo", project(1))],
                Consistency::Full
            )
            .await
            .is_err()
    );

    for broken in [
        SpiceDb::new(&url, "wrong-key"),
        SpiceDb::new("http://127.0.0.1:1", "test-key"),
    ] {
        let refusal = broken
            .unwrap()
            .check(&ada, "view", &project(0), Consistency::Any)
            .await
            .unwrap_err();
        assert!(
            refusal.status() == 503 && !refusal.to_string().contains("-key"),
            "{refusal}"
        );
    }
    assert!(SpiceDb::new("http://spicedb.example", "key").is_err());
}

#[tokio::test]
#[ignore = "needs SpiceDB: run scripts/test"]
async fn spicedb_takes_repeats_and_names_its_limit() {
    let server = SpiceDbServer::start().await;
    let spicedb = SpiceDb::new(&server.url, "test-key")
        .unwrap()
        .timeout(PATIENCE);
    spicedb.write_schema(SCHEMA).await.unwrap();
    let ada = user("ada").identity();
    let project = |number: usize| Resource::new("project", number.to_string());
    let checker_on = |count| -> Vec<_> {
        (0..count)
            .map(|number| Relationship::user(&project(number), "checker", &ada))
            .collect()
    };
    let questions = [0, 999, 0, 1000].map(|number| ("review", project(number)));
    let answers = async || {
        spicedb
            .check_many(&ada, &questions, Consistency::Full)
            .await
            .unwrap()
    };

    let unknown = |number| Relationship::user(&project(number), &"x".repeat(4000), &ada);
    let refusal = spicedb.write(&[unknown(0)]).await.unwrap_err();
    assert_eq!(refusal.cause(), Cause::Misconfigured);
    let over_a_grpc_message = (0..1100).map(unknown).collect();
    for too_many in [checker_on(1001), over_a_grpc_message] {
        for refusal in [
            spicedb.write(&too_many).await,
            spicedb.delete(&too_many).await,
        ] {
            let refusal = refusal.unwrap_err();
            assert_eq!(refusal.status(), 413, "{refusal}");
            assert_eq!(refusal.cause().to_string(), "too_many_changes");
        }
    }
    assert_eq!(answers().await, [false; 4]);

    let repeated = [checker_on(1000), checker_on(1000)].concat();
    spicedb.write(&repeated).await.unwrap();
    assert_eq!(answers().await, [true, true, true, false]);
    spicedb.delete(&repeated).await.unwrap();
    assert_eq!(answers().await, [false; 4]);
    spicedb.write(&[]).await.unwrap();
}
