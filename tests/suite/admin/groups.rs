use tower_keycloak::admin::{Group, GroupUpdate, Listing};

use super::*;

on_every_keycloak!(
    groups_are_searched_changed_and_moved,
    a_roles_holders_are_listed
);

async fn paths(groups: Listing<Group>) -> Vec<String> {
    each(groups.into_vec().await.unwrap(), |group| group.path)
}

async fn groups_are_searched_changed_and_moved(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["manage-users"], |_| {}).await;
    let groups = admin.groups();
    let (staff, eu) = (
        groups.find("/staff").await.unwrap().unwrap(),
        groups.find("/staff/eu").await.unwrap().unwrap(),
    );
    let lookalike = groups.create("staff_eu").await.unwrap();
    assert_eq!(paths(groups.search("EU")).await, ["/staff/eu", "/staff_eu"]);
    assert_eq!(paths(groups.search("_")).await, ["/staff_eu"]);
    assert_eq!(groups.count().await.unwrap(), 3);

    let update = GroupUpdate::new()
        .description("Europe")
        .attribute("office", ["New Street 1"]);
    groups
        .update(&eu.id, &update.attribute("old", ["1"]))
        .await
        .unwrap();
    groups
        .update(&eu.id, &GroupUpdate::new().attribute("old", [""; 0]))
        .await
        .unwrap();
    groups.rename(&eu.id, "europe").await.unwrap();
    let changed = groups.get(&eu.id).await.unwrap();
    assert_eq!(
        (changed.description.as_deref(), changed.attributes.len()),
        (Some("Europe"), 1)
    );
    let found = groups
        .with_attribute("office", "New Street 1")
        .into_vec()
        .await
        .unwrap();
    assert_eq!(found, [changed]);
    assert!(
        paths(groups.with_attribute("office", "New"))
            .await
            .is_empty()
    );
    assert!(matches!(
        groups.rename(&lookalike, "staff").await,
        Err(AdminError::Conflict(_))
    ));

    for inside in [&staff.id, &eu.id] {
        assert!(matches!(
            groups.move_to(&staff.id, Some(inside)).await,
            Err(AdminError::BadRequest(_))
        ));
    }
    let in_token =
        async || claims_of(&realm.login("spa", "alice").await.access_token)["groups"].take();
    groups.move_to(&staff.id, Some(&lookalike)).await.unwrap();
    assert_eq!(in_token().await, json!(["/staff_eu/staff/europe"]));
    groups.move_to(&eu.id, None).await.unwrap();
    assert_eq!(in_token().await, json!(["/europe"]));
    assert_eq!(
        groups.get(&eu.id).await.unwrap().attribute("office"),
        Some("New Street 1")
    );

    let id = admin
        .users()
        .create(&person("a@x.test").group("/europe"))
        .await
        .unwrap();
    assert_eq!(paths(admin.users().groups(&id)).await, ["/europe"]);
    for missing in [
        groups.get("count").await.map(drop),
        groups.move_to(&eu.id, Some("nothing")).await,
    ] {
        assert!(matches!(missing, Err(AdminError::NotFound(_))));
    }
}

async fn a_roles_holders_are_listed(keycloak: Keycloak) {
    let (_realm, admin) = with_rights(
        &keycloak,
        &["view-users", "view-realm", "view-clients"],
        |_| {},
    )
    .await;
    let (of_realm, of_api) = (admin.realm_roles(), admin.client_roles("api"));
    for (members, expected) in [
        (of_realm.members("viewer"), &["bob"][..]),
        (of_api.members("editor"), &["alice"]),
        (of_realm.members("member"), &[]),
    ] {
        assert_eq!(
            each(members.into_vec().await.unwrap(), |user| user.username),
            expected
        );
    }
    assert_eq!(paths(of_realm.groups("member")).await, ["/staff"]);
    assert!(matches!(
        of_realm.members("nothing").try_next().await,
        Err(AdminError::NotFound(_))
    ));
}
