use tower_keycloak::Refusal;
use tower_keycloak::admin::{NewInvitation, NewOrganization, Organization, OrganizationUpdate};
use tower_keycloak_tests::Version;

use super::*;

on_every_keycloak!(
    organizations_are_created_found_and_changed,
    no_user_is_deleted_without_asking_for_it,
    invitations_are_sent_listed_and_cancelled,
    what_keeps_an_organization_call_from_working_is_named
);

/// Acme has alice, and carol as a managed member.
fn with_acme(realm: &mut Value) {
    realm["organizationsEnabled"] = json!(true);
    realm["organizations"] = json!([{
        "alias": "acme", "name": "Acme", "domains": [{"name": "acme.test"}],
        "members": [{"username": "alice"}, {"username": "carol", "membershipType": "MANAGED"}],
    }]);
}

/// With the least privilege that the version allows.
async fn acme(
    keycloak: &Keycloak,
    change: impl FnOnce(&mut Value),
) -> (Realm, AdminClient, String) {
    let role = match keycloak.version {
        Version::V26_4 => "manage-realm",
        Version::V26_7 => "manage-organizations",
    };
    let prepare = |realm: &mut Value| {
        with_acme(realm);
        change(realm);
    };
    let (realm, admin) = with_rights(keycloak, &[role, "manage-users"], prepare).await;
    let id = admin
        .organizations()
        .find("acme")
        .await
        .unwrap()
        .unwrap()
        .id;
    (realm, admin, id)
}

fn aliases(organizations: Vec<Organization>) -> Vec<String> {
    each(organizations, |organization| organization.alias)
}

