//! Changes arrive in realms that are not stock, or are reported.

use tower_keycloak::Cause;
use tower_keycloak::admin::Holder;
use tower_keycloak_testkit::Outage;
use tower_keycloak_tests::{OLD_PASSWORD, on_every_keycloak, on_real_keycloak};

use super::*;

on_every_keycloak!(
    a_change_that_no_retry_delivers_is_refused,
    a_failed_grant_holds_up_nothing_else,
    an_email_address_that_is_taken_before_its_delivery_is_set_back,
    default_roles_stay_owed_until_they_are_granted,
);
on_real_keycloak!(
    attributes_and_addresses_arrive_whatever_the_realm_does_with_user_names,
    a_refusal_about_another_field_costs_no_confirmed_change,
    a_refused_value_costs_no_earlier_change_of_its_field,
    a_name_that_the_realm_does_not_declare_stays_in_the_row
);

async fn registered(world: &World, accounts: &Accounts, email: &str) -> Account {
    register(email, NEW_PASSWORD)
        .to(&router(accounts))
        .await
        .expect(200);
    world.row(email).await
}

async fn attributes_and_addresses_arrive_whatever_the_realm_does_with_user_names(
    keycloak: Keycloak,
) {
    let world = World::with(&keycloak, |realm| {
        realm["users"][2]["username"] = json!("c")
    })
    .await;
    let accounts = world.accounts();
    let app = router(&accounts);
    // An imported name that the profile would refuse is in nobody's way.
    let carol = access_token(&app, "c", "carol-password").await;
    edit(&app, &carol, "city", "Oslo").await.expect(200);
    assert_eq!(
        world
            .user("carol@example.test")
            .await
            .unwrap()
            .attribute("city"),
        Some("Oslo")
    );

    for (editable, is_address) in [(true, false), (true, true), (false, true), (false, false)] {
        let settings =
            json!({"editUsernameAllowed": editable, "registrationEmailAsUsername": is_address});
        world
            .realm
            .admin("PUT", "", Some(settings))
            .await
            .expect(204);
        // The second is no valid user name, and the third is changed in Keycloak.
        for new in ["new", "o'new", "theirs"] {
            let [old, new] = [
                format!("old{}", new.len() + usize::from(new == "theirs")),
                new.into(),
            ]
            .map(|name| format!("{name}-{editable}-{is_address}@x.test"));
            let id = registered(&world, &accounts, &old).await.id;
            let change = async |name, value| {
                accounts
                    .update_profile(id, [(name, value)], Writer::User)
                    .await
                    .unwrap()
            };
            assert!(!change("city", "Oslo").await.needs_sync, "{old}");
            if new.starts_with("theirs") {
                let (subject, update) = (
                    world.user(&old).await.unwrap().id,
                    UserUpdate::new().email(&new),
                );
                world.admin.users().update(&subject, &update).await.unwrap();
                access_token(&app, &new, NEW_PASSWORD).await;
            } else {
                change("email", &new).await;
            }
            let (row, user) = (world.row(&new).await, world.user(&new).await.unwrap());
            assert_eq!(
                (user.attribute("city"), row.needs_sync),
                (Some("Oslo"), false)
            );
            assert_eq!(row.username, Some(user.username));

            let (logs_in, registers) = if editable || is_address {
                (401, 200)
            } else {
                (200, 409)
            };
            login(&old, NEW_PASSWORD).to(&app).await.expect(logs_in);
            register(&old, NEW_PASSWORD)
                .to(&app)
                .await
                .expect(registers);
        }
    }
}

async fn change_profile(world: &World, change: impl FnOnce(&mut Vec<Value>)) {
    let mut profile = world
        .realm
        .admin("GET", "/users/profile", None)
        .await
        .json();
    change(profile["attributes"].as_array_mut().unwrap());
    world
        .realm
        .admin("PUT", "/users/profile", Some(profile))
        .await
        .expect(200);
}

/// As an outage leaves it.
pub async fn store_undelivered(world: &World, account: &Account, name: &str, value: &str) {
    let mut row = world.reread(account).await;
    row.profile.insert(name.into(), value.into());
    row.needs_sync = true;
    assert_eq!(world.store.update(&row).await.unwrap(), Written::Done);
}

