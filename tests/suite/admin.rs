//! Every call of the admin client, against Keycloak.

use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tower_keycloak::Config;
use tower_keycloak::admin::{
    ActionEmail, AdminClient, AdminError, EditableBy, FeatureRoles, Holder, Method, NewClient,
    NewUser, RoleDefinition, UserUpdate,
};
use tower_keycloak_tests::{
    Keycloak, Realm, SmtpSink, claims_of, give_rights, on_every_keycloak, on_real_keycloak, unique,
};

on_every_keycloak!(
    users_are_created_found_and_paged,
    bad_users_get_typed_errors,
    an_update_erases_nothing,
    passwords_sessions_and_events,
    feature_roles_keep_to_their_lists,
    clients_get_audience_mappers,
    realms_are_created_and_deleted,
    a_missing_right_is_named,
);
on_real_keycloak!(
    roles_and_groups,
    action_emails_arrive,
    new_redirect_uris_leave_the_rest_of_a_client
);

async fn with_rights(
    keycloak: &Keycloak,
    rights: &[&str],
    change: impl FnOnce(&mut Value),
) -> (Realm, AdminClient) {
    let realm = keycloak.realm_with(|realm| {
        give_rights(realm, "api", rights);
        change(realm);
    });
    let realm = realm.await;
    let admin = AdminClient::new(&realm.config("api")).unwrap();
    (realm, admin)
}

async fn almighty(keycloak: &Keycloak) -> (Realm, AdminClient) {
    with_rights(keycloak, &["realm-admin"], |_| {}).await
}

fn person(email: &str) -> NewUser {
    NewUser::new(email)
        .email(email)
        .first_name("Ada")
        .last_name("King")
}

async fn id_of(admin: &AdminClient, username: &str) -> String {
    admin
        .users()
        .find_by_username(username)
        .await
        .unwrap()
        .unwrap()
        .id
}

fn names(roles: Vec<RoleDefinition>) -> Vec<String> {
    let mut names: Vec<_> = roles.into_iter().map(|role| role.name).collect();
    names.sort();
    names
}

async fn users_are_created_found_and_paged(keycloak: Keycloak) {
    let (_realm, admin) = with_rights(&keycloak, &["manage-users"], |_| {}).await;
    let users = admin.users();
    let longer = users.create(&person("ba+b@x.test")).await.unwrap();
    assert_eq!(users.find_by_email("a+b@x.test").await.unwrap(), None);
    let shorter = users.create(&person("A+b@x.test")).await.unwrap();
    let found = users.find_by_email(" a+B@x.test").await.unwrap().unwrap();
    assert_eq!(
        (&found.id, found.enabled, found.email_verified),
        (&shorter, true, false)
    );
    assert_eq!(id_of(&admin, "ba+b@x.test").await, longer);
    for nobody in ["", " ", "x.test", "*", "a+b@x.test&exact=false"] {
        assert_eq!(users.find_by_email(nobody).await.unwrap(), None, "{nobody}");
    }

    let create = async |number| {
        users
            .create(&person(&format!("page{number:03}@x.test")))
            .await
    };
    stream::iter(0..250)
        .map(create)
        .buffer_unordered(4)
        .try_collect::<Vec<_>>()
        .await
        .unwrap();
    let paged: Vec<_> = users
        .search("page")
        .map_ok(|user| user.username)
        .try_collect()
        .await
        .unwrap();
    assert_eq!(
        paged,
        (0..250)
            .map(|number| format!("page{number:03}@x.test"))
            .collect::<Vec<_>>()
    );
    assert_eq!(users.list().into_vec().await.unwrap().len(), 255);

    users.delete(&shorter).await.unwrap();
    let sneaky = [
        format!("{longer};x"),
        format!("x/../{longer}"),
        format!("{longer}?x"),
        format!("{longer}#"),
    ];
    for id in [&*shorter, "", "..", "profile", "count"]
        .into_iter()
        .chain(sneaky.iter().map(String::as_str))
    {
        assert!(
            matches!(
                users.get(id).await,
                Err(AdminError::NotFound(_) | AdminError::BadRequest(_))
            ),
            "{id}"
        );
        assert!(users.delete(id).await.is_err(), "{id}");
    }
    users.get(&longer).await.unwrap();
}

