use std::collections::BTreeMap;

use serde_json::json;
use tower_keycloak::accounts::{Selection, SqlUserStore, UserStore, Written};
use tower_keycloak::admin::{AdminClient, EditableBy, Holder, UserUpdate};
use tower_keycloak_tests::{
    Keycloak, Realm, TestDatabase, Version, eventually, give_rights, legacy_account,
    on_real_keycloak,
};

use crate::{command, run};

on_real_keycloak!(
    a_dry_run_a_report_and_a_reconciliation,
    conflicts_are_listed_and_settled,
    a_later_run_grants_the_default_roles
);

struct Setup {
    realm: Realm,
    admin: AdminClient,
    store: SqlUserStore,
    variables: Vec<(&'static str, String)>,
    _database: TestDatabase,
}

async fn with_users(keycloak: &Keycloak, emails: impl Iterator<Item = String>) -> Setup {
    let realm = keycloak
        .realm_with(|realm| {
            give_rights(
                realm,
                "api",
                &["manage-users", "view-clients", "manage-realm"],
            )
        })
        .await;
    let database = TestDatabase::postgres().await;
    let store = SqlUserStore::open(&database.connect()).await.unwrap();
    for email in emails {
        assert_eq!(
            store.insert(&legacy_account(&email)).await.unwrap(),
            Written::Done
        );
    }
    let own = vec![
        ("DATABASE_URL", database.url.clone()),
        ("DEFAULT_FEATURE_ROLES", "editor".into()),
    ];
    let (variables, admin) = (
        [realm.variables("api"), own].concat(),
        AdminClient::new(&realm.config("api")).unwrap(),
    );
    Setup {
        realm,
        admin,
        store,
        variables,
        _database: database,
    }
}

#[tokio::test]
#[ignore = "needs Keycloak 26.7 and PostgreSQL: run scripts/test"]
async fn five_thousand_users_move_though_the_command_is_killed_halfway() {
    let emails = (0..5000).map(|number| format!("user{number}@x.test"));
    let Setup {
        realm,
        admin,
        store,
        variables,
        _database,
    } = with_users(&Keycloak::real(Version::V26_7), emails).await;
    let in_keycloak = async || {
        realm
            .admin("GET", "/users/count", None)
            .await
            .json()
            .as_u64()
            .unwrap()
    };

    let mut first = command(&["migrate-users"], &variables).spawn().unwrap();
    for step in 1..=10 {
        eventually("more users have moved", async || {
            in_keycloak().await >= step * 250
        })
        .await;
    }
    first.kill().unwrap();
    first.wait().unwrap();
    assert!(in_keycloak().await < 5000);
    let second = run(&["migrate-users"], &variables, "").await;
    assert!(second.succeeded, "{}{}", second.stdout, second.stderr);

    let users = admin.users().search("user").into_vec().await.unwrap();
    let by_email: BTreeMap<_, _> = users
        .iter()
        .map(|user| (user.email.clone(), &user.id))
        .collect();
    assert_eq!((users.len(), by_email.len()), (5000, 5000));
    for account in store.page(Selection::All, None, 5000).await.unwrap() {
        assert_eq!(by_email[&account.email], &account.link.unwrap().subject);
        assert!(account.legacy_password_hash.is_some() && !account.needs_sync);
    }
    let client = admin.clients().find("api").await.unwrap().unwrap().id;
    let holders = realm
        .admin(
            "GET",
            &format!("/clients/{client}/roles/editor/users?max=6000&briefRepresentation=true"),
            None,
        )
        .await;
    assert_eq!(
        holders.json().as_array().unwrap().len(),
        5001,
        "every user, and Alice"
    );
}

async fn a_dry_run_a_report_and_a_reconciliation(keycloak: Keycloak) {
    let setup = with_users(
        &keycloak,
        ["ada@x.test", "taken@x.test"].map(String::from).into_iter(),
    )
    .await;
    let Setup {
        realm,
        admin,
        store,
        variables,
        ..
    } = &setup;
    let stranger = json!({"username": "stranger", "email": "taken@x.test", "credentials": [{"type": "password", "value": "x"}]});
    realm
        .admin("POST", "/users", Some(stranger))
        .await
        .expect(201);

    admin
        .profile()
        .declare([("country", EditableBy::Admins)])
        .await
        .unwrap();

    let dry = run(&["migrate-users", "--dry-run"], variables, "").await;
    assert!(
        !dry.succeeded
            && dry
                .stderr
                .contains("1 would move, 0 needed nothing, 1 failed"),
        "{}",
        dry.stderr
    );
    assert!(
        dry.stdout.starts_with("failed\t")
            && dry
                .stdout
                .contains("taken@x.test\tconflict: a Keycloak user has this e-mail address")
    );
    assert_eq!(
        admin.users().find_by_email("ada@x.test").await.unwrap(),
        None
    );

    let real = run(
        &["migrate-users", "--passwords", "temporary"],
        variables,
        "",
    )
    .await;
    let declared = admin.profile().attributes().await.unwrap();
    let editor_of = |name| {
        declared
            .iter()
            .find(|known| known.name() == name)?
            .editable_by()
    };
    assert_eq!(
        ["country", "role", "city"].map(editor_of),
        [
            EditableBy::Admins,
            EditableBy::Admins,
            EditableBy::UsersAndAdmins
        ]
        .map(Some),
        "what the realm kept from users stays kept from them"
    );
    let password = real
        .stdout
        .lines()
        .find(|line| line.starts_with("password\t"))
        .unwrap()
        .rsplit('\t')
        .next()
        .unwrap();
    assert_eq!(
        realm
            .try_login("api", "ada@x.test", password)
            .await
            .string("error_description"),
        "Account is not fully set up"
    );
    let ada = admin
        .users()
        .find_by_email("ada@x.test")
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        admin
            .client_roles("api")
            .direct(Holder::User(&ada.id))
            .await
            .unwrap()[0]
            .name,
        "editor"
    );

