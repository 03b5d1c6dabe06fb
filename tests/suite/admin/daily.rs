//! What a service asks about its users, beyond their profiles.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tower_keycloak::admin::{FederatedIdentity, IfExists};
use tower_keycloak_tests::eventually;

use super::*;

on_every_keycloak!(
    users_are_found_by_attribute_and_by_age,
    a_raw_list_is_read_to_its_end,
    a_realm_is_imported
);
on_real_keycloak!(
    identities_credentials_and_offline_sessions,
    lock_outs_are_shown_and_ended,
    a_file_is_imported_into_a_realm
);

#[track_caller]
fn assert_survives_json<T: Serialize + DeserializeOwned + std::fmt::Debug>(model: &T) {
    let back: T = serde_json::from_value(json!(model)).unwrap();
    assert_eq!(format!("{back:?}"), format!("{model:?}"));
}

async fn users_are_found_by_attribute_and_by_age(keycloak: Keycloak) {
    let (_realm, admin) = almighty(&keycloak).await;
    admin
        .profile()
        .declare([("code", EditableBy::Admins)])
        .await
        .unwrap();
    let users = admin.users();
    let values = [
        "ab",
        "AB",
        "abc",
        "ab c",
        "a:b enabled:true",
        r#"say "ab""#,
        r"corp\ab",
        r"\\ab\",
        "%",
    ];
    let later = SystemTime::now() + Duration::from_secs(3600);
    for (number, value) in values.into_iter().enumerate() {
        let user = person(&format!("{number}@x.test")).attribute("code", [value]);
        users
            .create(&user.created_at(later + Duration::from_secs(number as u64)))
            .await
            .unwrap();
    }
    for value in values {
        let found = users
            .with_attribute("code", value)
            .into_vec()
            .await
            .unwrap();
        assert!(
            found.len() == 1 && found[0].attribute("code") == Some(value),
            "{value}: {found:?}"
        );
        assert_survives_json(&found[0]);
    }
    for (name, value) in [("code", ""), ("code", "a"), ("other", "ab")] {
        assert_eq!(
            users.with_attribute(name, value).try_next().await.unwrap(),
            None
        );
    }
    for name in ["enabled", "a:b", ""] {
        let refused = users.with_attribute(name, "true").try_next().await;
        assert!(matches!(refused, Err(AdminError::BadRequest(_))), "{name}");
    }
    let newest = users
        .created_since(later + Duration::from_secs(7))
        .into_vec()
        .await
        .unwrap();
    assert_eq!(each(newest, |user| user.username), ["7@x.test", "8@x.test"]);
    let everyone = users
        .created_since(SystemTime::UNIX_EPOCH)
        .into_vec()
        .await
        .unwrap();
    assert!(
        everyone
            .iter()
            .all(|user| !user.username.starts_with("service-account"))
    );
    assert_eq!(users.count().await.unwrap(), 12);
}

async fn a_raw_list_is_read_to_its_end(keycloak: Keycloak) {
    let (_realm, admin) = with_rights(&keycloak, &["view-clients"], |realm| {
        let roles = (0..200).map(|number| json!({"name": format!("role-{number}")}));
        realm["roles"]["client"]["api"]
            .as_array_mut()
            .unwrap()
            .extend(roles.skip(1));
    })
    .await;
    let api = admin.clients().find("api").await.unwrap().unwrap();
    assert_survives_json(&api);
    let roles = admin
        .raw(Method::GET, &["clients", &api.id, "roles"])
        .list::<RoleDefinition>();
    let roles = roles.into_vec().await.unwrap();
    assert_eq!(
        (roles.len(), &roles),
        (
            200,
            &admin.client_roles("api").list().into_vec().await.unwrap()
        )
    );
    // This one ignores `first` and `max`.
    let scopes = admin
        .raw(Method::GET, &["client-scopes"])
        .list::<Value>()
        .into_vec()
        .await
        .unwrap();
    assert_eq!(
        scopes.len(),
        admin.client_scopes().list().await.unwrap().len()
    );
}

async fn a_realm_is_imported(keycloak: Keycloak) {
    let (admin, name) = (
        AdminClient::new(&keycloak.provisioner_config().await).unwrap(),
        unique("imported"),
    );
    let file = format!(
        "\u{feff}{}",
        json!({"realm": name, "enabled": true, "users": [{"username": "ada"}]})
    );
    assert_eq!(admin.realms().import(&file).await.unwrap(), name);
    let (again, found) = (
        admin.realms().import(&file).await,
        admin.in_realm(&name).users().count().await,
    );
    admin.realms().delete(&name).await.unwrap();
    assert!(matches!(again, Err(AdminError::Conflict(_))));
    assert_eq!(found.unwrap(), 1);
    for broken in ["\"hunter2\"", "{\"secret\": hunter2}", "{}"] {
        let error = admin.realms().import(broken).await.unwrap_err();
        assert!(matches!(&error, AdminError::BadRequest(words) if !words.contains("hunter2")));
    }
}

