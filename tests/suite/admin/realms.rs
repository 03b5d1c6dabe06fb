//! What a realm has beside users: roles, groups, clients and rights.

use futures_util::future::try_join_all;

use super::*;

on_every_keycloak!(
    feature_roles_keep_to_their_lists,
    clients_get_audience_mappers,
    realms_are_created_and_deleted,
    a_missing_right_is_named
);
on_real_keycloak!(
    roles_and_groups,
    a_role_outside_the_clients_scope_is_explained,
    the_same_change_twice_at_once_is_harmless,
    an_update_keeps_the_repeats_in_a_list,
    new_redirect_uris_leave_the_rest_of_a_client
);

async fn roles_and_groups(keycloak: Keycloak) {
    let (_realm, admin) = almighty(&keycloak).await;
    let (groups, carol) = (admin.groups(), id_of(&admin, "carol").await);
    let top = groups.create("r&d").await.unwrap();
    for number in 0..12 {
        groups
            .create_child(&top, &format!("team {number}"))
            .await
            .unwrap();
    }
    assert_eq!(groups.children(&top).into_vec().await.unwrap().len(), 12);
    assert_eq!(groups.list().into_vec().await.unwrap().len(), 2);
    let team = groups.find("/r&d/team 7").await.unwrap().unwrap();
    groups.add_member(&team.id, &carol).await.unwrap();
    assert_eq!(
        groups.members(&team.id).into_vec().await.unwrap()[0].id,
        carol
    );
    assert_eq!(
        admin.users().groups(&carol).into_vec().await.unwrap(),
        std::slice::from_ref(&team)
    );

    let user = Holder::User(&carol);
    for roles in [admin.realm_roles(), admin.client_roles("api")] {
        let odd = "a/b c;d%2F?";
        for name in [odd, "inherited", "kept"] {
            roles.create(name).await.unwrap();
        }
        assert!(matches!(
            roles.create(odd).await,
            Err(AdminError::Conflict(_))
        ));
        assert!(names(roles.list().into_vec().await.unwrap()).contains(&odd.into()));
        assert!(matches!(
            roles.grant(user, [odd, "missing"]).await,
            Err(AdminError::NotFound(_))
        ));
        assert!(roles.direct(user).await.unwrap().is_empty());

        roles.grant(user, [odd, "kept", "kept"]).await.unwrap();
        roles
            .grant(Holder::Group(&top), ["inherited"])
            .await
            .unwrap();
        roles.remove(user, [""; 0]).await.unwrap();
        assert_eq!(
            names(roles.effective(user).await.unwrap()),
            [odd, "inherited", "kept"]
        );
        roles.remove(user, [odd]).await.unwrap();
        assert_eq!(names(roles.direct(user).await.unwrap()), ["kept"]);
        roles.delete(odd).await.unwrap();
        assert_eq!(roles.find(odd).await.unwrap(), None);
    }

    groups.remove_member(&team.id, &carol).await.unwrap();
    assert!(
        groups
            .members(&team.id)
            .into_vec()
            .await
            .unwrap()
            .is_empty()
    );
    groups.delete(&top).await.unwrap();
    assert_eq!(groups.find("/r&d").await.unwrap(), None);
}

async fn feature_roles_keep_to_their_lists(keycloak: Keycloak) {
    let (_realm, admin) = with_rights(&keycloak, &["manage-users", "view-clients"], |realm| {
        realm["roles"]["client"]["api"] =
            json!([{"name": "editor"}, {"name": "a:read"}, {"name": "b:read"}]);
    })
    .await;
    let carol = id_of(&admin, "carol").await;
    let features = FeatureRoles::new(admin, "api")
        .defaults(["a:read"])
        .grantable(["b:read", "typo"]);
    features.grant_defaults(&carol).await.unwrap();
    assert!(matches!(
        features.grant(&carol, ["b:read", "editor"]).await,
        Err(AdminError::NotGrantable(_))
    ));
    assert!(matches!(
        features.grant(&carol, ["b:read", "typo"]).await,
        Err(AdminError::Misconfigured(_))
    ));
    assert!(matches!(
        features.remove(&carol, ["a:read"]).await,
        Err(AdminError::NotGrantable(_))
    ));
    assert_eq!(features.of(&carol).await.unwrap(), ["a:read"]);
    features.grant(&carol, ["b:read"]).await.unwrap();
    assert_eq!(features.of(&carol).await.unwrap(), ["a:read", "b:read"]);
    features.remove(&carol, ["b:read"]).await.unwrap();
    assert_eq!(features.of(&carol).await.unwrap(), ["a:read"]);
}

