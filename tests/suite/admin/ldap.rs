//! The user calls, with users from a real OpenLDAP.

use tower_keycloak::admin::{Listing, NewOrganization, User};
use tower_keycloak_tests::LdapServer;

use super::*;

on_real_keycloak!(
    a_listing_has_everyone_who_has_not_left,
    the_user_calls_work_imported_or_not,
    members_who_have_left_are_passed_over,
    a_read_only_directory_refuses_changes
);

async fn federated(
    keycloak: &Keycloak,
    users: usize,
    is_imported: bool,
    edit_mode: &str,
) -> (LdapServer, Realm, AdminClient, Vec<String>) {
    let directory = LdapServer::start().await;
    let names: Vec<_> = (0..users).map(|number| format!("u{number:03}")).collect();
    directory.add_users(&names);
    let (realm, admin) = with_rights(keycloak, &["realm-admin"], |realm| {
        realm["organizationsEnabled"] = json!(true);
        realm["components"] = directory.components(is_imported, edit_mode);
    })
    .await;
    (directory, realm, admin, names)
}

/// The directory's users among them, in order, with any repeats.
async fn listed(users: Listing<User>) -> Vec<String> {
    let mut names = each(users.into_vec().await.unwrap(), |user| user.username);
    names.retain(|name| name.starts_with('u'));
    names.sort();
    names
}

async fn a_listing_has_everyone_who_has_not_left(keycloak: Keycloak) {
    let (directory, _realm, admin, mut names) = federated(&keycloak, 254, true, "WRITABLE").await;
    // The first listing imports them, which changes the order as it goes.
    assert_eq!(listed(admin.users().list()).await, names);
    // One from the first page, and then more than a page in a row.
    for leaving in [50..51, 97..200] {
        directory.remove_users(&names.drain(leaving).collect::<Vec<_>>());
        assert_eq!(listed(admin.users().list()).await, names);
    }
    assert_eq!(admin.users().count().await.unwrap(), 3 + 150);
}

async fn the_user_calls_work_imported_or_not(keycloak: Keycloak) {
    for (count, is_imported) in [(3, true), (105, false)] {
        let (directory, realm, admin, mut names) =
            federated(&keycloak, count, is_imported, "WRITABLE").await;
        let users = admin.users();
        directory.remove_users(&[names.remove(2)]);
        assert_eq!(listed(users.list()).await, names);
        assert_eq!(listed(users.search("u001")).await, ["u001"]);
        let mut expected = users
            .find_by_email("U001@example.test")
            .await
            .unwrap()
            .unwrap();
        let id = expected.id.clone();
        assert_eq!(
            (id.starts_with("f:"), expected.federation_link.is_some()),
            (!is_imported, true)
        );

        expected
            .attributes
            .insert("city".into(), vec!["New York".into()]);
        (expected.first_name, expected.email) = (Some("Augusta".into()), Some("new@x.test".into()));
        let update = UserUpdate::new()
            .attribute("city", ["New York"])
            .first_name("Augusta")
            .email("new@x.test");
        users.update(&id, &update).await.unwrap();
        let changed = users.get(&id).await.unwrap();
        // A user who is not imported is created anew for each call.
        expected.created_at = changed.created_at;
        assert_eq!(changed, expected);
        assert_eq!(
            listed(users.with_attribute("city", "New York")).await,
            ["u001"]
        );
        assert!(listed(users.with_attribute("zip", "1")).await.is_empty());
        let undeclared = users
            .update(&id, &UserUpdate::new().attribute("zip", ["1"]))
            .await;
        assert!(matches!(
            undeclared,
            Err(AdminError::UndeclaredAttribute(_))
        ));

        users.set_password(&id, "another").await.unwrap();
        realm.try_login("spa", "u001", "another").await.expect(200);
        assert_eq!(users.credentials(&id).await.unwrap()[0].kind, "password");
        assert_eq!(users.sessions(&id).await.unwrap().len(), 1);
        users.logout(&id).await.unwrap();
        assert!(users.sessions(&id).await.unwrap().is_empty());
        assert!(users.offline_sessions(&id).await.unwrap().is_empty());
        assert!(!users.lockout(&id).await.unwrap().is_locked);
        // Without an import, Keycloak has nowhere to keep the flag, and says so.
        assert_eq!(users.disable(&id).await.is_ok(), is_imported);
        assert_eq!(users.get(&id).await.unwrap().enabled, !is_imported);

        let made = users.create(&person("made@x.test")).await.unwrap();
        assert!(users.get(&made).await.unwrap().federation_link.is_some());
        users.delete(&made).await.unwrap();
        assert_eq!(users.find_by_username("made@x.test").await.unwrap(), None);
    }
}

async fn members_who_have_left_are_passed_over(keycloak: Keycloak) {
    let (directory, _realm, admin, mut names) = federated(&keycloak, 6, true, "WRITABLE").await;
    let (groups, roles, organizations) =
        (admin.groups(), admin.realm_roles(), admin.organizations());
    let group = groups.create("all").await.unwrap();
    let organization = organizations
        .create(&NewOrganization::new("all", "All"))
        .await
        .unwrap();
    for name in &names {
        let id = id_of(&admin, name).await;
        groups.add_member(&group, &id).await.unwrap();
        roles.grant(Holder::User(&id), ["viewer"]).await.unwrap();
        organizations.add_member(&organization, &id).await.unwrap();
    }
    directory.remove_users(&[names.remove(0)]);
    assert_eq!(listed(groups.members(&group)).await, names);
    directory.remove_users(&[names.remove(0)]);
    assert_eq!(listed(roles.members("viewer")).await, names);
    directory.remove_users(&[names.remove(0), names.remove(1)]);
    let members = organizations
        .members(&organization)
        .into_vec()
        .await
        .unwrap();
    assert_eq!(each(members, |member| member.user.username), names);
}

async fn a_read_only_directory_refuses_changes(keycloak: Keycloak) {
    let (_directory, _realm, admin, _) = federated(&keycloak, 1, true, "READ_ONLY").await;
    let (users, id) = (admin.users(), id_of(&admin, "u000").await);
    let before = users.get(&id).await.unwrap();
    for update in [
        UserUpdate::new().first_name("B"),
        UserUpdate::new().attribute("city", ["B"]),
    ] {
        let error = users.update(&id, &update).await.unwrap_err();
        assert!(
            error
                .to_string()
                .ends_with("error-user-attribute-read-only"),
            "{error}"
        );
    }
    assert!(matches!(
        users.set_password(&id, "new").await,
        Err(AdminError::BadRequest(_))
    ));
    assert_eq!(users.get(&id).await.unwrap(), before);
}
