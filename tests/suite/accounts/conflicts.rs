//! An operator settles what the rules cannot.

use tower_keycloak::Identity;
use tower_keycloak::accounts::{Conflict, ConflictKind, Status};
use tower_keycloak_tests::{Logs, OLD_PASSWORD, on_every_keycloak, on_real_keycloak};

use super::faults::{Faults, FaultyStore};
use super::paused::Paused;
use super::proxy::Scene;
use super::takeover::linked_earlier;
use super::*;

on_every_keycloak!(
    every_kind_is_listed_and_approval_lets_its_holder_in,
    approval_replaces_an_interim_account_and_no_other,
    a_detached_row_leaves_the_address_to_its_owner,
    an_interrupted_approval_loses_no_field_of_the_interim_account,
);
on_real_keycloak!(an_address_that_two_users_share_hides_no_other_conflict);

async fn listed(accounts: &Accounts) -> Vec<Conflict> {
    let mut found = Vec::new();
    accounts
        .conflicts()
        .list(|conflict| found.push(conflict))
        .await
        .unwrap();
    found.sort_by_key(|conflict| conflict.account.email.clone());
    found
}

async fn every_kind_is_listed_and_approval_lets_its_holder_in(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.with_legacy_tokens();
    let (app, verified) = (router(&accounts), |row: &mut Account| {
        row.email_verified = true
    });
    world.add_legacy("c@x.test", |_| {}).await;
    world.add_legacy("moved@x.test", |_| {}).await;
    world.add_legacy("moved-verified@x.test", verified).await;
    accounts.migration().run(|_, _| {}).await.unwrap();
    let (subject, confirm) = (
        world.user("c@x.test").await.unwrap().id,
        UserUpdate::new().email_verified(true),
    );
    world
        .admin
        .users()
        .update(&subject, &confirm)
        .await
        .unwrap();
    login("c@x.test", OLD_PASSWORD).to(&app).await.expect(401);

    world.add_user("a@x.test", true, None).await;
    world.add_legacy("a@x.test", |_| {}).await;
    world.add_user("b@x.test", false, Some(NEW_PASSWORD)).await;
    world.add_legacy("b@x.test", verified).await;
    linked_earlier(&world, &world.add_user("d@x.test", true, None).await, false).await;
    linked_earlier(
        &world,
        &world.add_user("e@x.test", true, Some(NEW_PASSWORD)).await,
        true,
    )
    .await;
    // None of these is a conflict, and a sync hides none.
    world.add_legacy("unmoved@x.test", |_| {}).await;
    world.add_legacy("alice@example.test", verified).await;
    register("new@x.test", NEW_PASSWORD)
        .to(&app)
        .await
        .expect(200);
    accounts.sync_all(|_, _| {}).await.unwrap();

    let found = listed(&accounts).await;
    let kinds: Vec<_> = found
        .iter()
        .map(|conflict| conflict.kind.to_string())
        .collect();
    assert_eq!(
        kinds,
        [
            "unverified-row",
            "unverified-user",
            "verified-since",
            "linked-unverified",
            "linked-unchecked"
        ]
    );

    let conflicts = accounts.conflicts();
    conflicts.approve(found[0].account.id).await.unwrap();
    assert_eq!(
        conflicts
            .approve(found[0].account.id)
            .await
            .unwrap_err()
            .status(),
        404
    );
    let checked = |conflict: &Conflict| conflict.kind != ConflictKind::LinkedUnchecked;
    assert_eq!(
        conflicts
            .approve_all(checked, |_, _| {})
            .await
            .unwrap()
            .done,
        3
    );
    assert_eq!(
        conflicts
            .approve_all(|_| true, |_, _| {})
            .await
            .unwrap()
            .done,
        1
    );
    assert!(listed(&accounts).await.is_empty());
    let passwords = [
        OLD_PASSWORD,
        NEW_PASSWORD,
        OLD_PASSWORD,
        OLD_PASSWORD,
        NEW_PASSWORD,
    ];
    for (Conflict { account, .. }, password) in found.iter().zip(passwords) {
        let token = access_token(&app, account.email.as_ref().unwrap(), password).await;
        for token in [token, legacy_token(account)] {
            assert_eq!(
                id_for(&app, &token).await.text,
                account.id.to_string(),
                "{account:?}"
            );
        }
    }
}