async fn clients_get_audience_mappers(keycloak: Keycloak) {
    let (realm, admin) = almighty(&keycloak).await;
    let clients = admin.clients();
    let web = NewClient::public("web")
        .browser_login(["https://a.example/*"])
        .password_login()
        .audience("one");
    clients.create(&web).await.unwrap();
    assert!(matches!(
        clients.create(&web).await,
        Err(AdminError::Conflict(_))
    ));
    clients.add_audience("web", "two").await.unwrap();
    clients.add_audience("web", "two").await.unwrap();
    clients
        .set_redirect_uris("web", ["https://b.example/*"])
        .await
        .unwrap();
    let stored = clients.find("web").await.unwrap().unwrap();
    assert_eq!(
        (stored.audiences().count(), stored.backchannel_logout_url()),
        (2, None)
    );
    assert!(stored.public_client && stored.redirect_uris == ["https://b.example/*"]);
    let audience = claims_of(&realm.login("web", "carol").await.access_token)["aud"].to_string();
    assert!(
        audience.contains("one") && audience.contains("two"),
        "{audience}"
    );

    let job = NewClient::confidential("job", "hunter2");
    clients.create(&job).await.unwrap();
    realm
        .post(
            "token",
            "job",
            &[
                ("grant_type", "client_credentials"),
                ("client_secret", "hunter2"),
            ],
        )
        .await
        .expect(200);
    let all = clients.list().into_vec().await.unwrap();
    assert!(
        all.iter().any(|client| client.client_id == "job")
            && !format!("{all:?}{job:?}").contains("hunter2")
    );
    clients.delete("job").await.unwrap();
    for missing in ["job", "we", ""] {
        assert!(clients.find(missing).await.unwrap().is_none());
    }

    admin
        .raw(Method::PUT, &[])
        .json(&json!({"accessTokenLifespan": 77}))
        .send()
        .await
        .unwrap();
    let settings: Value = admin
        .raw(Method::GET, &[])
        .query("unused", "a&b")
        .fetch()
        .await
        .unwrap();
    assert_eq!(settings["accessTokenLifespan"], 77);
}

/// Keycloak refuses one of two such grants or memberships in about one round of four, and stores
/// the attribute twice in one of two.
async fn the_same_change_twice_at_once_is_harmless(keycloak: Keycloak) {
    let (_realm, admin) = almighty(&keycloak).await;
    let (users, groups, roles) = (admin.users(), admin.groups(), admin.client_roles("api"));
    let group = groups.create("twins").await.unwrap();
    let declared = ["city", "zip"].map(|name| (name, EditableBy::Admins));
    admin.profile().declare(declared).await.unwrap();
    let set = |name| UserUpdate::new().attribute(name, ["x"]);
    let (city, zip) = (set("city"), set("zip"));
    for round in 0..20 {
        let id = users
            .create(&person(&format!("{round}@x.test")))
            .await
            .unwrap();
        try_join_all([(); 2].map(|()| roles.grant(Holder::User(&id), ["editor"])))
            .await
            .unwrap();
        try_join_all([(); 2].map(|()| groups.add_member(&group, &id)))
            .await
            .unwrap();
        try_join_all([(); 2].map(|()| users.update(&id, &city)))
            .await
            .unwrap();
        users.update(&id, &zip).await.unwrap();

        let user = users.get(&id).await.unwrap();
        assert_eq!(
            ["city", "zip"].map(|name| user.attribute(name)),
            [Some("x"); 2]
        );
        assert_eq!(
            names(roles.direct(Holder::User(&id)).await.unwrap()),
            ["editor"]
        );
    }
    assert_eq!(groups.members(&group).into_vec().await.unwrap().len(), 20);
}