async fn a_change_that_no_retry_delivers_is_refused(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let ada = registered(&world, &world.accounts(), "ada@x.test").await;
    change_profile(&world, |all| all.retain(|one| one["name"] != "city")).await;
    let accounts = world.accounts();
    let change = |name, value| accounts.update_profile(ada.id, [(name, value)], Writer::User);

    assert_eq!(
        change("city", "Oslo").await.unwrap_err().cause(),
        Cause::Misconfigured
    );
    let row = world.reread(&ada).await;
    assert_eq!((row.field("city"), row.needs_sync), (None, false));

    // One that was confirmed earlier waits for the operator, and holds up no other.
    store_undelivered(&world, &ada, "city", "Rome").await;
    assert!(!change("country", "NO").await.unwrap().needs_sync);
    assert_eq!(
        world.user("ada@x.test").await.unwrap().attribute("country"),
        Some("NO")
    );
    assert_eq!(accounts.sync_all(|_, _| {}).await.unwrap().failed, 1);
    accounts.declare_attributes().await.unwrap();
    assert_eq!(accounts.sync_all(|_, _| {}).await.unwrap().done, 1);
    let user = world.user("ada@x.test").await.unwrap();
    assert_eq!(user.attribute("city"), Some("Rome"));

    world.admin.users().delete(&user.id).await.unwrap();
    assert_eq!(change("city", "Oslo").await.unwrap_err().status(), 404);
    let row = world.reread(&ada).await;
    assert_eq!((row.field("city"), row.needs_sync), (Some("Rome"), false));
}

async fn a_refusal_about_another_field_costs_no_confirmed_change(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.accounts();
    let ada = registered(&world, &accounts, "ada@x.test").await;
    let both = json!(["admin", "user"]);
    let badge = json!({"name": "badge", "required": {"roles": both}, "permissions": {"view": both, "edit": both}});
    change_profile(&world, |all| all.push(badge)).await;
    store_undelivered(&world, &ada, "city", "Rome").await;
    assert_eq!(accounts.sync_all(|_, _| {}).await.unwrap().failed, 1);
    assert_eq!(world.reread(&ada).await.field("city"), Some("Rome"));
}

async fn an_email_address_that_is_taken_before_its_delivery_is_set_back(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.accounts();
    let ada = registered(&world, &accounts, "ada@x.test").await;
    let mut row = world.reread(&ada).await;
    (row.email, row.needs_sync) = (Some("boss@x.test".into()), true);
    assert_eq!(world.store.update(&row).await.unwrap(), Written::Done);
    world.add_user("boss@x.test", true, None).await;
    accounts.sync_all(|_, _| {}).await.unwrap();
    assert_eq!(world.reread(&ada).await.field("email"), Some("ada@x.test"));
}

async fn a_refused_value_costs_no_earlier_change_of_its_field(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.accounts();
    let ada = registered(&world, &accounts, "ada@x.test").await;
    change_profile(&world, |all| {
        let city = all.iter_mut().find(|one| one["name"] == "city").unwrap();
        city["validations"] = json!({"length": {"max": 6}});
    })
    .await;
    for city in ["Rome", "Oslo"] {
        store_undelivered(&world, &ada, "city", city).await;
        let change = accounts.update_profile(ada.id, [("city", "Trondheim")], Writer::User);
        assert_eq!(change.await.unwrap_err().status(), 400);
        let row = world.reread(&ada).await;
        assert_eq!((row.field("city"), row.needs_sync), (Some(city), true));
        accounts.sync_all(|_, _| {}).await.unwrap();
        assert_eq!(
            world.user("ada@x.test").await.unwrap().attribute("city"),
            Some(city)
        );
    }
}

