use super::*;

on_every_keycloak!(
    users_are_created_found_and_paged,
    bad_users_get_typed_errors,
    an_update_erases_nothing,
    passwords_sessions_and_events
);
on_real_keycloak!(action_emails_arrive);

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
