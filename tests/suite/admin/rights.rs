//! Missing roles, and rights that no role gives.

use tower_keycloak::Config;
use tower_keycloak_tests::{PATIENCE, Version};

use super::*;

on_every_keycloak!(
    a_raw_call_names_its_role,
    realm_roles_are_mapped_with_manage_users_alone
);
on_real_keycloak!(
    a_lightweight_token_does_not_hide_a_missing_role,
    the_role_that_is_missing_of_two_is_named,
    fine_grained_permissions_work
);

#[track_caller]
fn missing<T: std::fmt::Debug>(outcome: Result<T, AdminError>) -> &'static str {
    match outcome {
        Err(AdminError::Forbidden {
            role: Some(role),
            second_role: None,
            ..
        }) => role,
        other => panic!("{other:?}"),
    }
}

/// Holding the role that is named lets the call through.
async fn a_raw_call_names_its_role(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["query-groups"], |realm| {
        give_rights(realm, "stranger", &["realm-admin"])
    })
    .await;
    let strong = AdminClient::new(&realm.config("stranger")).unwrap();
    let account = id_of(&strong, "service-account-api").await;
    let mut calls = vec![
        (Method::POST, &["groups"][..], "manage-users"),
        (Method::GET, &["client-scopes"], "view-clients"),
        (Method::GET, &["admin-events"], "view-events"),
        (Method::POST, &["roles"], "manage-realm"),
    ];
    if keycloak.mock.is_none() {
        calls.extend([
            (
                Method::GET,
                &["identity-provider", "instances"][..],
                "view-identity-providers",
            ),
            (Method::DELETE, &["events"], "manage-events"),
            (Method::GET, &["keys"], "view-realm"),
        ]);
    }
    let roles = strong.client_roles("realm-management");
    for (method, path, role) in calls {
        let call = |admin: &AdminClient| match method == Method::POST {
            true => admin.raw(Method::POST, path).json(&json!({"name": "new"})),
            false => admin.raw(method.clone(), path),
        };
        assert_eq!(missing(call(&admin).send().await), role);
        roles.grant(Holder::User(&account), [role]).await.unwrap();
        call(&AdminClient::new(&realm.config("api")).unwrap())
            .send()
            .await
            .unwrap();
        roles.remove(Holder::User(&account), [role]).await.unwrap();
    }
}

async fn realm_roles_are_mapped_with_manage_users_alone(keycloak: Keycloak) {
    let (_realm, admin) = with_rights(&keycloak, &["manage-users"], |_| {}).await;
    let (roles, bob) = (admin.realm_roles(), id_of(&admin, "bob").await);
    roles
        .grant(Holder::User(&bob), ["member", "viewer"])
        .await
        .unwrap();
    roles
        .remove(Holder::User(&bob), ["viewer", "admin"])
        .await
        .unwrap();
    assert_eq!(
        names(roles.direct(Holder::User(&bob)).await.unwrap()),
        ["member"]
    );
}

async fn a_lightweight_token_does_not_hide_a_missing_role(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        realm["users"][0]["clientRoles"] =
            json!({"realm-management": ["view-users", "view-clients"]});
        realm["users"][1]["clientRoles"] =
            json!({"realm-management": ["query-users", "query-groups", "query-clients"]});
        realm["users"][0]["groups"] = json!([]);
        realm["groups"] = json!([]);
    });
    let realm = realm.await;
    let config = Config::new(&realm.issuer).timeout(PATIENCE);
    let [alice, bob] = ["alice", "bob"].map(|name| {
        AdminClient::as_user(&config, &realm.name, name, format!("{name}-password")).unwrap()
    });
    assert_eq!(
        missing(bob.users().find_by_username("alice").await),
        "view-users"
    );
    assert_eq!(missing(bob.groups().list().try_next().await), "view-users");
    assert_eq!(missing(bob.clients().find("api").await), "view-clients");
    assert_eq!(missing(bob.client_scopes().list().await), "view-clients");
    assert_eq!(
        alice.users().find_by_username("nobody").await.unwrap(),
        None
    );
    assert_eq!(alice.groups().list().try_next().await.unwrap(), None);
    assert!(alice.clients().find("nothing").await.unwrap().is_none());
}

