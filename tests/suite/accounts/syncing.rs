use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::accounts::{Status, Writer};
use tower_keycloak::admin::{EditableBy, UserUpdate};
use tower_keycloak_testkit::Outage;
use tower_keycloak_tests::{
    Call, Keycloak, eventually, on_every_keycloak, on_real_keycloak, unique,
};

use super::faults::Faults;
use super::paused::Paused;
use super::*;

on_every_keycloak!(
    each_field_travels_its_own_way,
    a_changed_address_is_unverified_and_never_anothers,
    a_change_made_in_an_outage_is_delivered_later,
    simultaneous_changes_all_arrive,
);
on_real_keycloak!(
    a_user_cannot_set_their_role_in_keycloak,
    a_refused_role_is_not_set_back_to_one_that_the_user_chose,
    an_attribute_that_the_realm_stops_declaring_stays_in_the_row
);

const CAROL: &str = "carol@example.test";

async fn with_carol(keycloak: &Keycloak) -> (World, Accounts, Account, String) {
    let world = World::new(keycloak).await;
    let accounts = world.accounts();
    access_token(&router(&accounts), CAROL, "carol-password").await;
    let carol = world.row(CAROL).await;
    let subject = carol.link.clone().unwrap().subject;
    (world, accounts, carol, subject)
}

async fn each_field_travels_its_own_way(keycloak: Keycloak) {
    let (world, accounts, carol, subject) = with_carol(&keycloak).await;
    let in_keycloak = async |name: &str, value: &str| {
        world
            .admin
            .users()
            .update(&subject, &UserUpdate::new().attribute(name, [value]))
            .await
            .unwrap()
    };
    let after_login = async |name| {
        access_token(&router(&accounts), CAROL, "carol-password").await;
        let (row, user) = (world.row(CAROL).await, world.user(CAROL).await.unwrap());
        assert_eq!(row.field(name), user.attribute(name), "{name}");
        row.field(name).unwrap_or_default().to_owned()
    };
    accounts
        .update_profile(
            carol.id,
            [("city", "Oslo"), ("avatar", "a.png"), ("zip_code", "1")],
            Writer::User,
        )
        .await
        .unwrap();
    assert_eq!(
        world.user(CAROL).await.unwrap().attribute("city"),
        Some("Oslo")
    );
    accounts
        .update_profile(carol.id, [("zip_code", "")], Writer::User)
        .await
        .unwrap();
    for (name, value) in [("city", "Bergen"), ("avatar", "b.png"), ("role", "clerk")] {
        in_keycloak(name, value).await;
    }
    assert_eq!(
        [
            after_login("city").await,
            after_login("avatar").await,
            after_login("zip_code").await
        ],
        ["Bergen", "a.png", ""]
    );
    assert_eq!(after_login("role").await, "clerk");

    for (name, status) in [("role", 403), ("status", 400), ("email_verified", 400)] {
        let refusal = accounts
            .update_profile(carol.id, [("city", "Rome"), (name, "x")], Writer::User)
            .await
            .unwrap_err();
        assert_eq!(refusal.status(), status, "{name}");
    }
    accounts
        .update_profile(carol.id, [("role", "boss")], Writer::Admin)
        .await
        .unwrap();
    // Once the realm lets users write it, its value there is no longer an administrator's word.
    world
        .admin
        .profile()
        .declare([("role", EditableBy::UsersAndAdmins)])
        .await
        .unwrap();
    in_keycloak("role", "owner").await;
    assert_eq!(
        [after_login("role").await, after_login("city").await],
        ["boss", "Bergen"]
    );
}

async fn a_changed_address_is_unverified_and_never_anothers(keycloak: Keycloak) {
    let (world, accounts, carol, subject) = with_carol(&keycloak).await;
    world.add_legacy("legacy@x.test", |_| {}).await;
    for taken in ["LEGACY@x.test", "bob@example.test"] {
        assert_eq!(
            accounts
                .update_profile(carol.id, [("email", taken)], Writer::User)
                .await
                .unwrap_err()
                .status(),
            409
        );
        assert!(
            world.row(CAROL).await.email_verified
                && world.user(CAROL).await.unwrap().email_verified
        );
    }
    let old_token = world.realm.login("spa", "carol").await.access_token;
    let changed = accounts
        .update_profile(carol.id, [("email", "New@x.test")], Writer::User)
        .await
        .unwrap();
    id_for(&router(&accounts), &old_token).await.expect(200);
    assert!(
        !changed.email_verified
            && !world.row("new@x.test").await.email_verified
            && !world.user("new@x.test").await.unwrap().email_verified
    );

    world
        .admin
        .users()
        .update(&subject, &UserUpdate::new().email_verified(true))
        .await
        .unwrap();
    assert_eq!(accounts.sync_all(|_, _| {}).await.unwrap().done, 1);
    assert!(world.row("new@x.test").await.email_verified);
    world
        .admin
        .users()
        .update(&subject, &UserUpdate::new().email("legacy@x.test"))
        .await
        .unwrap();
    assert_eq!(accounts.sync_all(|_, _| {}).await.unwrap().failed, 0);
    assert_eq!(
        (
            world.row("new@x.test").await.id,
            world.row("legacy@x.test").await.link
        ),
        (carol.id, None)
    );
}

