//! What a sync writes to Keycloak, and what it leaves alone.

use tower_keycloak::accounts::{Direction, Field, FieldMap, Status};
use tower_keycloak::admin::{EditableBy, Holder};

use super::delivery::store_undelivered;
use super::proxy::{Proxy, Scene};
use super::*;

const ADA: &str = "ada@x.test";
const WRITE: (&str, &str) = ("PUT", "");

#[tokio::test]
async fn a_new_user_gets_all_but_keycloaks_own_fields_in_one_call() {
    let world = World::new(&Keycloak::mock().await).await;
    let (proxy, config) = Proxy::before(&world).await;
    let fields = FieldMap::default().with(Field::new("country").direction(Direction::FromKeycloak));
    let accounts = World::builder_on(&config, world.store.clone()).fields(fields);
    let places = [("city", "Oslo"), ("country", "NO")];
    let places = places.map(|(name, value)| (name.to_owned(), value.to_owned()));
    let row = world
        .add_legacy(ADA, |row| row.profile.extend(places))
        .await;
    let migration = accounts.build().unwrap().migration();
    assert_eq!(migration.run(|_, _| {}).await.unwrap().done, 1);

    let user = world.user(ADA).await.unwrap();
    assert_eq!(json!(user.attributes), json!({"city": ["Oslo"]}));
    assert_eq!(proxy.calls(WRITE) + proxy.calls(("GET", &user.id)), 0);
    assert!(!world.reread(&row).await.needs_sync);

    let declared = world.admin.profile().attributes().await.unwrap();
    let avatar = declared.iter().find(|one| one.name() == "avatar").unwrap();
    assert_eq!(avatar.editable_by(), Some(EditableBy::Admins));
}

#[tokio::test]
async fn changes_go_in_one_write_and_a_refused_one_costs_no_other() {
    let scene = Scene::start().await;
    let (row, _) = scene.moved(ADA, true).await;
    let change = async |changes: &[(&str, &str)]| {
        scene.proxy.reset();
        let changed = (scene.accounts).update_profile(row.id, changes.to_vec(), Writer::Admin);
        (changed.await.is_ok(), scene.proxy.calls(WRITE))
    };
    let (taken, rome) = (("email", "bob@example.test"), ("city", "Rome"));
    let both = [("city", "Oslo"), ("zip_code", "1")];
    assert_eq!(change(&both).await, (true, 1));
    assert_eq!(change(&[taken]).await, (false, 1));
    assert_eq!(change(&[taken, rome]).await, (false, 3));
    let row = scene.world.row(ADA).await;
    assert_eq!((row.field("city"), row.needs_sync), (Some("Rome"), false));
}

#[tokio::test]
async fn a_refusal_that_is_not_about_the_value_changes_nothing() {
    let scene = Scene::start().await;
    for is_verified in [true, false] {
        scene.proxy.reset();
        let email = format!("{is_verified}@x.test");
        let (row, _) = scene.moved(&email, is_verified).await;
        scene.proxy.fail(WRITE, 403);
        let change = [("email", "new@x.test")];
        let changed = scene.accounts.update_profile(row.id, change, Writer::Admin);
        assert_eq!(changed.await.unwrap_err().status(), 503);
        assert_eq!(scene.world.row(&email).await.email_verified, is_verified);

        store_undelivered(&scene.world, &row, "city", "Rome").await;
        scene.proxy.fail(WRITE, 409);
        scene.accounts.sync_all(|_, _| {}).await.unwrap();
        assert_eq!(scene.world.reread(&row).await.field("city"), Some("Rome"));
    }
}

#[tokio::test]
async fn an_attribute_that_our_own_late_write_has_doubled_is_repaired() {
    let scene = Scene::start().await;
    let (row, subject) = scene.moved(ADA, true).await;
    let move_to = |city| (scene.accounts).update_profile(row.id, [("city", city)], Writer::User);
    scene.proxy.fail(WRITE, 503);
    move_to("Rome").await.unwrap();
    scene.proxy.reset();
    move_to("Oslo").await.unwrap();

    let path = format!("/users/{subject}");
    let mut user = scene.world.realm.admin("GET", &path, None).await.json();
    for (values, writes) in [
        (json!(["Oslo", "Paris"]), 0),
        (json!(["Oslo", "Rome", "Paris"]), 0),
        (json!(["Oslo", "Rome"]), 1),
    ] {
        user["attributes"]["city"] = values.clone();
        (scene.proxy).script(("GET", &path), [Some((200, user.clone()))]);
        scene.accounts.sync_all(|_, _| {}).await.unwrap();
        assert_eq!(scene.proxy.calls(WRITE), writes, "{values}");
    }
}

#[tokio::test]
async fn a_sync_leaves_settled_rows_and_removed_roles_alone() {
    let scene = Scene::start().await;
    let (world, (row, subject)) = (&scene.world, scene.moved(ADA, true).await);
    let sync = async || {
        scene.proxy.reset();
        let report = scene.accounts.sync_all(|_, _| {}).await.unwrap();
        (report.done, scene.proxy.calls(("GET", &subject)) > 0)
    };
    let (roles, ada) = (world.admin.client_roles("api"), || Holder::User(&subject));
    roles.remove(ada(), ["editor"]).await.unwrap();
    assert_eq!(sync().await, (0, true));
    assert!(roles.direct(ada()).await.unwrap().is_empty());

    let deleted = scene.accounts.set_status(row.id, Status::Deleted);
    deleted.await.unwrap();
    assert_eq!(sync().await, (0, false));
    store_undelivered(world, &row, "city", "Rome").await;
    assert_eq!(sync().await, (1, true));
}

#[tokio::test]
async fn only_a_user_name_that_is_a_former_address_is_replaced() {
    let scene = Scene::start().await;
    let token = access_token(&scene.app, "carol", "carol-password").await;
    assert!(has_default_roles(&token));
    assert_eq!(scene.proxy.calls(WRITE), 0);

    // The realm forbids it, so no other name is tried.
    let (row, _) = scene.moved(ADA, true).await;
    let change = [("email", "new@x.test")];
    let changed = scene.accounts.update_profile(row.id, change, Writer::Admin);
    changed.await.unwrap();
    assert_eq!(scene.proxy.calls(WRITE), 2);
}

#[tokio::test]
async fn a_kept_change_whose_value_is_refused_later_is_set_back() {
    let scene = Scene::start().await;
    let (row, _) = scene.moved(ADA, true).await;
    store_undelivered(&scene.world, &row, "city", "Rome").await;
    let refusal = json!({"field": "city", "errorMessage": "error-invalid-length"});
    scene.proxy.script(WRITE, [Some((400, refusal))]);
    assert_eq!(scene.accounts.sync_all(|_, _| {}).await.unwrap().failed, 1);
    assert_eq!(scene.world.reread(&row).await.field("city"), None);
}
