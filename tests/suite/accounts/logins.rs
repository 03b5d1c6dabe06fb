//! How often a login asks Keycloak. Each refused password counts towards a brute-force lock.

use futures_util::future::join_all;
use tower_keycloak_tests::OLD_PASSWORD;

use super::proxy::{PASSWORD_GRANT, Proxy, Reply, Scene};
use super::takeover::linked_earlier;
use super::*;
use crate::token_routes::with_refresh_token;

const ADA: &str = "ada@x.test";
const WRONG: &str = "Invalid user credentials";
const DISABLED: &str = "Account disabled";
const NOT_SET_UP: &str = "Account is not fully set up";

fn refusal(words: &&str) -> Reply {
    let body = json!({"error": "invalid_grant", "error_description": words});
    Some((400, body))
}

/// Whether Ada's old password lets her in, and how many password grants that takes.
async fn log_in(scene: &Scene, refusals: &[&str]) -> (bool, usize) {
    (scene.proxy).script(PASSWORD_GRANT, refusals.iter().map(refusal));
    let answer = login(ADA, OLD_PASSWORD).to(&scene.app).await;
    (answer.status == 200, scene.proxy.calls(PASSWORD_GRANT))
}

#[tokio::test]
async fn a_right_password_that_keycloak_calls_wrong_is_tried_twice_more() {
    // The first refusal is due, since Keycloak has no such user yet.
    let cases: [(&[&str], _, _); 5] = [
        (&[WRONG, WRONG, WRONG], (true, 4), 200),
        (&[WRONG, WRONG, WRONG, WRONG], (false, 4), 401),
        (&[WRONG, DISABLED], (false, 2), 401),
        (&[WRONG, WRONG, DISABLED], (false, 3), 401),
        (&[WRONG, NOT_SET_UP], (false, 2), 200),
    ];
    join_all(cases.map(async |(refusals, outcome, legacy_status)| {
        let scene = Scene::start().await;
        let row = scene.world.add_legacy(ADA, |_| {}).await;
        assert_eq!(log_in(&scene, refusals).await, outcome, "{refusals:?}");
        let answer = id_for(&scene.app, &legacy_token(&row)).await;
        assert_eq!(answer.status, legacy_status, "{refusals:?}");
    }))
    .await;
}

#[tokio::test]
async fn a_login_that_another_has_spoilt_is_tried_again() {
    let cases = [
        (true, WRONG, (true, 2)),
        (true, DISABLED, (false, 1)),
        (false, WRONG, (true, 2)),
    ];
    join_all(cases.map(async |(is_linked, refusal, outcome)| {
        let scene = Scene::start().await;
        let user = scene.world.add_user(ADA, true, Some(OLD_PASSWORD)).await;
        match is_linked {
            true => linked_earlier(&scene.world, &user, true).await,
            false => scene.world.add_legacy(ADA, |_| {}).await,
        };
        assert_eq!(log_in(&scene, &[refusal]).await, outcome, "{is_linked}");
        assert!(scene.world.row(ADA).await.link.is_some());
    }))
    .await;
}

#[tokio::test]
async fn a_user_who_has_moved_costs_one_grant_and_keeps_their_session_in_an_outage() {
    let scene = Scene::start().await;
    scene.moved(ADA, false).await;
    assert_eq!(log_in(&scene, &[WRONG]).await, (false, 1));
    assert_eq!(scene.proxy.calls(("GET", "/credentials")), 0);

    let tokens = login(ADA, OLD_PASSWORD).to(&scene.app).await.expect(200);
    assert_eq!(scene.proxy.calls(("POST", "/token")), 0);
    scene.proxy.fail(("GET", "/credentials"), 503);
    let refresh = with_refresh_token("/refresh", &tokens.string("refresh_token"));
    refresh.to(&scene.app).await.expect(200);
}

#[tokio::test]
async fn a_move_that_fails_is_no_wrong_password_and_a_taken_user_name_is_replaced() {
    let scene = Scene::start().await;
    scene.world.add_legacy(ADA, |_| {}).await;
    scene.proxy.fail(("POST", "/users"), 503);
    login(ADA, OLD_PASSWORD).to(&scene.app).await.expect(503);

    let namesake = NewUser::new(ADA).email("other@x.test").allow_incomplete();
    scene.world.admin.users().create(&namesake).await.unwrap();
    scene.proxy.reset();
    let report = scene.accounts.migration().run(|_, _| {}).await.unwrap();
    assert_eq!(report.done, 1, "{report:?}");
    let user = scene.world.user(ADA).await.unwrap();
    assert!(user.username.starts_with("user-"));
}

#[tokio::test]
async fn a_shared_password_does_not_replace_the_account_that_a_user_has() {
    let Scene { world, app, .. } = Scene::start().await;
    let user = world.add_user("own@x.test", true, Some(OLD_PASSWORD)).await;
    let own = id_for(&app, &access_token(&app, "own@x.test", OLD_PASSWORD).await).await;
    let row = world.add_legacy(ADA, |_| {}).await;
    let update = UserUpdate::new().email(ADA).email_verified(true);
    world.admin.users().update(&user.id, &update).await.unwrap();

    let token = access_token(&app, ADA, OLD_PASSWORD).await;
    assert_eq!(id_for(&app, &token).await.expect(200).text, own.text);
    assert_eq!(world.reread(&row).await.link, None);
}

#[tokio::test]
async fn a_kept_hash_does_not_bring_back_a_password_that_keycloak_has_dropped() {
    let world = World::new(&Keycloak::mock().await).await;
    let (proxy, config) = Proxy::before(&world).await;
    let accounts = World::builder_on(&config, world.store.clone());
    let app = router(&accounts.dangerous_keep_legacy_hashes(true).build().unwrap());
    world.add_legacy(ADA, |row| row.email_verified = true).await;
    access_token(&app, ADA, OLD_PASSWORD).await;

    world.follow_reset(ADA, NEW_PASSWORD).await;
    proxy.script(("GET", "/credentials"), vec![Some((200, json!([]))); 5]);
    login(ADA, OLD_PASSWORD).to(&app).await.expect(401);
}