async fn a_change_made_in_an_outage_is_delivered_later(keycloak: Keycloak) {
    let (world, _, carol, subject) = with_carol(&keycloak).await;
    let faults = Faults::default();
    let accounts = World::builder_on(
        &faults.between(world.realm.config("api")).await,
        world.store.clone(),
    )
    .build()
    .unwrap();
    faults.crash_at(0);
    let kept = accounts
        .update_profile(carol.id, [("city", "Oslo")], Writer::User)
        .await
        .unwrap();
    assert!(kept.needs_sync && kept.field("city") == Some("Oslo"));
    // Both sides have now changed the city, so ours wins.
    world
        .admin
        .users()
        .update(
            &subject,
            &UserUpdate::new()
                .attribute("city", ["Rome"])
                .attribute("country", ["IT"]),
        )
        .await
        .unwrap();

    let _delivery = accounts.spawn_delivery(Duration::from_millis(50));
    faults.heal();
    eventually("it is delivered", async || {
        !world.row(CAROL).await.needs_sync
    })
    .await;
    assert_eq!(
        (
            world.user(CAROL).await.unwrap().attribute("city"),
            world.row(CAROL).await.field("country")
        ),
        (Some("Oslo"), Some("IT"))
    );
}

async fn a_user_cannot_set_their_role_in_keycloak(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let app = router(&world.accounts());
    register("ada@x.test", NEW_PASSWORD)
        .to(&app)
        .await
        .expect(200);
    let token = access_token(&app, "ada@x.test", NEW_PASSWORD).await;
    for (attribute, status) in [("city", 204), ("role", 400)] {
        let change = json!({"username": "ada@x.test", "email": "ada@x.test", "firstName": "A", "lastName": "B", "attributes": {attribute: ["x"]}});
        let call = Call::post(format!("{}/account", world.realm.issuer))
            .header("accept", "application/json");
        call.bearer(&token).json(change).send().await.expect(status);
    }
    access_token(&app, "ada@x.test", NEW_PASSWORD).await;
    let row = world.row("ada@x.test").await;
    assert_eq!((row.field("city"), row.field("role")), (Some("x"), None));
}

#[tokio::test]
async fn a_user_who_has_not_moved_cannot_point_their_row_at_another_user() {
    let world = World::new(&Keycloak::mock().await).await;
    let (accounts, id) = (
        world.accounts(),
        world.add_legacy("eve@x.test", |_| {}).await.id,
    );
    let change = async |email, writer| {
        accounts
            .update_profile(id, [("email", email)], writer)
            .await
    };
    assert_eq!(change(CAROL, Writer::User).await.unwrap_err().status(), 403);
    change("Eve@x.test", Writer::User).await.unwrap();
    change("eve@y.test", Writer::Admin).await.unwrap();
}

#[tokio::test]
async fn a_late_sync_does_not_undo_a_newer_change() {
    let keycloak = Keycloak::mock().await;
    let (world, accounts, mut pending, _) = with_carol(&keycloak).await;
    pending.profile.insert("city".into(), "Bergen".into());
    pending.needs_sync = true;
    assert_eq!(world.store.update(&pending).await.unwrap(), Written::Done);

    let store = Paused::over(&world);
    let late = World::builder_on(&world.realm.config("api"), store.clone())
        .build()
        .unwrap();
    let newer = async {
        store.reached().await;
        accounts
            .update_profile(pending.id, [("city", "Oslo")], Writer::User)
            .await
            .unwrap();
        store.resume();
    };
    tokio::join!(late.sync_all(|_, _| {}), newer).0.unwrap();
    let (row, user) = (world.row(CAROL).await, world.user(CAROL).await.unwrap());
    assert_eq!(
        (row.field("city"), user.attribute("city")),
        (Some("Oslo"), Some("Oslo"))
    );
}

#[tokio::test]
async fn a_block_counts_though_the_row_was_being_loaded() {
    let keycloak = Keycloak::mock().await;
    let (world, _, carol, _) = with_carol(&keycloak).await;
    let token = world.realm.login("api", "carol").await.access_token;
    let store = Paused::over(&world);
    let accounts = World::builder_on(&world.realm.config("api"), store.clone())
        .build()
        .unwrap();
    let (app, block) = (router(&accounts), async {
        store.reached().await;
        accounts
            .set_status(carol.id, Status::Blocked)
            .await
            .unwrap();
        store.resume();
    });
    tokio::join!(id_for(&app, &token), block);
    id_for(&app, &token).await.expect(403);
}