async fn the_role_that_is_missing_of_two_is_named(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["manage-users", "view-clients"], |realm| {
        give_rights(realm, "stranger", &["manage-realm"]);
        realm["organizationsEnabled"] = json!(true);
        realm["organizations"] = json!([{"alias": "acme", "name": "Acme"}]);
    })
    .await;
    let (of_realm, bob) = (
        AdminClient::new(&realm.config("stranger")).unwrap(),
        id_of(&admin, "bob").await,
    );
    assert_eq!(
        missing(admin.realm_roles().members("viewer").try_next().await),
        "view-realm"
    );
    let admin_roles = admin.client_roles("realm-management");
    assert_eq!(
        missing(
            admin_roles
                .grant(Holder::User(&bob), ["manage-realm"])
                .await
        ),
        "manage-realm"
    );

    let organizations = of_realm.organizations();
    let acme = organizations.find("acme").await.unwrap().unwrap().id;
    if keycloak.version == Version::V26_4 {
        assert_eq!(organizations.members(&acme).try_next().await.unwrap(), None);
    } else {
        assert_eq!(
            missing(of_realm.realm_roles().members("viewer").try_next().await),
            "view-users"
        );
        assert_eq!(
            missing(organizations.add_member(&acme, &bob).await),
            "manage-users"
        );
        assert_eq!(missing(organizations.delete(&acme).await), "view-users");
    }
}

/// The account may manage the members of `/staff`, and give them the role `viewer`.
async fn fine_grained_permissions_work(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["query-users", "query-groups"], |realm| {
        realm["adminPermissionsEnabled"] = json!(true);
        realm["users"][0]["groups"] = json!(["/staff"]);
        give_rights(realm, "stranger", &["realm-admin"]);
    })
    .await;
    let strong = AdminClient::new(&realm.config("stranger")).unwrap();
    let (alice, bob) = (id_of(&strong, "alice").await, id_of(&strong, "bob").await);
    let staff = strong.groups().find("/staff").await.unwrap().unwrap().id;
    let viewer = strong
        .realm_roles()
        .find("viewer")
        .await
        .unwrap()
        .unwrap()
        .id;
    let client = strong
        .clients()
        .find("admin-permissions")
        .await
        .unwrap()
        .unwrap()
        .id;
    let add = async |what: &str, body| {
        let path = format!("/clients/{client}/authz/resource-server/{what}");
        realm.admin("POST", &path, Some(body)).await.expect(201);
    };
    // On Keycloak 26.4, a user policy that names a service account allows nothing but searches.
    let (roles, account) = (
        strong.realm_roles(),
        id_of(&strong, "service-account-api").await,
    );
    roles
        .grant(Holder::User(&account), ["admin"])
        .await
        .unwrap();
    let role = roles.find("admin").await.unwrap().unwrap().id;
    add(
        "policy/role",
        json!({"name": "us", "roles": [{"id": role}]}),
    )
    .await;
    for (kind, id, scopes) in [
        (
            "Groups",
            &staff,
            &[
                "view",
                "view-members",
                "manage-members",
                "manage-membership",
            ][..],
        ),
        ("Roles", &viewer, &["map-role"]),
    ] {
        let permission = json!({"name": kind, "resourceType": kind, "resources": [id], "scopes": scopes, "policies": ["us"]});
        add("permission/scope", permission).await;
    }

    let users = admin.users();
    assert_eq!(
        each(users.list().into_vec().await.unwrap(), |user| user.username),
        ["alice"]
    );
    for unseen in ["bob", "nobody"] {
        assert_eq!(users.find_by_username(unseen).await.unwrap(), None);
    }
    assert_eq!(
        admin.groups().search("nothing").try_next().await.unwrap(),
        None
    );
    users
        .update(&alice, &UserUpdate::new().email("new@x.test"))
        .await
        .unwrap();
    let of_alice = json!({
        "name": "Users", "resourceType": "Users", "resources": [alice], "scopes": ["view", "map-roles"], "policies": ["us"],
    });
    add("permission/scope", of_alice).await;
    admin
        .realm_roles()
        .grant(Holder::User(&alice), ["viewer"])
        .await
        .unwrap();
    assert!(
        names(
            strong
                .realm_roles()
                .direct(Holder::User(&alice))
                .await
                .unwrap()
        )
        .contains(&"viewer".into())
    );
    users
        .create(&person("a@x.test").group("/staff"))
        .await
        .unwrap();
    assert_eq!(
        admin
            .groups()
            .members(&staff)
            .into_vec()
            .await
            .unwrap()
            .len(),
        2
    );
    assert_eq!(
        missing(users.create(&person("b@x.test")).await),
        "manage-users"
    );
    assert_eq!(missing(users.disable(&bob).await), "manage-users");
}