async fn an_update_keeps_the_repeats_in_a_list(keycloak: Keycloak) {
    let (realm, admin) = almighty(&keycloak).await;
    let mut profile = realm.admin("GET", "/users/profile", None).await.json();
    let list = json!({"name": "list", "multivalued": true, "permissions": {"view": ["admin"], "edit": ["admin"]}});
    profile["attributes"].as_array_mut().unwrap().push(list);
    realm
        .admin("PUT", "/users/profile", Some(profile))
        .await
        .expect(200);
    admin
        .profile()
        .declare([("city", EditableBy::Admins)])
        .await
        .unwrap();

    let users = admin.users();
    let id = users
        .create(&person("a@x.test").attribute("list", ["1", "1"]))
        .await
        .unwrap();
    users
        .update(&id, &UserUpdate::new().attribute("city", ["Oslo"]))
        .await
        .unwrap();
    assert_eq!(users.get(&id).await.unwrap().attributes["list"], ["1", "1"]);
}

async fn realms_are_created_and_deleted(keycloak: Keycloak) {
    let config = keycloak.provisioner_config().await;
    let (admin, name) = (AdminClient::new(&config).unwrap(), unique("made"));
    let realms = admin.realms();
    realms.create(&name).await.unwrap();
    assert!(matches!(
        realms.create(&name).await,
        Err(AdminError::Conflict(_))
    ));
    admin
        .in_realm(&name)
        .users()
        .create(&person("ada@x.test"))
        .await
        .unwrap();
    realms.disable(&name).await.unwrap();
    assert!(!realms.find(&name).await.unwrap().unwrap().enabled);
    realms.enable(&name).await.unwrap();
    assert!(realms.find(&name).await.unwrap().unwrap().enabled);
    realms.delete(&name).await.unwrap();
    assert_eq!(realms.find(&name).await.unwrap(), None);
}

async fn a_missing_right_is_named(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["query-users", "query-clients"], |_| {}).await;
    for (error, role) in [
        (
            admin.users().find_by_username("alice").await.err(),
            "view-users",
        ),
        (admin.users().list().try_next().await.err(), "view-users"),
        (
            admin.users().create(&person("a@x.test")).await.err(),
            "manage-users",
        ),
        (
            admin.client_roles("api").find("editor").await.err(),
            "view-clients",
        ),
        (
            admin.realm_roles().create("new").await.err(),
            "manage-realm",
        ),
        (admin.realms().find(&realm.name).await.err(), "view-realm"),
        (
            admin
                .profile()
                .declare([("city", EditableBy::Admins)])
                .await
                .err(),
            "manage-realm",
        ),
        (admin.events().settings().await.err(), "view-events"),
    ] {
        assert_eq!(
            error.unwrap().to_string(),
            format!("the service account needs the `realm-management` role `{role}`")
        );
    }
    let wrong_secret = AdminClient::new(&realm.config("api").client_secret("wrong")).unwrap();
    assert!(matches!(
        wrong_secret.users().get("x").await,
        Err(AdminError::Misconfigured(_))
    ));
}

async fn a_role_outside_the_clients_scope_is_explained(keycloak: Keycloak) {
    let narrow =
        |realm: &mut serde_json::Value| realm["clients"][0]["fullScopeAllowed"] = json!(false);
    let (_realm, admin) = with_rights(&keycloak, &["view-users"], narrow).await;
    let error = admin.users().find_by_username("alice").await.unwrap_err();
    let refusal = tower_keycloak::Refusal::from(error);
    let detail = refusal.detail().unwrap();
    assert!(
        detail.contains("`view-users`") && detail.contains("Full scope allowed"),
        "{detail}"
    );
}

async fn new_redirect_uris_leave_the_rest_of_a_client(keycloak: Keycloak) {
    let (realm, admin) = almighty(&keycloak).await;
    realm
        .change_client("stranger", |client| {
            client["authorizationServicesEnabled"] = json!(true)
        })
        .await;
    let shown = async || {
        realm
            .admin("GET", "/clients?clientId=stranger", None)
            .await
            .json()
    };
    let mut expected = shown().await;
    expected[0]["redirectUris"] = json!(["https://a.example/*"]);
    admin
        .clients()
        .set_redirect_uris("stranger", ["https://a.example/*"])
        .await
        .unwrap();
    assert_eq!(shown().await, expected);
}