async fn approval_replaces_an_interim_account_and_no_other(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    // With the usual cache, which must not keep the user in the account that they have left.
    let accounts = world.accounts();
    let app = router(&accounts);
    let row = world.add_legacy("alice@example.test", |_| {}).await;
    let token = access_token(&app, "alice@example.test", "alice-password").await;
    let interim = edit(&app, &token, "city", "Oslo")
        .await
        .expect(200)
        .text
        .parse()
        .unwrap();
    assert_eq!(listed(&accounts).await[0].other_account, Some(interim));

    accounts.set_status(interim, Status::Blocked).await.unwrap();
    assert_eq!(
        accounts
            .conflicts()
            .approve(row.id)
            .await
            .unwrap_err()
            .status(),
        409
    );
    accounts.set_status(interim, Status::Active).await.unwrap();
    id_for(&app, &token).await.expect(200);
    let approved = accounts.conflicts().approve(row.id).await.unwrap();
    assert_eq!(
        (approved.field("city"), approved.email_verified),
        (Some("Oslo"), true)
    );
    assert_eq!(id_for(&app, &token).await.text, row.id.to_string());
    assert_eq!(accounts.get(interim).await.unwrap().status, Status::Deleted);

    // Bob has an account, and takes a legacy row's address in Keycloak.
    access_token(&app, "bob", "bob-password").await;
    let row = world.add_legacy("other@x.test", |_| {}).await;
    let (bob, update) = (
        world.user("bob@example.test").await.unwrap(),
        UserUpdate::new().email("other@x.test"),
    );
    world.admin.users().update(&bob.id, &update).await.unwrap();
    assert_eq!(
        accounts
            .conflicts()
            .approve(row.id)
            .await
            .unwrap_err()
            .status(),
        409
    );
    assert!(world.row("bob@example.test").await.link.is_some());
}

async fn a_detached_row_leaves_the_address_to_its_owner(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let accounts = world.with_legacy_tokens();
    let app = router(&accounts);
    let unlinked = world.add_legacy("alice@example.test", |_| {}).await;
    let alice = access_token(&app, "alice", "alice-password").await;
    let interim = id_for(&app, &alice).await.text;
    let linked = linked_earlier(&world, &world.user("bob@example.test").await.unwrap(), true).await;

    accounts.conflicts().detach(unlinked.id).await.unwrap();
    assert_eq!(
        accounts
            .conflicts()
            .detach_all(|_| true, |_, _| {})
            .await
            .unwrap()
            .done,
        1
    );
    assert!(listed(&accounts).await.is_empty());
    assert_eq!(
        world.row("alice@example.test").await.id.to_string(),
        interim
    );
    let bob = id_for(&app, &access_token(&app, "bob", "bob-password").await)
        .await
        .text;
    assert_eq!(world.row("bob@example.test").await.id.to_string(), bob);
    assert_ne!(bob, linked.id.to_string());
    id_for(&app, &legacy_token(&unlinked)).await.expect(200);
    id_for(&app, &legacy_token(&linked)).await.expect(401);
    assert_eq!(accounts.migration().run(|_, _| {}).await.unwrap().failed, 0);

    // With an address of their own, the holder moves like anyone.
    accounts
        .update_profile(unlinked.id, [("email", "eve@x.test")], Writer::Admin)
        .await
        .unwrap();
    let eve = access_token(&app, "eve@x.test", OLD_PASSWORD).await;
    assert_eq!(id_for(&app, &eve).await.text, unlinked.id.to_string());
}

