//! How Keycloak's OpenID Connect endpoints behave. The mock must behave the same.

mod claims;
mod emails;
mod exchange;
mod mock_only;

use serde_json::{Value, json};
use tower_keycloak_testkit::FakeRealm;
use tower_keycloak_tests::{Answer, Call, Keycloak, Realm, Version, claims_of, on_every_keycloak};

on_every_keycloak!(
    tokens_have_these_shapes,
    grants_fail_like_this,
    introspection_answers_like_this,
    the_issuer_follows_the_request
);

pub(crate) async fn log_in_for(realm: &Realm, client: &str, user: &str, scope: &str) -> Answer {
    let password = format!("{user}-password");
    let form = [
        ("grant_type", "password"),
        ("scope", scope),
        ("username", user),
        ("password", &password),
    ];
    realm.post("token", client, &form).await
}

pub(crate) fn mock_of(realm: &Realm) -> Option<FakeRealm> {
    realm.keycloak.mock.as_ref()?.realm(&realm.name)
}

fn sorted(list: &Value) -> Vec<&str> {
    let mut items: Vec<_> = list
        .as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_str)
        .collect();
    items.sort_unstable();
    items
}

async fn tokens_have_these_shapes(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let tokens = realm.login("spa", "alice").await;
    let (access, id) = (claims_of(&tokens.access_token), claims_of(&tokens.id_token));
    assert_eq!(
        [&access["typ"], &access["azp"], &access["aud"]],
        ["Bearer", "spa", "api"]
    );
    assert_eq!(
        sorted(&access["realm_access"]["roles"]),
        ["admin", "full_admin", "member"]
    );
    assert_eq!(
        access["resource_access"],
        json!({"api": {"roles": ["editor"]}})
    );
    assert_eq!(
        [&access["name"], &access["groups"][0]],
        ["Alice Example", "/staff/eu"]
    );
    assert_eq!([&id["typ"], &id["aud"]], ["ID", "spa"]);
    assert_eq!(
        (&id["sid"], &id["realm_access"]),
        (&access["sid"], &Value::Null)
    );
    assert_eq!(claims_of(&tokens.refresh_token)["typ"], "Refresh");

    let unmapped = claims_of(&realm.login("unmapped", "carol").await.access_token);
    assert_eq!(
        [
            &unmapped["aud"],
            &unmapped["realm_access"],
            &unmapped["nbf"]
        ],
        [&Value::Null; 3]
    );

    let service = claims_of(&realm.service_token("api").await);
    assert_eq!([&service["sid"], &service["email"]], [&Value::Null; 2]);
    assert_eq!(sorted(&service["aud"]), ["account", "api"]);

    let light = claims_of(&realm.login("light", "alice").await.access_token);
    let names: Vec<_> = light.as_object().unwrap().keys().cloned().collect();
    assert_eq!(
        sorted(&json!(names)),
        ["azp", "exp", "iat", "iss", "jti", "scope", "sid", "typ"]
    );

    let keys = Call::get(format!("{}/protocol/openid-connect/certs", realm.issuer))
        .send()
        .await
        .json();
    let uses: Vec<_> = keys["keys"]
        .as_array()
        .unwrap()
        .iter()
        .map(|key| &key["use"])
        .collect();
    assert_eq!(sorted(&json!(uses)), ["enc", "sig"]);
}

async fn grants_fail_like_this(keycloak: Keycloak) {
    let realm = keycloak
        .realm_with(|realm| {
            realm["revokeRefreshToken"] = json!(true);
            realm["users"][1]["enabled"] = json!(false);
            realm["users"][2]["lastName"] = Value::Null;
        })
        .await;
    let wrong = if keycloak.version == Version::V26_4 {
        401
    } else {
        400
    };
    for (user, password, status, description) in [
        ("alice", "wrong", wrong, "Invalid user credentials"),
        ("nobody", "wrong", wrong, "Invalid user credentials"),
        (
            " alice",
            "alice-password",
            wrong,
            "Invalid user credentials",
        ),
        ("bob", "bob-password", 400, "Account disabled"),
        (
            "carol",
            "carol-password",
            400,
            "Account is not fully set up",
        ),
    ] {
        let answer = realm
            .try_login("spa", user, password)
            .await
            .expect_error(status, "invalid_grant");
        assert_eq!(answer.string("error_description"), description);
    }
    realm
        .try_login("spa", "ALICE@example.test", "alice-password")
        .await
        .expect(200);
    realm
        .try_login("unknown", "alice", "alice-password")
        .await
        .expect_error(401, "invalid_client");
    let as_service = [("grant_type", "client_credentials")];
    realm
        .post("token", "spa", &as_service)
        .await
        .expect_error(401, "unauthorized_client");
    realm
        .post("token", "api", &[as_service[0], ("scope", "")])
        .await
        .expect_error(400, "invalid_scope");

    let first = realm.login("spa", "alice").await;
    let second = realm.refresh("spa", &first.refresh_token).await.expect(200);
    realm
        .refresh("spa", &first.refresh_token)
        .await
        .expect_error(400, "invalid_grant");
    realm
        .refresh("spa", &second.string("refresh_token"))
        .await
        .expect_error(400, "invalid_grant");
    assert_eq!(
        realm
            .introspect("api", &second.string("access_token"))
            .await["active"],
        false
    );
}

async fn introspection_answers_like_this(keycloak: Keycloak) {
    let realm = keycloak.realm().await;
    let tokens = realm.login("api", "alice").await;
    assert_eq!(
        realm.introspect("api", "junk").await,
        json!({"active": false})
    );
    let id = realm.introspect("api", &tokens.id_token).await;
    assert_eq!((&id["active"], &id["typ"]), (&json!(true), &json!("ID")));
    let by_stranger = realm.introspect("stranger", &tokens.access_token).await;
    assert_eq!(by_stranger["active"], keycloak.version == Version::V26_4);
    realm
        .post("token/introspect", "spa", &[("token", "junk")])
        .await
        .expect(403);
    realm
        .post("token/introspect", "unknown", &[("token", "junk")])
        .await
        .expect(401);

    let light = realm
        .introspect("api", &realm.login("light", "bob").await.access_token)
        .await;
    assert_eq!(
        [
            &light["preferred_username"],
            &light["realm_access"]["roles"][0]
        ],
        ["bob", "viewer"]
    );

    realm.logout("api", &tokens).await;
    realm.logout("api", &tokens).await;
    assert_eq!(
        realm.introspect("api", &tokens.access_token).await,
        json!({"active": false})
    );
}

async fn the_issuer_follows_the_request(keycloak: Keycloak) {
    let mut realm = keycloak.realm().await;
    let tokens = realm.login("api", "alice").await;
    realm.issuer = format!("{}/realms/{}", keycloak.other_url(), realm.name);
    let discovery = Call::get(format!("{}/.well-known/openid-configuration", realm.issuer))
        .send()
        .await;
    assert_eq!(discovery.string("issuer"), realm.issuer);
    assert_eq!(
        realm.introspect("api", &tokens.access_token).await["active"],
        false
    );
    let refresh = realm
        .refresh("api", &tokens.refresh_token)
        .await
        .expect_error(400, "invalid_grant");
    assert!(
        refresh
            .string("error_description")
            .starts_with("Invalid token issuer")
    );
}
