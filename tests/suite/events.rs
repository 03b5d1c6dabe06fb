//! The mock stores the events that Keycloak stores.

use serde_json::{Value, json};
use tower_keycloak_tests::{Browser, Keycloak, claims_of, on_every_keycloak};

on_every_keycloak!(each_action_is_stored_as_its_event);

async fn each_action_is_stored_as_its_event(keycloak: Keycloak) {
    let back = "http://127.0.0.1/back";
    let realm = keycloak.realm_with(|realm| {
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        let spa = &mut realm["clients"][1];
        (spa["standardFlowEnabled"], spa["redirectUris"]) = (json!(true), json!([back]));
    });
    let realm = realm.await;
    let stored = async |list: &str, fields: [&str; 3]| -> Vec<String> {
        let events = realm
            .admin("GET", &format!("/{list}?direction=asc"), None)
            .await
            .json();
        let line = |event: &Value| {
            fields
                .map(|field| event[field].as_str().unwrap_or("-"))
                .join(" ")
        };
        let mut lines: Vec<_> = events.as_array().unwrap().iter().map(line).collect();
        // Two events can have one millisecond.
        lines.sort();
        lines
    };

    let (revoked, ended) = (
        realm.login("spa", "alice").await,
        realm.login("spa", "alice").await,
    );
    realm
        .post("revoke", "spa", &[("token", &revoked.refresh_token)])
        .await
        .expect(200);
    realm.refresh("spa", &ended.refresh_token).await.expect(200);
    realm.logout("spa", &ended).await;
    let page = format!(
        "{}/protocol/openid-connect/auth?client_id=spa&response_type=code&redirect_uri={back}",
        realm.issuer
    );
    let callback = Browser::default().log_in(&page, "bob").await;
    let form = [
        ("grant_type", "authorization_code"),
        ("redirect_uri", back),
        ("code", callback.rsplit_once("code=").unwrap().1),
    ];
    let bobs = realm
        .post("token", "spa", &form)
        .await
        .string("access_token");
    realm.post("token", "spa", &form).await.expect(400);
    let [revoked, ended, bobs] = [&revoked.access_token, &ended.access_token, &bobs]
        .map(|token| claims_of(token)["sid"].as_str().unwrap().to_owned());
    let mut expected = [
        ("LOGIN", &revoked),
        ("LOGIN", &ended),
        ("REVOKE_GRANT", &revoked),
        ("LOGOUT", &ended),
        ("LOGIN", &bobs),
        ("CODE_TO_TOKEN", &bobs),
        ("CODE_TO_TOKEN_ERROR", &bobs),
    ]
    .map(|(kind, session)| format!("{kind} spa {session}"));
    expected.sort();
    assert_eq!(
        stored("events", ["type", "clientId", "sessionId"]).await,
        expected
    );

    let mut expected = Vec::new();
    // Each gives the path of what it made.
    let mut act = async |method, path: &str, body: Value, event: &str| {
        let answer = realm
            .admin(method, path, Some(body).filter(|body| !body.is_null()))
            .await;
        assert!(answer.status < 300, "{path}: {answer:?}");
        let path = match answer.header("location").rsplit_once('/') {
            Some((_, id)) => format!("{path}/{id}"),
            None => path.into(),
        };
        expected.push(format!("{event} {}", path.get(1..).unwrap_or("-")));
        path
    };
    let get = async |path: &str| realm.admin("GET", path, None).await.json();
    let user = act("POST", "/users", json!({"username": "dave"}), "CREATE USER").await;
    let client = act(
        "POST",
        "/clients",
        json!({"clientId": "new"}),
        "CREATE CLIENT",
    )
    .await;
    let mapper = json!({"name": "m", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper"});
    act(
        "POST",
        &format!("{client}/protocol-mappers/models"),
        mapper,
        "CREATE PROTOCOL_MAPPER",
    )
    .await;
    for (list, under, kind) in [
        ("/roles".into(), "/realm", "REALM"),
        (format!("{client}/roles"), &*client, "CLIENT"),
    ] {
        let role = act(
            "POST",
            &list,
            json!({"name": "new"}),
            &format!("CREATE {kind}_ROLE"),
        )
        .await;
        for (method, operation) in [("POST", "CREATE"), ("DELETE", "DELETE")] {
            let (path, event) = (
                format!("{user}/role-mappings{under}"),
                format!("{operation} {kind}_ROLE_MAPPING"),
            );
            act(method, &path, json!([get(&role).await]), &event).await;
        }
    }
    let session = claims_of(&realm.login("spa", "carol").await.access_token)["sid"].take();
    let mut profile = get("/users/profile").await;
    profile["unmanagedAttributePolicy"] = json!("ADMIN_EDIT");
    let key = json!({"name": "k", "providerId": "rsa-generated", "providerType": "org.keycloak.keys.KeyProvider"});
    for (method, path, body, event) in [
        ("PUT", user.clone(), json!({"enabled": true}), "UPDATE USER"),
        (
            "PUT",
            format!("{user}/reset-password"),
            json!({"type": "password", "value": "x"}),
            "ACTION USER",
        ),
        ("POST", format!("{user}/logout"), Value::Null, "ACTION USER"),
        ("DELETE", user, Value::Null, "DELETE USER"),
        (
            "DELETE",
            format!("/sessions/{}", session.as_str().unwrap()),
            Value::Null,
            "DELETE USER_SESSION",
        ),
        (
            "PUT",
            "/users/profile".into(),
            profile,
            "UPDATE USER_PROFILE",
        ),
        (
            "PUT",
            client.clone(),
            json!({"enabled": false}),
            "UPDATE CLIENT",
        ),
        ("DELETE", client, Value::Null, "DELETE CLIENT"),
        ("POST", "/components".into(), key, "CREATE COMPONENT"),
        (
            "PUT",
            String::new(),
            json!({"notBefore": 1}),
            "UPDATE REALM",
        ),
        ("POST", "/logout-all".into(), Value::Null, "ACTION REALM"),
    ] {
        act(method, &path, body, event).await;
    }
    expected.sort();
    assert_eq!(
        stored(
            "admin-events",
            ["operationType", "resourceType", "resourcePath"]
        )
        .await,
        expected
    );
}
