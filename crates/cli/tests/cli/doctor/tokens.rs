//! Why a token is refused, or lacks a role, a group or an organization.

use super::*;

on_real_keycloak!(
    faults_of_the_token_are_named,
    a_role_outside_the_clients_scope_is_explained,
    missing_groups_and_organizations_are_explained
);

async fn faults_of_the_token_are_named(keycloak: Keycloak) {
    let realm = healthy(&keycloak, |realm| {
        let like_spa = |name: &str, key: &str, value: Value| {
            let mut client = realm["clients"][1].clone();
            (client["clientId"], client[key]) = (json!(name), value);
            client
        };
        let more = [
            like_spa(
                "no-basic",
                "defaultClientScopes",
                json!(["profile", "roles"]),
            ),
            like_spa(
                "no-roles",
                "defaultClientScopes",
                json!(["profile", "basic"]),
            ),
            like_spa("brief", "attributes", json!({"access.token.lifespan": "1"})),
        ];
        realm["clients"].as_array_mut().unwrap().extend(more);
    });
    let realm = realm.await;
    let token = async |client, user| realm.login(client, user).await.access_token;
    let failures = async |changes: &[(&'static str, &str)], arguments: &[&str], token: String| {
        diagnose(&realm, changes, arguments, &token, "failure").await
    };
    let brief = token("brief", "alice").await;

    assert_names(
        failures(&[], &[], token("unmapped", "carol").await).await,
        &["token audience", "Configure a new mapper > Audience"],
    );
    let by_azp = [
        ("KEYCLOAK_AUDIENCE", "api,unmapped"),
        ("KEYCLOAK_VALIDATION", "introspect"),
    ];
    let only_introspection = failures(&by_azp, &[], token("unmapped", "carol").await).await;
    match keycloak.version {
        tower_keycloak_tests::Version::V26_7 => assert_names(
            only_introspection,
            &[
                "token introspection",
                "lacks our client 'api'",
                "audience mapper",
            ],
        ),
        tower_keycloak_tests::Version::V26_4 => assert_eq!(only_introspection, ""),
    }
    assert_names(
        failures(&[], &[], realm.login("api", "alice").await.id_token).await,
        &["token type", "found 'ID'", "not the `id_token`"],
    );
    assert_names(
        failures(&[], &[], token("no-basic", "alice").await).await,
        &["token subject", "lacks the `basic` scope"],
    );
    assert_names(
        failures(
            &[],
            &["--require-role", "admin"],
            token("no-roles", "alice").await,
        )
        .await,
        &["'no-roles' lacks the `roles` scope"],
    );
    let light = failures(&[], &[], token("light", "alice").await).await;
    assert!(
        light.contains("it is a lightweight token") && !light.contains("lacks the `basic`"),
        "{light}"
    );
    assert_eq!(
        failures(
            &[("KEYCLOAK_VALIDATION", "hybrid")],
            &[],
            token("light", "alice").await
        )
        .await,
        ""
    );
    assert_names(
        failures(&[], &["--require-role", "admin"], token("spa", "bob").await).await,
        &["from 'client stranger', which the role policy does not read"],
    );
    assert_eq!(
        failures(
            &[],
            &["--require-role", "admin", "--roles-of", "stranger"],
            token("spa", "bob").await
        )
        .await,
        ""
    );
    assert_names(
        failures(
            &[],
            &["--require-role", "Viewer"],
            token("spa", "bob").await,
        )
        .await,
        &["has 'viewer', and matching is exact in letter case"],
    );

    let mut elsewhere = Call::post(format!(
        "{}/realms/{}/protocol/openid-connect/token",
        keycloak.other_url(),
        realm.name
    ));
    elsewhere = elsewhere.form(&[
        ("grant_type", "client_credentials"),
        ("client_id", "api"),
        ("client_secret", "api-secret"),
    ]);
    assert_names(
        failures(&[], &[], elsewhere.send().await.text).await,
        &["token issuer", "http://localhost", "--hostname"],
    );
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_names(
        failures(&[("KEYCLOAK_JWT_LEEWAY", "0")], &[], brief).await,
        &["token expiry", "the token expired"],
    );
}

async fn a_role_outside_the_clients_scope_is_explained(keycloak: Keycloak) {
    let narrow = |realm: &mut Value| realm["clients"][1]["fullScopeAllowed"] = json!(false);
    let realm = healthy(&keycloak, narrow).await;
    let default_role = realm
        .admin("GET", "/roles/offline_access", None)
        .await
        .json();
    let token = realm.login("spa", "alice").await.access_token;
    let mappings = format!(
        "/users/{}/role-mappings/realm",
        claims_of(&token)["sub"].as_str().unwrap()
    );
    realm
        .admin("POST", &mappings, Some(json!([default_role])))
        .await
        .expect(204);

    let required = ["--require-role", "full_admin"];
    let failures = diagnose(&realm, &[], &required, &token, "failure").await;
    assert_names(failures, &["required role", "Full scope allowed"]);
    let warnings = diagnose(&realm, &[], &[], &token, "warning").await;
    assert!(!warnings.contains("offline_access"), "{warnings}");
    assert_names(warnings, &["newer roles", "full_admin"]);
}

async fn missing_groups_and_organizations_are_explained(keycloak: Keycloak) {
    let realm = healthy(&keycloak, |realm| {
        realm["organizationsEnabled"] = json!(true);
        let organization = |alias: &str| json!({"name": alias, "alias": alias, "enabled": true, "domains": [{"name": format!("{alias}.test")}], "members": [{"username": "alice"}]});
        realm["organizations"] = json!([organization("acme"), organization("globex")]);
        let mut bare = realm["clients"][1].clone();
        bare["clientId"] = json!("bare");
        bare["protocolMappers"][1]["config"]["full.path"] = json!("false");
        realm["clients"].as_array_mut().unwrap().push(bare);
    });
    let realm = realm.await;
    let (group, organization) = ("--require-group", "--require-organization");
    for (client, scope, option, name, words) in [
        ("spa", "openid", group, "/staff/eu", ""),
        ("spa", "openid", group, "eu", "require the full path"),
        (
            "spa",
            "openid",
            group,
            "staff/eu",
            "has the group '/staff/eu'",
        ),
        ("spa", "openid", group, "/Staff/EU", "exact in letter case"),
        (
            "spa",
            "openid",
            group,
            "/staff",
            "a subgroup does not stand for its parent",
        ),
        ("spa", "openid", group, "/sales", "other groups only"),
        ("bare", "openid", group, "/staff/eu", "'Full group path' on"),
        (
            "api",
            "openid",
            group,
            "/staff/eu",
            "add a Group Membership mapper",
        ),
        ("spa", "organization:*", organization, "acme", ""),
        (
            "spa",
            "organization:*",
            organization,
            "ACME",
            "has the organization 'acme'",
        ),
        (
            "spa",
            "organization:*",
            organization,
            "initech",
            "> Members",
        ),
        (
            "spa",
            "openid",
            organization,
            "acme",
            "it takes the scope `organization`",
        ),
        (
            "spa",
            "organization",
            organization,
            "acme",
            "needs the scope `organization:*`",
        ),
    ] {
        let form = [
            ("grant_type", "password"),
            ("scope", scope),
            ("username", "alice"),
            ("password", "alice-password"),
        ];
        let token = realm.post("token", client, &form).await.expect(200).text;
        let failures = diagnose(&realm, &[], &[option, name], &token, "failure").await;
        assert!(
            failures.contains(words) && failures.is_empty() == words.is_empty(),
            "{name}: {failures}"
        );
    }
    let token = realm.login("spa", "alice").await.access_token;
    let sales = realm
        .admin("POST", "/groups", Some(json!({"name": "sales"})))
        .await;
    let sales = sales.header("location").rsplit('/').next().unwrap();
    let membership = format!(
        "/users/{}/groups/{sales}",
        claims_of(&token)["sub"].as_str().unwrap()
    );
    realm.admin("PUT", &membership, None).await.expect(204);
    assert_names(
        diagnose(&realm, &[], &[group, "/sales"], &token, "failure").await,
        &["the user is in it now"],
    );
    assert_names(
        diagnose(&realm, &[], &[group, "/staff"], "", "failure").await,
        &["pipe one"],
    );
}

#[tokio::test]
async fn a_bound_token_is_validated_as_if_it_had_its_proof() {
    let realm = FakeRealm::start().await;
    let variables = [
        ("KEYCLOAK_ISSUER", realm.issuer()),
        ("KEYCLOAK_AUDIENCE", "api".into()),
    ];
    let bound = Token::user("alice")
        .claim("typ", "DPoP")
        .claim("cnf", json!({"jkt": "thumbprint"}));
    let pasted = format!("DPoP {}", realm.sign(bound));
    let report = run(&["doctor"], &variables, &pasted).await;
    assert!(report.succeeded, "{}{}", report.stdout, report.stderr);
    assert_names(
        report.stdout,
        &[
            "[warn] token binding",
            "the DPoP scheme and a proof",
            "[ok  ] verdict",
        ],
    );
}

#[tokio::test]
async fn the_admin_level_follows_the_services_variables() {
    let realm = Keycloak::mock().await.realm().await;
    let token = realm.login("spa", "bob").await.access_token;
    for (changes, level) in [
        (&[][..], Some("viewer")),
        (&[("FULL_ADMIN_ROLE", "viewer")], Some("full_admin")),
        (&[("VIEWER_ROLE", "auditor")], None),
    ] {
        let changes = changes.iter().map(|(name, role)| (*name, role.to_string()));
        let variables = [realm.variables("api"), changes.collect()].concat();
        let report = run(&["doctor"], &variables, &token).await.stdout;
        let line = report.lines().find(|line| line.contains("admin level"));
        let shown = line.and_then(|line| line.split_whitespace().last());
        assert_eq!(shown, level, "{report}");
    }
}