async fn a_file_is_imported_into_a_realm(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["manage-realm", "view-users"], |_| {}).await;
    let (realms, alice) = (admin.realms(), id_of(&admin, "alice").await);
    let file = json!({"realm": "elsewhere", "users": [{"username": "alice"}, {"username": "ada"}]})
        .to_string();
    let import = async |if_exists| realms.import_into(&realm.name, &file, if_exists).await;
    assert!(matches!(
        import(IfExists::Fail).await,
        Err(AdminError::Conflict(_))
    ));
    let report = import(IfExists::Skip).await.unwrap();
    assert_eq!(
        (report.added, report.skipped, &id_of(&admin, "alice").await),
        (1, 1, &alice)
    );
    assert_eq!(import(IfExists::Replace).await.unwrap().replaced, 2);
    assert_ne!(id_of(&admin, "alice").await, alice);
}

async fn identities_credentials_and_offline_sessions(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["manage-users"], |realm| {
        realm["identityProviders"] =
            json!([{"alias": "partner", "providerId": "github", "config": {"clientId": "x"}}]);
        realm["users"][0]["realmRoles"] = json!(["offline_access"]);
    })
    .await;
    let (users, id) = (admin.users(), id_of(&admin, "alice").await);

    let identity = FederatedIdentity::new("partner", "42", "al");
    users.link_identity(&id, &identity).await.unwrap();
    assert!(matches!(
        users.link_identity(&id, &identity).await,
        Err(AdminError::Conflict(_))
    ));
    let mistyped = users
        .link_identity(&id, &FederatedIdentity::new("typo", "42", "al"))
        .await;
    assert!(matches!(mistyped, Err(AdminError::NotFound(_))));
    assert!(users.unlink_identity(&id, "typo").await.is_err());
    assert_eq!(users.federated_identities(&id).await.unwrap(), [identity]);
    assert_eq!(
        users
            .find_by_identity("partner", "42")
            .await
            .unwrap()
            .unwrap()
            .id,
        id
    );
    assert_eq!(users.find_by_identity("partner", "").await.unwrap(), None);
    users.unlink_identity(&id, "partner").await.unwrap();
    assert_eq!(users.find_by_identity("partner", "42").await.unwrap(), None);

    let offline = async |client| {
        log_in_for(&realm, client, "alice", "offline_access")
            .await
            .expect(200)
    };
    let (of_spa, of_api) = (offline("spa").await, offline("api").await);
    let consents = users.consents(&id).await.unwrap();
    assert!(consents.len() == 2 && consents.iter().all(|consent| consent.has_offline_token()));
    let sessions = users.offline_sessions(&id).await.unwrap();
    assert_eq!(sessions.len(), 2);
    assert_survives_json(&(consents, sessions));
    users
        .end_offline_session(&of_spa.string("session_state"))
        .await
        .unwrap();
    realm
        .refresh("spa", &of_spa.string("refresh_token"))
        .await
        .expect(400);
    realm
        .refresh("api", &of_api.string("refresh_token"))
        .await
        .expect(200);
    users.revoke_consent(&id, "api").await.unwrap();
    realm
        .refresh("api", &of_api.string("refresh_token"))
        .await
        .expect(400);
    assert!(users.offline_sessions(&id).await.unwrap().is_empty());

    let password = users.credentials(&id).await.unwrap().remove(0);
    assert_survives_json(&password);
    users.delete_credential(&id, &password.id).await.unwrap();
    assert_ne!(
        realm
            .try_login("spa", "alice", "alice-password")
            .await
            .status,
        200
    );
}

async fn lock_outs_are_shown_and_ended(keycloak: Keycloak) {
    for is_permanent in [false, true] {
        let (realm, admin) = with_rights(&keycloak, &["manage-users"], |realm| {
            realm["bruteForceProtected"] = json!(true);
            realm["permanentLockout"] = json!(is_permanent);
            realm["failureFactor"] = json!(1);
            realm["waitIncrementSeconds"] = json!(900);
            realm["users"][1]["enabled"] = json!(false);
        })
        .await;
        let (users, id) = (admin.users(), id_of(&admin, "alice").await);
        let lockout = async || users.lockout(&id).await.unwrap();
        assert_eq!(lockout().await.last_failure, None);
        realm.try_login("spa", "alice", "wrong").await;
        eventually("alice is locked out", async || lockout().await.is_locked).await;
        let locked = lockout().await;
        assert_eq!(
            (locked.failures, locked.locked_until.is_none()),
            (1, is_permanent)
        );
        assert_survives_json(&locked);

        users.unlock(&id).await.unwrap();
        assert!(!lockout().await.is_locked);
        realm.login("spa", "alice").await;
        let bob = id_of(&admin, "bob").await;
        users.unlock(&bob).await.unwrap();
        assert!(!users.get(&bob).await.unwrap().enabled);
        assert!(matches!(
            users.lockout("nobody").await,
            Err(AdminError::NotFound(_))
        ));
    }
}