async fn an_interrupted_approval_loses_no_field_of_the_interim_account(keycloak: Keycloak) {
    let (world, faults) = (World::new(&keycloak).await, Faults::default());
    let store = FaultyStore(world.store.clone(), faults.clone());
    let dying = World::builder_on(&world.realm.config("api"), store)
        .build()
        .unwrap();
    let accounts = world.with_legacy_tokens();
    let app = router(&accounts);
    for step in 0.. {
        let email = format!("{step}@x.test");
        world.add_user(&email, true, Some(NEW_PASSWORD)).await;
        let in_rome = |row: &mut Account| drop(row.profile.insert("city".into(), "Rome".into()));
        let row = world.add_legacy(&email, in_rome).await;
        let token = access_token(&app, &email, NEW_PASSWORD).await;
        edit(&app, &token, "city", "Oslo").await.expect(200);

        faults.crash_at(step);
        let is_approved = dying.conflicts().approve(row.id).await.is_ok();
        faults.heal();
        if world.reread(&row).await.link.is_none() {
            accounts.conflicts().approve(row.id).await.unwrap();
        }
        assert_eq!(
            world.reread(&row).await.field("city"),
            Some("Oslo"),
            "step {step}"
        );
        if is_approved {
            break;
        }
    }
}

async fn an_address_that_two_users_share_hides_no_other_conflict(keycloak: Keycloak) {
    let allow_duplicates = |realm: &mut Value| {
        realm["loginWithEmailAllowed"] = false.into();
        realm["duplicateEmailsAllowed"] = true.into();
    };
    let world = World::with(&keycloak, allow_duplicates).await;
    let twin = NewUser::new("twin")
        .email("bob@example.test")
        .allow_incomplete();
    world.admin.users().create(&twin).await.unwrap();
    let first = |row: &mut Account| row.id = Default::default();
    let shared = world.add_legacy("bob@example.test", first).await;
    let other = world.add_legacy("alice@example.test", |_| {}).await;

    let (accounts, mut told) = (world.accounts(), Vec::new());
    let outcome = accounts
        .conflicts()
        .list(|conflict| told.push(conflict.account.id))
        .await;
    assert_eq!(told, [other.id]);
    assert!(
        outcome
            .unwrap_err()
            .message()
            .contains(&shared.id.to_string())
    );
}

#[tokio::test]
async fn a_conflict_is_logged_and_neither_an_outage_nor_another_realms_row_is_one() {
    let (scene, logs) = (Scene::start().await, Logs::capture());
    let (world, accounts) = (&scene.world, &scene.accounts);
    let elsewhere = Identity {
        issuer: "https://other.example".into(),
        subject: "bob".into(),
    };
    let link = |row: &mut Account| row.link = Some(elsewhere);
    world.add_legacy("bob@example.test", link).await;
    assert!(listed(accounts).await.is_empty());

    let row = world.add_legacy("alice@example.test", |_| {}).await;
    access_token(&scene.app, "alice", "alice-password").await;
    assert!(logs.lines_with("is not linked")[0].contains(&row.id.to_string()));

    scene.proxy.fail(("GET", "/users"), 503);
    let failure = accounts.conflicts().list(drop).await.unwrap_err();
    assert!(failure.status() == 503 && !failure.message().contains("Several"));
}

#[tokio::test]
async fn an_approval_follows_what_happens_while_it_runs() {
    let world = World::new(&Keycloak::mock().await).await;
    let accounts = world.accounts();
    for (read, moves_away) in [(0, true), (0, false), (1, false), (2, false)] {
        let email = format!("{read}-{moves_away}@x.test");
        world.add_user(&email, true, Some(NEW_PASSWORD)).await;
        let row = world.add_legacy(&email, |_| {}).await;
        let store = Paused::after(read, &world);
        let slow = World::builder_on(&world.realm.config("api"), store.clone());
        let slow = slow.build().unwrap();
        let meanwhile = async {
            store.reached().await;
            if moves_away {
                let change = [("email", "other@x.test")];
                let changed = accounts.update_profile(row.id, change, Writer::Admin);
                changed.await.unwrap();
            } else {
                access_token(&router(&accounts), &email, NEW_PASSWORD).await;
            }
            store.resume();
        };
        let conflicts = slow.conflicts();
        let (approved, ()) = tokio::join!(conflicts.approve(row.id), meanwhile);
        let refused = approved.err().map(|refusal| refusal.status().as_u16());
        assert_eq!(refused, moves_away.then_some(403), "{email}");
        assert_eq!(world.reread(&row).await.link.is_none(), moves_away);
    }
}
