//! What client scopes and mappers put in tokens.

use super::*;

on_every_keycloak!(
    the_scope_chooses_the_organizations,
    a_token_for_one_organization_ends_with_the_membership,
    the_organization_mappers_options_shape_its_claim,
    mappers_write_where_and_how_they_are_told
);

/// Alice is in `a` and `b`, bob in `a`, and carol in `off`, which is disabled.
async fn with_organizations(keycloak: &Keycloak) -> Realm {
    let organization = |alias: &str, members: &[&str]| {
        let members: Vec<_> = members
            .iter()
            .map(|name| json!({"username": name}))
            .collect();
        json!({"alias": alias, "name": alias, "enabled": alias != "off", "members": members, "attributes": {"plan": ["gold"]}})
    };
    let all = [
        organization("a", &["alice", "bob"]),
        organization("b", &["alice"]),
        organization("off", &["carol"]),
    ];
    let realm = keycloak.realm_with(|realm| {
        realm["organizationsEnabled"] = json!(true);
        realm["organizations"] = json!(all);
    });
    realm.await
}

async fn first_id(realm: &Realm, path: &str) -> String {
    realm.admin("GET", path, None).await.json()[0]["id"]
        .as_str()
        .unwrap()
        .into()
}

fn aliases(claims: &Value) -> Vec<&str> {
    claims.get("organization").map(sorted).unwrap_or_default()
}

async fn the_scope_chooses_the_organizations(keycloak: Keycloak) {
    let realm = with_organizations(&keycloak).await;
    for (user, scope, expected) in [
        ("alice", "openid", &[][..]),
        ("alice", "organization", &[]),
        ("alice", "organization:*", &["a", "b"]),
        ("alice", "organization:b", &["b"]),
        ("bob", "organization", &["a"]),
        ("bob", "organization:b", &[]),
        ("carol", "organization:*", &[]),
    ] {
        let tokens = log_in_for(&realm, "spa", user, scope).await.expect(200);
        let token = tokens.string("access_token");
        let refreshed = realm.refresh("spa", &tokens.string("refresh_token")).await;
        let has_word = sorted(
            &claims_of(&token)["scope"]
                .as_str()
                .unwrap()
                .split(' ')
                .collect(),
        )
        .contains(&scope);
        assert_eq!(has_word, !scope.contains(':') || !expected.is_empty());
        for claims in [
            claims_of(&token),
            realm.introspect("api", &token).await,
            claims_of(&refreshed.string("access_token")),
        ] {
            assert_eq!(aliases(&claims), expected, "{user} {scope}");
        }
    }
    for scope in [
        "organization:unknown",
        "organization organization:*",
        "unknown",
    ] {
        log_in_for(&realm, "spa", "bob", scope)
            .await
            .expect_error(400, "invalid_scope");
    }
}

async fn a_token_for_one_organization_ends_with_the_membership(keycloak: Keycloak) {
    let realm = with_organizations(&keycloak).await;
    let of_one = log_in_for(&realm, "spa", "alice", "organization:a").await;
    let of_all = log_in_for(&realm, "spa", "alice", "organization:*").await;
    let (a, alice) = (
        first_id(&realm, "/organizations?q=alias:a").await,
        first_id(&realm, "/users?username=alice").await,
    );
    realm
        .admin(
            "DELETE",
            &format!("/organizations/{a}/members/{alice}"),
            None,
        )
        .await
        .expect(204);

    assert_eq!(
        aliases(
            &realm
                .introspect("api", &of_all.string("access_token"))
                .await
        ),
        ["b"]
    );
    let answer = realm
        .post(
            "token/introspect",
            "api",
            &[("token", &of_one.string("access_token"))],
        )
        .await;
    let refreshed = realm.refresh("spa", &of_one.string("refresh_token")).await;
    if keycloak.version == Version::V26_4 {
        assert!(aliases(&answer.expect(200).json()).is_empty());
        refreshed.expect(200);
    } else {
        answer.expect_error(400, "invalid_request");
        refreshed.expect_error(400, "invalid_grant");
    }
}

