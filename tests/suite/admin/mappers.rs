//! Protocol mappers and client scopes, by what they do to tokens.

use tower_keycloak::admin::{ProtocolMapper, ScopeAssignment};

use super::*;

on_every_keycloak!(
    mappers_are_added_changed_and_removed,
    a_scope_is_default_optional_or_absent
);

async fn mappers_are_added_changed_and_removed(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["manage-clients"], |realm| {
        realm["users"][0]["attributes"] = json!({"city": ["Oslo"]});
    })
    .await;
    let mappers = admin.clients().mappers("api");
    for mapper in [
        ProtocolMapper::groups(),
        ProtocolMapper::user_attribute("city", "place.city"),
        ProtocolMapper::hardcoded_claim("plan", "gold"),
    ] {
        mappers.add(&mapper).await.unwrap();
        assert!(matches!(
            mappers.add(&mapper).await,
            Err(AdminError::Conflict(_))
        ));
    }
    let shown = async || {
        let token = realm.login("api", "alice").await.access_token;
        let pick = |all: Value| json!([all["groups"], all["place"], all["plan"]]);
        assert_eq!(
            pick(realm.introspect("api", &token).await),
            pick(claims_of(&token))
        );
        pick(claims_of(&token))
    };
    assert_eq!(
        shown().await,
        json!([["/staff/eu"], {"city": "Oslo"}, "gold"])
    );

    mappers
        .configure("groups", [("full.path", "false")])
        .await
        .unwrap();
    mappers.remove("plan").await.unwrap();
    assert_eq!(shown().await, json!([["eu"], {"city": "Oslo"}, null]));
    assert!(matches!(
        mappers.remove("plan").await,
        Err(AdminError::NotFound(_))
    ));
    for copy in mappers.list().await.unwrap() {
        admin
            .clients()
            .mappers("unmapped")
            .add(&copy)
            .await
            .unwrap();
    }
    assert_eq!(
        claims_of(&realm.login("unmapped", "alice").await.access_token)["groups"],
        json!(["eu"])
    );
}

async fn a_scope_is_default_optional_or_absent(keycloak: Keycloak) {
    let (realm, admin) = with_rights(&keycloak, &["manage-clients"], |_| {}).await;
    let scopes = admin.client_scopes();
    scopes.create("orders:read").await.unwrap();
    assert!(matches!(
        scopes.create("orders:read").await,
        Err(AdminError::Conflict(_))
    ));
    assert!(matches!(
        scopes.create("two words").await,
        Err(AdminError::BadRequest(_))
    ));
    let mapper = ProtocolMapper::audience("orders");
    scopes.mappers("orders:read").add(&mapper).await.unwrap();

    // Whether a token has the scope when it is not asked for, and when it is.
    let granted = async || {
        let mut outcomes = Vec::new();
        for scope in ["openid", "orders:read"] {
            let answer = log_in_for(&realm, "unmapped", "carol", scope).await;
            outcomes.push((answer.status == 200).then(|| {
                let claims = claims_of(&answer.string("access_token"));
                let has_it = claims["scope"].as_str().unwrap().contains("orders:read");
                assert_eq!(claims["aud"] == "orders", has_it);
                has_it
            }));
        }
        outcomes
    };
    assert_eq!(granted().await, [Some(false), None]);
    for how in [
        ScopeAssignment::Optional,
        ScopeAssignment::Default,
        ScopeAssignment::Default,
        ScopeAssignment::Optional,
    ] {
        scopes.assign("orders:read", "unmapped", how).await.unwrap();
        assert_eq!(
            granted().await,
            [Some(how == ScopeAssignment::Default), Some(true)]
        );
    }
    scopes.unassign("orders:read", "unmapped").await.unwrap();
    assert_eq!(granted().await, [Some(false), None]);
    scopes.delete("orders:read").await.unwrap();
    assert_eq!(scopes.find("orders:read").await.unwrap(), None);
}