async fn bad_users_get_typed_errors(keycloak: Keycloak) {
    let (_realm, admin) = with_rights(&keycloak, &["manage-users"], |realm| {
        realm["passwordPolicy"] = json!("length(8)");
    })
    .await;
    let error = async |user: NewUser| admin.users().create(&user).await.unwrap_err();
    let fields = |error| match error {
        AdminError::InvalidFields(fields) => fields
            .into_iter()
            .map(|error| error.field)
            .collect::<Vec<_>>(),
        other => panic!("{other:?}"),
    };
    assert!(matches!(
        error(person("ALICE@example.test")).await,
        AdminError::Conflict(_)
    ));
    assert!(
        matches!(error(person("a@x.test").password("short")).await, AdminError::PasswordPolicy(words) if words.contains('8'))
    );
    assert_eq!(fields(error(person("o'b@x.test")).await), ["username"]);
    assert_eq!(
        fields(error(person("a@x.test").first_name("<").last_name("(")).await).len(),
        2
    );
    assert_eq!(
        fields(error(NewUser::new("nameless").email("n@x.test")).await),
        ["firstName", "lastName"]
    );
    let undeclared = error(person("a@x.test").attribute("city", ["Oslo"])).await;
    assert!(
        undeclared
            .to_string()
            .contains("Realm settings > User profile"),
        "{undeclared}"
    );
    assert_eq!(admin.users().list().into_vec().await.unwrap().len(), 3);

    let id = admin
        .users()
        .create(&NewUser::new("nameless").enabled(false).allow_incomplete())
        .await
        .unwrap();
    assert!(!admin.users().get(&id).await.unwrap().enabled);
    assert!(matches!(
        admin.users().set_password(&id, "short").await,
        Err(AdminError::PasswordPolicy(_))
    ));
    let email = admin
        .users()
        .send_action_email(&id_of(&admin, "alice").await, &ActionEmail::verify_email())
        .await;
    assert!(
        matches!(email, Err(AdminError::Misconfigured(words)) if words.contains("Realm settings > Email"))
    );
}

async fn an_update_erases_nothing(keycloak: Keycloak) {
    let (_realm, admin) = almighty(&keycloak).await;
    let users = admin.users();
    let user = person("ada@x.test")
        .email_verified(true)
        .attribute("city", ["Oslo"])
        .attribute("role", ["clerk"]);
    assert!(matches!(
        users.create(&user).await,
        Err(AdminError::UndeclaredAttribute(_))
    ));
    admin
        .profile()
        .declare([
            ("city", EditableBy::UsersAndAdmins),
            ("role", EditableBy::UsersAndAdmins),
        ])
        .await
        .unwrap();
    admin
        .profile()
        .declare([("role", EditableBy::Admins)])
        .await
        .unwrap();
    let declared = admin.profile().attributes().await.unwrap();
    let last = declared.last().unwrap();
    assert_eq!(
        (declared.len(), last.name(), last.editable_by()),
        (6, "role", Some(EditableBy::Admins))
    );

    let id = users.create(&user).await.unwrap();
    let mut expected = users.get(&id).await.unwrap();
    let after = async |update: UserUpdate| {
        users.update(&id, &update).await.unwrap();
        users.get(&id).await.unwrap()
    };
    expected
        .attributes
        .insert("city".into(), vec!["Bergen".into()]);
    assert_eq!(
        after(UserUpdate::new().attribute("city", ["Bergen"])).await,
        expected
    );
    expected.first_name = Some("Augusta".into());
    assert_eq!(
        after(UserUpdate::new().first_name("Augusta").email("ADA@x.test")).await,
        expected
    );
    expected.attributes.remove("city");
    assert_eq!(
        after(UserUpdate::new().attribute("city", [""; 0])).await,
        expected
    );
    (expected.email, expected.email_verified) = (Some("new@x.test".into()), false);
    assert_eq!(after(UserUpdate::new().email("new@x.test")).await, expected);
    assert_eq!(expected.attribute("role"), Some("clerk"));

    users.disable(&id).await.unwrap();
    assert!(!users.get(&id).await.unwrap().enabled);
    users.enable(&id).await.unwrap();
    assert_eq!(users.get(&id).await.unwrap(), expected);
    let undeclared = users
        .update(&id, &UserUpdate::new().attribute("zip", ["1"]))
        .await;
    assert!(matches!(undeclared, Err(AdminError::UndeclaredAttribute(name)) if name == "zip"));
}

