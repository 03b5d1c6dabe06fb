//! Whether logouts and edits in Keycloak would reach the service.

use super::*;

on_real_keycloak!(
    logouts_that_cannot_arrive_are_named,
    a_logged_out_token_is_not_called_accepted,
    what_cannot_be_checked_again_is_named,
    a_right_never_turns_a_pass_into_a_failure
);

async fn logouts_that_cannot_arrive_are_named(keycloak: Keycloak) {
    let realm = healthy(&keycloak, |realm| {
        realm["clients"][1]["frontchannelLogout"] = json!(true)
    })
    .await;
    let (front, untold) = (
        realm.login("spa", "alice").await.access_token,
        realm.login("api", "alice").await.access_token,
    );
    assert_names(
        diagnose(&realm, &[], &[], &front, "warning").await,
        &["front-channel logout is on for 'spa'"],
    );

    realm
        .admin("PUT", "", Some(json!({"eventsEnabled": false})))
        .await
        .expect(204);
    assert_names(
        diagnose(&realm, &[], &["--revocation"], &front, "failure").await,
        &["events are off", "Realm settings > Events"],
    );
    assert_names(
        diagnose(&realm, &[], &[], &untold, "warning").await,
        &["has no back-channel logout URL", "events are off"],
    );
    let some = json!({"eventsEnabled": true, "enabledEventTypes": ["LOGIN", "LOGOUT"]});
    realm.admin("PUT", "", Some(some)).await.expect(204);
    assert_names(
        diagnose(&realm, &[], &["--revocation"], "", "failure").await,
        &["saves no REVOKE_GRANT events"],
    );

    let pollers = healthy(&keycloak, |realm| {
        give_rights(realm, "api", &["view-users", "view-events"]);
        realm["eventsEnabled"] = json!(false);
    });
    let pollers = pollers.await;
    let token = pollers.login("spa", "alice").await.access_token;
    assert_names(
        diagnose(&pollers, &[], &["--revocation"], &token, "failure").await,
        &["events are off"],
    );
}

async fn a_logged_out_token_is_not_called_accepted(keycloak: Keycloak) {
    let realm = healthy(&keycloak, |_| {}).await;
    let token = realm.login("spa", "alice").await.access_token;
    let logout = format!(
        "/users/{}/logout",
        claims_of(&token)["sub"].as_str().unwrap()
    );
    realm.admin("POST", &logout, None).await.expect(204);

    let with_revocation =
        async |status| diagnose(&realm, &[], &["--revocation"], &token, status).await;
    assert_names(
        with_revocation("failure").await,
        &["token introspection", "log in again"],
    );
    assert_names(
        with_revocation("skipped").await,
        &["the service answers 401"],
    );
    assert_names(
        diagnose(&realm, &[], &[], &token, "ok").await,
        &["the service accepts this token"],
    );
}

async fn what_cannot_be_checked_again_is_named(keycloak: Keycloak) {
    for (rights, words) in [
        (&["view-events"][..], "the mapper of the claim 'groups'"),
        (
            &["view-events", "view-clients", "view-realm"],
            "the mapper 'groups' of the client 'spa'",
        ),
    ] {
        let realm = healthy(&keycloak, |realm| {
            give_rights(realm, "api", rights);
            let config = &mut realm["clients"][1]["protocolMappers"][1]["config"];
            config["introspection.token.claim"] = json!("false");
        });
        let realm = realm.await;
        let token = realm.login("spa", "alice").await.access_token;
        let no_budget = [("KEYCLOAK_RECHECK_BUDGET", "0")];
        assert_names(
            diagnose(&realm, &no_budget, &[], &token, "warning").await,
            &[
                words,
                "Add to token introspection",
                "KEYCLOAK_RECHECK_BUDGET",
            ],
        );
        let token = realm.login("unmapped", "carol").await.access_token;
        let warnings = diagnose(
            &realm,
            &[("KEYCLOAK_AUDIENCE", "unmapped")],
            &[],
            &token,
            "warning",
        )
        .await;
        assert_eq!(
            warnings.contains("pass unchecked"),
            keycloak.version == Version::V26_7,
            "{warnings}"
        );
    }
}

async fn a_right_never_turns_a_pass_into_a_failure(keycloak: Keycloak) {
    for rights in [
        &[][..],
        &["view-clients"],
        &["view-events"],
        &["realm-admin"],
    ] {
        let realm = keycloak.realm_with(|realm| {
            give_rights(realm, "api", rights);
            realm["clients"][0]["attributes"] =
                json!({"user.info.encrypted.response.alg": "RSA-OAEP"});
        });
        let realm = realm.await;
        let token = realm.login("spa", "alice").await.access_token;
        assert_eq!(
            diagnose(&realm, &[], &[], &token, "failure").await,
            "",
            "{rights:?}"
        );
    }
}
