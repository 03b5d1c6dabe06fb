//! The watch for an owner's reset, when only a sync looks or when Keycloak fails.

use tower_keycloak_tests::OLD_PASSWORD;

use super::new_owner::{assert_ended, at_keycloak, owner_arrives, verify_address};
use super::proxy::Scene;
use super::*;

const ADA: &str = "ada@x.test";

#[tokio::test]
async fn a_sync_tells_the_owners_reset_from_the_holders_change_of_password() {
    let scene = Scene::start().await;
    let (world, (_, subject)) = (&scene.world, scene.moved(ADA, false).await);
    let provider = Some((200, json!([{"identityProvider": "hub"}])));
    let removal = ("DELETE", "/federated-identity/hub");
    (scene.proxy).script(("GET", "/federated-identity"), vec![provider; 10]);

    let users = world.admin.users();
    users.set_password(&subject, "the holder's").await.unwrap();
    scene.accounts.sync_all(|_, _| {}).await.unwrap();
    access_token(&scene.app, ADA, "the holder's").await;
    assert_eq!(scene.proxy.calls(removal), 0);

    scene.proxy.reset();
    let holder = at_keycloak(world, ADA, "the holder's").await;
    world.follow_reset(ADA, NEW_PASSWORD).await;
    scene.accounts.sync_all(|_, _| {}).await.unwrap();
    assert_ended(world, &scene.app, &holder).await;
}

#[tokio::test]
async fn a_session_that_could_not_be_ended_is_ended_later() {
    let scene = Scene::start().await;
    let (world, _) = (&scene.world, scene.moved(ADA, false).await);
    let holder = at_keycloak(world, ADA, OLD_PASSWORD).await;
    world.follow_reset(ADA, NEW_PASSWORD).await;
    scene.proxy.fail(("DELETE", ""), 503);
    login(ADA, NEW_PASSWORD).to(&scene.app).await.expect(503);

    scene.proxy.reset();
    owner_arrives(world, &scene.app, ADA).await;
    assert_ended(world, &scene.app, &holder).await;
}

#[tokio::test]
async fn only_an_outage_excuses_the_look_at_the_password() {
    let scene = Scene::start().await;
    let (world, (row, _)) = (&scene.world, scene.moved(ADA, false).await);
    verify_address(world, ADA).await;
    scene.accounts.sync_all(|_, _| {}).await.unwrap();
    for (failure, status) in [(403, 503), (503, 200)] {
        let session = at_keycloak(world, ADA, OLD_PASSWORD).await;
        scene.proxy.fail(("GET", "/credentials"), failure);
        let answer = id_for(&scene.app, &session.string("access_token")).await;
        assert_eq!(answer.status, status);
        let change = [("email", "new@x.test")];
        let changed = scene.accounts.update_profile(row.id, change, Writer::Admin);
        assert_eq!(changed.await.is_ok(), status == 200);
    }
}

#[tokio::test]
async fn a_look_long_before_the_reset_spares_no_identity_provider() {
    let scene = Scene::start().await;
    let (world, (row, _)) = (&scene.world, scene.moved(ADA, false).await);
    let two_hours_ago = || std::time::SystemTime::now() - Duration::from_secs(7200);
    let config = world.realm.config("api").clock(two_hours_ago);
    let back_then = World::builder_on(&config, world.store.clone());
    let back_then = back_then.build().unwrap();
    let looked = back_then.update_profile(row.id, [("email", ADA)], Writer::Admin);
    looked.await.unwrap();

    let provider = Some((200, json!([{"identityProvider": "hub"}])));
    (scene.proxy).script(("GET", "/federated-identity"), [provider]);
    world.follow_reset(ADA, NEW_PASSWORD).await;
    // The mock cannot remove the link, so only the call counts.
    login(ADA, NEW_PASSWORD).to(&scene.app).await;
    assert_ne!(scene.proxy.calls(("DELETE", "/federated-identity/hub")), 0);
}
