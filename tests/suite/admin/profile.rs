//! The rules of a user profile that is not stock.

use super::*;

on_every_keycloak!(
    only_a_user_who_could_not_log_in_is_refused,
    locale_is_stored_where_the_realm_has_languages
);
on_real_keycloak!(
    names_are_not_needed_where_no_login_asks_for_them,
    a_user_name_that_would_be_ignored_is_refused
);

pub(super) async fn change_profile(realm: &Realm, change: impl FnOnce(&mut Value)) {
    let mut profile = realm.admin("GET", "/users/profile", None).await.json();
    change(&mut profile);
    realm
        .admin("PUT", "/users/profile", Some(profile))
        .await
        .expect(200);
}

async fn only_a_user_who_could_not_log_in_is_refused(keycloak: Keycloak) {
    let (realm, _) = with_rights(&keycloak, &["manage-users"], |_| {}).await;
    let both = json!({"view": ["admin", "user"], "edit": ["admin", "user"]});
    let cases = [
        (json!({"required": {}, "permissions": both}), false),
        (
            json!({"required": {"roles": ["user"]}, "permissions": both}),
            false,
        ),
        (
            json!({"required": {"roles": ["user"]}, "permissions": both, "defaultValue": "Oslo"}),
            true,
        ),
        (
            json!({"required": {"roles": ["user"]}, "permissions": {"view": ["user"], "edit": ["admin"]}}),
            true,
        ),
        (json!({"required": {}}), true),
        (
            json!({"required": {"roles": ["user"], "scopes": ["phone"]}, "permissions": both}),
            true,
        ),
        (
            json!({"required": {"roles": ["user"]}, "selector": {"scopes": ["phone"]}, "permissions": both}),
            true,
        ),
    ];
    for (number, (mut attribute, is_fine)) in cases.into_iter().enumerate() {
        attribute["name"] = json!("city");
        change_profile(&realm, |profile| {
            let attributes = profile["attributes"].as_array_mut().unwrap();
            attributes.truncate(4);
            attributes.push(attribute.clone());
        })
        .await;
        let admin = AdminClient::new(&realm.config("api")).unwrap();
        let name = format!("{number}@x.test");
        match admin
            .users()
            .create(&person(&name).password("secret"))
            .await
        {
            Ok(_) if is_fine => drop(realm.try_login("spa", &name, "secret").await.expect(200)),
            Err(AdminError::InvalidFields(fields)) if !is_fine => {
                assert_eq!(fields[0].field, "city");
                realm
                    .try_login("spa", "alice", "alice-password")
                    .await
                    .expect(400);
            }
            other => panic!("{attribute}: {other:?}"),
        }
    }
}

async fn locale_is_stored_where_the_realm_has_languages(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["manage-users"], |_| {}).await;
    let (users, user) = (
        admin.users(),
        person("a@x.test").attribute("locale", ["de"]),
    );
    assert!(matches!(
        users.create(&user).await,
        Err(AdminError::UndeclaredAttribute(_))
    ));

    let languages =
        json!({"internationalizationEnabled": true, "supportedLocales": ["en", "de", "fr"]});
    realm.admin("PUT", "", Some(languages)).await.expect(204);
    let id = users.create(&user).await.unwrap();
    assert_eq!(
        users.get(&id).await.unwrap().attribute("locale"),
        Some("de")
    );
    let update = UserUpdate::new()
        .attribute("locale", ["fr"])
        .attribute("firstName", ["Augusta"]);
    users.update(&id, &update).await.unwrap();
    let stored = users.get(&id).await.unwrap();
    assert_eq!(
        (stored.attribute("locale"), stored.first_name.as_deref()),
        (Some("fr"), Some("Augusta"))
    );
}

async fn names_are_not_needed_where_no_login_asks_for_them(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["manage-users", "query-users"], |_| {}).await;
    let path = "/authentication/required-actions/VERIFY_PROFILE";
    let mut action = realm.admin("GET", path, None).await.json();
    action["enabled"] = json!(false);
    realm.admin("PUT", path, Some(action)).await.expect(204);
    admin
        .users()
        .create(&NewUser::new("nameless").password("secret"))
        .await
        .unwrap();
    realm
        .try_login("spa", "nameless", "secret")
        .await
        .expect(200);

    // A name that the profile no longer has outlives an update.
    change_profile(&realm, |profile| {
        profile["attributes"]
            .as_array_mut()
            .unwrap()
            .retain(|field| field["name"] != "firstName");
        profile["unmanagedAttributePolicy"] = json!("ENABLED");
    })
    .await;
    let id = id_of(&admin, "alice").await;
    admin
        .users()
        .update(&id, &UserUpdate::new().attribute("city", ["Oslo"]))
        .await
        .unwrap();
    let unmanaged = realm
        .admin("GET", &format!("/users/{id}/unmanagedAttributes"), None)
        .await;
    assert_eq!(
        unmanaged.json(),
        json!({"firstName": ["Alice"], "city": ["Oslo"]})
    );
}

async fn a_user_name_that_would_be_ignored_is_refused(keycloak: Keycloak) {
    let (_realm, admin) = with_rights(&keycloak, &["manage-users"], |realm| {
        realm["registrationEmailAsUsername"] = json!(true);
        realm["editUsernameAllowed"] = json!(true);
    })
    .await;
    let (users, rename) = (admin.users(), |name| UserUpdate::new().username(name));
    let id = users.create(&person("a@x.test")).await.unwrap();
    assert!(matches!(
        users.update(&id, &rename("ada")).await,
        Err(AdminError::InvalidFields(_))
    ));
    users
        .update(&id, &rename("B@x.test").email("b@x.test"))
        .await
        .unwrap();
    assert_eq!(users.get(&id).await.unwrap().username, "b@x.test");
}