async fn the_organization_mappers_options_shape_its_claim(keycloak: Keycloak) {
    let realm = with_organizations(&keycloak).await;
    let id = first_id(&realm, "/organizations?q=alias:a").await;
    let scopes: Vec<Value> = realm.admin("GET", "/client-scopes", None).await.parse();
    let scope = scopes
        .iter()
        .find(|scope| scope["name"] == "organization")
        .unwrap();
    let stock = &scope["protocolMappers"][0];
    let path = format!(
        "/client-scopes/{}/protocol-mappers/models/{}",
        scope["id"].as_str().unwrap(),
        stock["id"].as_str().unwrap()
    );
    for (option, value, expected) in [
        ("addOrganizationId", "true", json!({"a": {"id": id}})),
        (
            "addOrganizationAttributes",
            "true",
            json!({"a": {"plan": ["gold"]}}),
        ),
        ("jsonType.label", "JSON", json!({"a": {}})),
        ("multivalued", "false", json!("a")),
    ] {
        let mut mapper = stock.clone();
        mapper["config"][option] = json!(value);
        realm.admin("PUT", &path, Some(mapper)).await.expect(204);
        let token = log_in_for(&realm, "spa", "bob", "organization")
            .await
            .string("access_token");
        assert_eq!(claims_of(&token)["organization"], expected, "{option}");
    }
}

async fn mappers_write_where_and_how_they_are_told(keycloak: Keycloak) {
    let mapper = |claim: &str, attribute: &str, options: Value| {
        let mut config =
            json!({"claim.name": claim, "user.attribute": attribute, "access.token.claim": "true"});
        config
            .as_object_mut()
            .unwrap()
            .extend(options.as_object().unwrap().clone());
        json!({"name": claim, "protocol": "openid-connect", "protocolMapper": "oidc-usermodel-attribute-mapper", "config": config})
    };
    let mappers = [
        mapper("x.number", "floor", json!({"jsonType.label": "int"})),
        mapper("x.flag", "remote", json!({"jsonType.label": "boolean"})),
        mapper("x.list", "floor", json!({"multivalued": "true"})),
        mapper(r"x.a\.b", "firstName", json!({})),
        mapper("x.inherited", "office", json!({})),
        mapper("x.absent", "nothing", json!({})),
        mapper(
            "all",
            "floor",
            json!({"multivalued": "true", "aggregate.attrs": "true"}),
        ),
        mapper(
            "in_id",
            "floor",
            json!({"access.token.claim": "false", "id.token.claim": "true"}),
        ),
        mapper(
            "not_introspected",
            "floor",
            json!({"introspection.token.claim": "false"}),
        ),
    ];
    let realm = keycloak.realm_with(|realm| {
        realm["users"][0]["attributes"] = json!({"floor": ["3"], "remote": ["true"]});
        realm["groups"][0]["attributes"] = json!({"office": ["Oslo"], "floor": ["1"]});
        realm["clients"][0]["protocolMappers"]
            .as_array_mut()
            .unwrap()
            .extend(mappers);
        realm["clients"][2]["defaultClientScopes"] = json!(["email"]);
    });
    let realm = realm.await;
    let tokens = realm.login("api", "alice").await;
    let access = claims_of(&tokens.access_token);
    assert_eq!(
        access["x"],
        json!({"number": 3, "flag": true, "list": ["3"], "a.b": "Alice", "inherited": "Oslo"})
    );
    assert_eq!(sorted(&access["all"]), ["1", "3"]);

    let userinfo = Call::get(format!("{}/protocol/openid-connect/userinfo", realm.issuer));
    let places = [
        (access, [true, false, true]),
        (claims_of(&tokens.id_token), [false, true, false]),
        (
            userinfo.bearer(&tokens.access_token).send().await.json(),
            [false, true, false],
        ),
        (
            realm.introspect("api", &tokens.access_token).await,
            [true, false, false],
        ),
    ];
    for (claims, expected) in places {
        assert_eq!(
            ["x", "in_id", "not_introspected"].map(|name| claims.get(name).is_some()),
            expected,
            "{claims}"
        );
    }

    let bare = claims_of(&realm.login("unmapped", "alice").await.access_token);
    let present = ["email", "sub", "name", "realm_access"].map(|name| bare.get(name).is_some());
    assert_eq!(present, [true, false, false, false]);
}