async fn a_name_that_the_realm_does_not_declare_stays_in_the_row(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    change_profile(&world, |all| all.retain(|one| one["name"] != "firstName")).await;
    let accounts = world.accounts();
    let ada = registered(&world, &accounts, "ada@x.test").await;
    assert_eq!(ada.field("first_name"), Some("Ada"));
    let change = accounts.update_profile(ada.id, [("first_name", "Grace")], Writer::User);
    change.await.unwrap();
    access_token(&router(&accounts), "ada@x.test", NEW_PASSWORD).await;
    assert_eq!(world.reread(&ada).await.field("first_name"), Some("Grace"));
}

async fn a_failed_grant_holds_up_nothing_else(keycloak: Keycloak) {
    let rights = |realm: &mut Value| give_rights(realm, "api", &["manage-users", "manage-realm"]);
    let world = World::with(&keycloak, rights).await;
    let accounts = world.accounts();
    let app = router(&accounts);
    registered(&world, &accounts, "new@x.test").await;
    world.add_legacy("old@x.test", |_| {}).await;
    for (email, password) in [("new@x.test", NEW_PASSWORD), ("old@x.test", OLD_PASSWORD)] {
        let token = access_token(&app, email, password).await;
        edit(&app, &token, "city", "Oslo").await.expect(200);
        edit(&app, &token, "first_name", "Grace").await.expect(200);
        let user = world.user(email).await.unwrap();
        assert_eq!(
            (user.attribute("city"), user.first_name.as_deref()),
            (Some("Oslo"), Some("Grace"))
        );
    }

    // More of them than it takes to end a run in an outage.
    for number in 0..53 {
        world.add_legacy(&format!("{number}@x.test"), |_| {}).await;
    }
    let moved = accounts.migration().run(|_, _| {}).await.unwrap();
    let synced = accounts.sync_all(|_, _| {}).await.unwrap();
    assert_eq!((moved.failed, synced.failed), (55, 55));
    assert!(synced.failures[0].1.to_string().contains("view-clients"));
    assert!(world.row("52@x.test").await.link.is_some());
}

async fn default_roles_stay_owed_until_they_are_granted(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let plain = || Accounts::builder(&world.realm.config("api"), world.store.clone());
    let no_defaults = FeatureRoles::new(world.admin.clone(), "api");
    let roles = world.admin.client_roles("api");
    let migrate =
        async |accounts: &Accounts| accounts.migration().run(|_, _| {}).await.unwrap().done;
    for (email, without) in [
        ("a@x.test", plain()),
        ("b@x.test", plain().feature_roles(no_defaults)),
    ] {
        let without = without.build().unwrap();
        world.add_legacy(email, |_| {}).await;
        assert_eq!((migrate(&without).await, migrate(&without).await), (1, 0));
        without.sync_all(|_, _| {}).await.unwrap();
        access_token(&router(&without), email, OLD_PASSWORD).await;
        assert!(!world.row(email).await.needs_sync);

        assert_eq!(migrate(&world.accounts()).await, 1);
        let subject = world.user(email).await.unwrap().id;
        assert_eq!(roles.direct(Holder::User(&subject)).await.unwrap().len(), 1);
        // They are given once, so that an administrator can take them away.
        roles
            .remove(Holder::User(&subject), ["editor"])
            .await
            .unwrap();
        assert_eq!(migrate(&world.accounts()).await, 0);
    }
}

#[tokio::test]
async fn a_failed_migration_or_admin_call_does_not_blame_authentication() {
    let keycloak = Keycloak::mock().await;
    let world = World::new(&keycloak).await;
    let accounts = world.accounts();
    world.add_legacy("ada@x.test", |_| {}).await;
    keycloak.mock.unwrap().set_outage(Some(Outage::Down));
    let mut failures = vec![
        accounts
            .migration()
            .run(|_, _| {})
            .await
            .unwrap()
            .failures
            .remove(0)
            .1,
        world.admin.users().get("someone").await.unwrap_err().into(),
    ];
    world
        .database
        .execute("DROP TABLE tower_keycloak_users")
        .await
        .unwrap();
    failures.push(accounts.migration().run(|_, _| {}).await.unwrap_err());
    for failure in failures {
        assert_eq!(failure.status(), 503);
        assert!(!failure.message().contains("Authentication"), "{failure:?}");
    }
}