    admin
        .users()
        .update(&ada.id, &UserUpdate::new().attribute("city", ["Oslo"]))
        .await
        .unwrap();
    for summary in [
        "1 changed, 1 needed nothing, 0 failed",
        "0 changed, 2 needed nothing, 0 failed",
    ] {
        let synced = run(&["sync-users"], variables, "").await;
        assert!(
            synced.succeeded && synced.stderr.contains(summary),
            "{}",
            synced.stderr
        );
    }
    assert!(
        store
            .page(Selection::All, None, 9)
            .await
            .unwrap()
            .iter()
            .any(|account| account.field("city") == Some("Oslo"))
    );
    assert!(
        run(&["sync-users"], &realm.variables("api"), "")
            .await
            .stderr
            .contains("DATABASE_URL: is missing")
    );
}

async fn conflicts_are_listed_and_settled(keycloak: Keycloak) {
    let emails = ["alice", "bob", "carol", "nobody"].map(|name| format!("{name}@example.test"));
    let setup = with_users(&keycloak, emails.clone().into_iter()).await;
    let conflicts = async |arguments: &[&str], input: &str| {
        run(
            &[&["conflicts"], arguments].concat(),
            &setup.variables,
            input,
        )
        .await
    };
    let listed = conflicts(&[], "").await;
    assert!(
        listed.succeeded && listed.stderr.contains("3 to decide"),
        "{}",
        listed.stderr
    );
    let line_of = |name: &str| {
        listed
            .stdout
            .lines()
            .find(|line| line.contains(name))
            .unwrap()
    };
    let alice: Vec<_> = line_of("alice").split('\t').collect();
    assert_eq!(
        [alice[1], alice[2], alice[4]],
        ["unverified-row", "alice@example.test", "alice"]
    );

    let bad_line = conflicts(&["detach", "--stdin"], &format!("{}\nbob", alice[0])).await;
    assert!(!bad_line.succeeded && bad_line.stderr.contains("line 2"));
    assert!(!conflicts(&["approve"], "").await.succeeded);
    let bob = format!("{}\r\n\r\n", line_of("bob"));
    for (arguments, input, summary) in [
        (&["detach", alice[0]][..], "", "1 detached"),
        (&["approve", "--stdin"], &bob, "1 approved"),
        (&["detach", "--all", "linked-unverified"], "", "0 detached"),
        (&["approve", "--all", "unverified-row"], "", "1 approved"),
        (&["list"], "", "0 to decide"),
    ] {
        let ran = conflicts(arguments, input).await;
        assert!(
            ran.succeeded && ran.stderr.contains(summary),
            "{arguments:?}: {}{}",
            ran.stdout,
            ran.stderr
        );
    }
    let again = conflicts(&["approve", alice[0]], "").await;
    assert!(!again.succeeded && again.stdout.contains("has no conflict"));
    let rows = setup.store.page(Selection::All, None, 9).await.unwrap();
    let mut linked: Vec<_> = rows
        .into_iter()
        .filter_map(|row| row.link.and(row.email))
        .collect();
    linked.sort();
    assert_eq!(linked, emails[1..3]);
}

async fn a_later_run_grants_the_default_roles(keycloak: Keycloak) {
    let setup = with_users(&keycloak, ["ada@x.test".into()].into_iter()).await;
    let (with, roles) = (&setup.variables[..], setup.admin.client_roles("api"));
    let without = &with[..with.len() - 1];
    for (arguments, variables, held) in [
        (&["migrate-users"][..], without, 0),
        (&["sync-users"], without, 0),
        (&["migrate-users"], with, 1),
        (&["migrate-users"], with, 0),
        (&["migrate-users", "--regrant-default-roles"], with, 1),
    ] {
        let ran = run(arguments, variables, "").await;
        assert!(ran.succeeded, "{}{}", ran.stdout, ran.stderr);
        let ada = setup
            .admin
            .users()
            .find_by_email("ada@x.test")
            .await
            .unwrap()
            .unwrap();
        assert_eq!(
            roles.direct(Holder::User(&ada.id)).await.unwrap().len(),
            held,
            "{arguments:?}"
        );
        roles
            .remove(Holder::User(&ada.id), ["editor"])
            .await
            .unwrap();
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn the_database_is_migrated_apart_for_a_role_that_may_not() {
    let database = TestDatabase::postgres().await;
    let (role, url) = database.add_role().await;
    let migrate =
        async |url: &str| run(&["migrate-database"], &[("DATABASE_URL", url.into())], "").await;
    assert!(!migrate(&url).await.succeeded);
    assert!(migrate(&database.url).await.succeeded);
    let grant =
        format!("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role}");
    database.execute(&grant).await.unwrap();
    let again = migrate(&url).await;
    assert!(again.succeeded, "{}", again.stderr);
}