async fn organizations_are_created_found_and_changed(keycloak: Keycloak) {
    let (_realm, admin, _) = acme(&keycloak, |_| {}).await;
    let organizations = admin.organizations();
    for number in 0..11 {
        let new = NewOrganization::new(&format!("n{number}"), &format!("Number {number}"));
        organizations.create(&new).await.unwrap();
    }
    let new = NewOrganization::new("globex", "acme.test")
        .domain(" Globex.Test")
        .description("Makes things")
        .redirect_url("https://globex.test/welcome")
        .attribute("plan", [r#"the "gold" plan"#]);
    let id = organizations.create(&new).await.unwrap();
    assert!(matches!(
        organizations.create(&new).await,
        Err(AdminError::Conflict(_))
    ));
    for refused in [
        NewOrganization::new("a b", "A"),
        NewOrganization::new("b", "B").domain("acme.test"),
    ] {
        let error = organizations.create(&refused).await.unwrap_err();
        assert!(matches!(error, AdminError::BadRequest(_)), "{error:?}");
    }
    assert_eq!(organizations.count().await.unwrap(), 13);
    assert_eq!(organizations.list().into_vec().await.unwrap().len(), 13);
    assert_eq!(
        aliases(organizations.search("BER 1").into_vec().await.unwrap()),
        ["n1", "n10"]
    );
    let on_gold = organizations.with_attribute("plan", r#"the "gold" plan"#);
    let mut expected = organizations.get(&id).await.unwrap();
    assert_eq!(on_gold.into_vec().await.unwrap(), [expected.clone()]);
    for (domain, alias) in [
        ("GLOBEX.test", Some("globex")),
        ("acme.test", Some("acme")),
        ("test", None),
        ("", None),
    ] {
        let found = organizations.find_by_domain(domain).await.unwrap();
        assert_eq!(found.map(|found| found.alias).as_deref(), alias);
    }
    for nobody in ["", "acm", "Acme", "x alias:acme", "acme\\", "\"acme\""] {
        assert_eq!(organizations.find(nobody).await.unwrap(), None, "{nobody}");
    }

    let after = async |update: OrganizationUpdate| {
        organizations.update(&id, &update).await.unwrap();
        organizations.get(&id).await.unwrap()
    };
    expected.enabled = false;
    assert_eq!(
        after(OrganizationUpdate::new().enabled(false)).await,
        expected
    );
    expected.domains[0].verified = true;
    assert_eq!(
        after(OrganizationUpdate::new().domain_verified("globex.test", true)).await,
        expected
    );
    expected.name = "Globex".into();
    assert_eq!(
        after(
            OrganizationUpdate::new()
                .name("Globex")
                .add_domain("globex.test")
        )
        .await,
        expected
    );
    let update = OrganizationUpdate::new()
        .remove_domain("globex.test")
        .add_domain("new.test");
    let changed = after(update.attribute("plan", [""; 0]).description("")).await;
    assert_eq!(each(changed.domains, |domain| domain.name), ["new.test"]);
    assert_eq!((changed.attributes.len(), changed.description), (0, None));

    organizations.delete(&id).await.unwrap();
    assert!(matches!(
        organizations.get(&id).await,
        Err(AdminError::NotFound(_))
    ));
}

async fn no_user_is_deleted_without_asking_for_it(keycloak: Keycloak) {
    let (_realm, admin, acme) = acme(&keycloak, |realm| {
        let other = json!({"alias": "b", "name": "B", "members": [{"username": "bob", "membershipType": "MANAGED"}]});
        // Keycloak imports a user's first membership as unmanaged, whatever the file says.
        let first = json!({"name": "first", "members": [{"username": "bob"}, {"username": "carol"}]});
        realm["organizations"] = json!([first, realm["organizations"][0], other]);
    })
    .await;
    let (organizations, users) = (admin.organizations(), admin.users());
    let first = organizations.find("first").await.unwrap().unwrap();
    organizations.delete(&first.id).await.unwrap();
    let [alice, bob, carol] = [
        id_of(&admin, "alice").await,
        id_of(&admin, "bob").await,
        id_of(&admin, "carol").await,
    ];
    for _ in 0..2 {
        organizations.add_member(&acme, &bob).await.unwrap();
    }
    let members = organizations.members(&acme).into_vec().await.unwrap();
    let shown: Vec<_> = members
        .iter()
        .map(|member| (&*member.user.username, member.is_managed()))
        .collect();
    assert_eq!(shown, [("alice", false), ("bob", false), ("carol", true)]);
    assert_eq!(organizations.count_members(&acme).await.unwrap(), 3);
    assert_eq!(organizations.of_user(&bob).await.unwrap().len(), 2);

    organizations.remove_member(&acme, &alice).await.unwrap();
    assert_eq!(organizations.member(&acme, &alice).await.unwrap(), None);
    assert!(organizations.of_user(&alice).await.unwrap().is_empty());
    for missing in [
        organizations.remove_member(&acme, &alice).await,
        organizations.remove_member(&acme, "count").await,
        organizations.add_member(&acme, "nobody").await,
        organizations.member("nothing", &alice).await.map(drop),
    ] {
        assert!(
            matches!(missing, Err(AdminError::NotFound(_))),
            "{missing:?}"
        );
    }

    for refused in [
        organizations.remove_member(&acme, &carol).await,
        organizations.delete(&acme).await,
    ] {
        let error = refused.unwrap_err();
        assert!(matches!(&error, AdminError::ManagedMember(id) if *id == carol));
        assert_eq!(Refusal::from(error).status(), 409);
    }
    assert_eq!(users.count().await.unwrap(), 3);
    organizations
        .dangerous_remove_member(&acme, &carol)
        .await
        .unwrap();
    organizations.delete(&acme).await.unwrap();
    assert_eq!(users.count().await.unwrap(), 2);
    let other = organizations.find("b").await.unwrap().unwrap();
    organizations.dangerous_delete(&other.id).await.unwrap();
    assert_eq!(
        each(users.list().into_vec().await.unwrap(), |user| user.username),
        ["alice"]
    );
}

async fn invitations_are_sent_listed_and_cancelled(keycloak: Keycloak) {
    let sink = SmtpSink::start().await;
    let (realm, admin, acme) = acme(&keycloak, |realm| realm["smtpServer"] = sink.settings()).await;
    let organizations = admin.organizations();
    let sent = || match mock_of(&realm) {
        Some(mock) => mock
            .emails()
            .iter()
            .filter(|email| email.to == "a+b@x.test")
            .count(),
        None => sink.messages_to("a+b@x.test").len(),
    };
    let invitation = NewInvitation::new(" A+b@x.test").name("Ada", "King & Co");
    organizations.invite(&acme, &invitation).await.unwrap();
    assert_eq!(sent(), 1);
    let member = NewInvitation::new("alice@example.test");
    assert!(matches!(
        organizations.invite(&acme, &member).await,
        Err(AdminError::Conflict(_))
    ));

    let open = async || organizations.invitations(&acme).into_vec().await;
    if keycloak.version == Version::V26_4 {
        assert!(matches!(open().await, Err(AdminError::Unsupported(_))));
        return;
    }
    assert!(matches!(
        organizations.invite(&acme, &invitation).await,
        Err(AdminError::Conflict(_))
    ));
    let first = open().await.unwrap().remove(0);
    assert_eq!(
        (&*first.email, first.last_name.as_deref()),
        ("a+b@x.test", Some("King & Co"))
    );
    let hours_left = first
        .expires_at
        .duration_since(SystemTime::now())
        .unwrap()
        .as_secs()
        / 3600;
    assert_eq!(hours_left, 11);

    organizations
        .resend_invitation(&acme, &first.id)
        .await
        .unwrap();
    assert_eq!(sent(), 2);
    let stale = organizations.cancel_invitation(&acme, &first.id).await;
    assert!(matches!(stale, Err(AdminError::NotFound(_))));
    organizations
        .cancel_invitation(&acme, &open().await.unwrap()[0].id)
        .await
        .unwrap();
    assert!(open().await.unwrap().is_empty());
}

async fn what_keeps_an_organization_call_from_working_is_named(keycloak: Keycloak) {
    let (realm, admin, acme) = acme(&keycloak, |realm| {
        give_rights(realm, "stranger", &["manage-users"])
    })
    .await;
    let unsent = admin
        .organizations()
        .invite(&acme, &NewInvitation::new("a@x.test"))
        .await;
    assert!(
        unsent
            .unwrap_err()
            .to_string()
            .contains("Realm settings > Email")
    );

    let weak = AdminClient::new(&realm.config("stranger")).unwrap();
    let raw = weak
        .raw(Method::POST, &["organizations"])
        .json(&json!({"name": "b"}));
    for (denied, role) in [
        (raw.send().await, "manage-organizations"),
        (
            weak.organizations().add_member(&acme, "id").await,
            "manage-organizations",
        ),
        (
            weak.organizations().count().await.map(drop),
            "view-organizations",
        ),
    ] {
        assert_eq!(
            denied.unwrap_err().to_string(),
            format!(
                "the service account needs the `realm-management` role `{role}` (on Keycloak 26.4, `manage-realm`)"
            )
        );
    }

    let off = realm
        .admin("PUT", "", Some(json!({"organizationsEnabled": false})))
        .await;
    off.expect(204);
    let error = admin.organizations().member(&acme, "id").await.unwrap_err();
    assert!(
        error.to_string().contains("General > Organizations"),
        "{error}"
    );
}