async fn an_attribute_that_the_realm_stops_declaring_stays_in_the_row(keycloak: Keycloak) {
    let (world, accounts, carol, _) = with_carol(&keycloak).await;
    accounts
        .update_profile(carol.id, [("city", "Oslo")], Writer::User)
        .await
        .unwrap();
    let mut profile = world
        .realm
        .admin("GET", "/users/profile", None)
        .await
        .json();
    profile["attributes"]
        .as_array_mut()
        .unwrap()
        .retain(|attribute| attribute["name"] != "city");
    world
        .realm
        .admin("PUT", "/users/profile", Some(profile))
        .await
        .expect(200);
    assert_eq!(
        world.accounts().sync_all(|_, _| {}).await.unwrap().failed,
        1
    );
    assert_eq!(world.row(CAROL).await.field("city"), Some("Oslo"));
}

/// Keycloak takes attributes only all together, and keeps both of two values written at once.
async fn simultaneous_changes_all_arrive(keycloak: Keycloak) {
    let (world, one, carol, _) = with_carol(&keycloak).await;
    let two = world.accounts();
    let on_one_replica = ["city", "zip_code", "country", "address"].map(|name| (&one, name));
    for changes in [
        &on_one_replica[..],
        &[(&one, "city"), (&two, "zip_code")],
        &[(&one, "city"), (&two, "city")],
    ] {
        for round in 0..10 {
            let value = unique("value");
            let change = async |(&(replica, name), place): (&(&Accounts, &str), u64)| {
                tokio::time::sleep(Duration::from_millis(round % 5 * place)).await;
                let change = [(name, format!("{value} {place}"))];
                replica
                    .update_profile(carol.id, change, Writer::User)
                    .await
                    .unwrap();
            };
            join_all(changes.iter().zip(0..).map(change)).await;
            let (row, user) = (world.row(CAROL).await, world.user(CAROL).await.unwrap());
            for &(_, name) in changes {
                let ours = row.field(name).unwrap_or_default();
                assert!(ours.starts_with(&value), "{name} is {ours:?}");
                // Keycloak 26.4 keeps a repeat until the value changes.
                let theirs = &user.attributes[name];
                assert!(
                    user.attribute(name) == Some(ours) && theirs.iter().all(|value| value == ours),
                    "{name} is {ours:?}, not {theirs:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn only_the_caller_with_a_bad_value_is_refused() {
    let (world, accounts, carol, _) = with_carol(&Keycloak::mock().await).await;
    let change = |name, value| accounts.update_profile(carol.id, [(name, value)], Writer::User);
    let (good, bad) = tokio::join!(change("city", "Oslo"), change("email", "bob@example.test"));
    assert_eq!(good.unwrap().field("city"), Some("Oslo"));
    assert_eq!(bad.unwrap_err().status(), 409);
    assert_eq!(world.row(CAROL).await.field("city"), Some("Oslo"));
}

#[tokio::test]
async fn a_change_is_stored_while_an_earlier_sync_hangs() {
    let keycloak = Keycloak::mock().await;
    let (world, accounts, carol, _) = with_carol(&keycloak).await;
    let fake = keycloak.mock.unwrap();
    fake.set_outage(Some(Outage::Hang));
    let change = |name| accounts.update_profile(carol.id, [(name, "1")], Writer::User);
    let (city, zip_code, ()) = tokio::join!(change("city"), change("zip_code"), async {
        eventually("both are stored", async || {
            let row = world.row(CAROL).await;
            row.field("city").and(row.field("zip_code")).is_some()
        })
        .await;
        fake.set_outage(None);
    });
    city.and(zip_code).unwrap();
    let user = world.user(CAROL).await.unwrap();
    assert_eq!(
        json!(user.attributes),
        json!({"city": ["1"], "zip_code": ["1"]})
    );
}

async fn a_refused_role_is_not_set_back_to_one_that_the_user_chose(keycloak: Keycloak) {
    let (world, accounts, carol, subject) = with_carol(&keycloak).await;
    let set_role = |role| accounts.update_profile(carol.id, [("role", role)], Writer::Admin);
    set_role("clerk").await.unwrap();
    let mut profile = world
        .realm
        .admin("GET", "/users/profile", None)
        .await
        .json();
    let mut attributes = profile["attributes"].as_array_mut().unwrap().iter_mut();
    let role = attributes
        .find(|attribute| attribute["name"] == "role")
        .unwrap();
    role["permissions"]["edit"] = json!(["admin", "user"]);
    role["validations"] = json!({"length": {"max": 5}});
    world
        .realm
        .admin("PUT", "/users/profile", Some(profile))
        .await
        .expect(200);
    let chosen = UserUpdate::new().attribute("role", ["owner"]);
    world.admin.users().update(&subject, &chosen).await.unwrap();

    assert_eq!(set_role("too long").await.unwrap_err().status(), 400);
    accounts.sync_all(|_, _| {}).await.unwrap();
    assert_eq!(world.row(CAROL).await.field("role"), Some("clerk"));
}