async fn passwords_sessions_and_events(keycloak: Keycloak) {
    let since = SystemTime::now() - Duration::from_secs(1);
    let (realm, admin) = with_rights(&keycloak, &["manage-users", "view-events"], |realm| {
        realm["eventsEnabled"] = json!(true);
        realm["adminEventsEnabled"] = json!(true);
    })
    .await;
    let users = admin.users();
    let id = users.create(&person("ada@x.test")).await.unwrap();
    assert!(users.credentials(&id).await.unwrap().is_empty());
    users
        .set_temporary_password(&id, "ada@x.test-password")
        .await
        .unwrap();
    realm
        .try_login("spa", "ada@x.test", "ada@x.test-password")
        .await
        .expect(400);
    users
        .set_password(&id, "ada@x.test-password")
        .await
        .unwrap();
    assert_eq!(users.credentials(&id).await.unwrap()[0].kind, "password");
    users
        .create(&person("temp@x.test").temporary_password("secret"))
        .await
        .unwrap();
    realm
        .try_login("spa", "temp@x.test", "secret")
        .await
        .expect(400);

    realm
        .logout("spa", &realm.login("spa", "ada@x.test").await)
        .await;
    let (_, _) = (
        realm.login("spa", "ada@x.test").await,
        realm.login("spa", "ada@x.test").await,
    );
    let sessions = users.sessions(&id).await.unwrap();
    assert!(
        sessions.len() == 2
            && sessions[0].started_at >= since
            && sessions[0].clients.values().eq(["spa"])
    );
    users.end_session(&sessions[0].id).await.unwrap();
    assert_eq!(users.sessions(&id).await.unwrap().len(), 1);
    users.logout(&id).await.unwrap();
    assert!(users.sessions(&id).await.unwrap().is_empty());

    let events = admin.events();
    assert!(events.settings().await.unwrap().admin_events_enabled);
    let logouts = events
        .of_users(since, &["LOGOUT"])
        .into_vec()
        .await
        .unwrap();
    assert_eq!((logouts.len(), logouts[0].user_id.as_ref()), (1, Some(&id)));
    let deletions = events
        .of_admins(since, &["DELETE"])
        .into_vec()
        .await
        .unwrap();
    assert_eq!(
        (deletions.len(), &deletions[0].resource_path),
        (1, &format!("sessions/{}", sessions[0].id))
    );
    assert!(
        events
            .of_admins(since + Duration::from_secs(3600), &[])
            .into_vec()
            .await
            .unwrap()
            .is_empty()
    );
}

async fn action_emails_arrive(keycloak: Keycloak) {
    let sink = SmtpSink::start().await;
    let (_realm, admin) = with_rights(&keycloak, &["manage-users"], |realm| {
        realm["smtpServer"] = sink.settings();
        realm["clients"][1]["redirectUris"] = json!(["https://app.example/*"]);
    })
    .await;
    let email = ActionEmail::update_password()
        .lifespan(Duration::from_secs(420))
        .redirect("spa", "https://app.example/a?b&c");
    admin
        .users()
        .send_action_email(&id_of(&admin, "alice").await, &email)
        .await
        .unwrap();
    let messages = sink.messages_to("alice@example.test");
    assert!(
        messages.len() == 1
            && messages[0].contains("Update Password")
            && messages[0].contains("7 minutes"),
        "{messages:?}"
    );
}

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

async fn realms_are_created_and_deleted(keycloak: Keycloak) {
    let (id, secret) = keycloak.provisioner().await;
    let config = Config::new(format!("{}/realms/master", keycloak.url))
        .client_id(id)
        .client_secret(secret);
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
