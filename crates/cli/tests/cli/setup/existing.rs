//! In a realm that others have set up.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tower_keycloak_tests::{Keycloak, claims_of, on_real_keycloak};

use super::{EVERYTHING, SITE, Service};

on_real_keycloak!(
    only_what_the_plan_lists_changes,
    an_unmanaged_attribute_is_not_declared_in_silence,
    what_somebody_chose_stops_the_whole_plan,
    a_realm_without_the_built_in_scopes_gets_their_claims,
);

/// To the export's existing objects. Each line is a step of the plan, or a detail of one.
const ADDED: &str = include_str!("added.txt");

/// A line for each value. The items of a list are told apart by name, since their order varies.
fn lines(path: &str, value: &Value, into: &mut BTreeSet<String>) {
    match value {
        Value::Object(members) => members
            .iter()
            .for_each(|(name, value)| lines(&format!("{path}/{name}"), value, into)),
        Value::Array(items) => {
            for item in items {
                let name = ["clientId", "username", "name", "alias", "client"]
                    .into_iter()
                    .find_map(|key| item[key].as_str());
                lines(
                    &name.map_or(path.into(), |name| format!("{path}/{name}")),
                    item,
                    into,
                );
            }
        }
        // The user profile is JSON within a string, and is compared by itself.
        _ if path.ends_with("kc.user.profile.config") => {}
        _ => drop(into.insert(format!("{path} = {value}"))),
    }
}

async fn export(service: &Service) -> BTreeSet<String> {
    let call = service.realm.admin(
        "POST",
        "/partial-export?exportClients=true&exportGroupsAndRoles=true",
        None,
    );
    let mut all = BTreeSet::new();
    lines("", &call.await.expect(200).json(), &mut all);
    lines("/profile", &service.get("/users/profile").await, &mut all);
    lines("/secret", &service.client("api").await["secret"], &mut all);
    all
}

fn make_unusual(realm: &mut Value) {
    let settings = json!({
        "oauth2DeviceCodeLifespan": 77, "oauth2DevicePollingInterval": 9, "bruteForceProtected": true,
        "internationalizationEnabled": true, "supportedLocales": ["en", "de"], "revokeRefreshToken": true,
        "attributes": {"cibaInterval": "9", "parRequestUriLifespan": "33", "own": "kept"},
        "smtpServer": {"host": "127.0.0.1", "port": "1", "from": "sso@example.test", "auth": "true", "user": "u", "password": "p"},
        "clientProfiles": {"profiles": [{"name": "own", "executors": []}]},
        "clientPolicies": {"policies": [{"name": "own", "enabled": true, "conditions": [], "profiles": ["own"]}]},
        "webAuthnPolicyRpEntityName": "Acme", "otpPolicyDigits": 8, "defaultGroups": ["/staff"],
        "eventsEnabled": true, "eventsExpiration": 900, "enabledEventTypes": ["LOGIN", "LOGOUT"],
        "eventsListeners": ["jboss-logging", "email"], "adminEventsDetailsEnabled": true,
    });
    realm
        .as_object_mut()
        .unwrap()
        .extend(settings.as_object().unwrap().clone());
    realm["clients"][0] = json!({
        "clientId": "api", "secret": "api-secret", "description": "kept", "standardFlowEnabled": false,
        "serviceAccountsEnabled": true, "authorizationServicesEnabled": true, "fullScopeAllowed": false,
        "frontchannelLogout": true, "rootUrl": "https://old.example", "redirectUris": ["/old/*"], "webOrigins": [],
        "attributes": {"access.token.lifespan": "120", "backchannel.logout.revoke.offline.tokens": "true"},
        "authorizationSettings": {"resources": [{"name": "invoice"}]},
    });
    let spa = &mut realm["clients"][1];
    spa["fullScopeAllowed"] = json!(false);
    spa["attributes"] = json!({"backchannel.logout.url": "https://spa.example/logout"});
    (spa["defaultClientScopes"], spa["optionalClientScopes"]) =
        (json!(["profile"]), json!(["roles", "phone"]));
}

async fn only_what_the_plan_lists_changes(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        make_unusual(realm);
        realm["users"][2]["clientRoles"] = json!({"realm-management": ["realm-admin"]});
    });
    let service = Service::of(realm.await).with("KEYCLOAK_ADMIN_PASSWORD", "carol-password");
    let mut profile = service.get("/users/profile").await;
    profile["unmanagedAttributePolicy"] = json!("ADMIN_VIEW");
    profile["attributes"].as_array_mut().unwrap().push(json!({
        "name": "cost.centre", "displayName": "Cost centre", "multivalued": true, "group": "user-metadata",
        "validations": {"length": {"max": 9}}, "annotations": {"inputType": "text"},
        "permissions": {"view": ["admin", "user"], "edit": ["admin", "user"]},
    }));
    service
        .realm
        .admin("PUT", "/users/profile", Some(profile))
        .await
        .expect(200);
    let before = export(&service).await;

    let own = [
        "--admin-user",
        "carol",
        "--admin-realm",
        &service.realm.name,
        "--browser-login",
        SITE,
    ];
    let arguments = [
        EVERYTHING,
        &own,
        &["--caller", "spa", "--role", "admin", "--role", "editor"],
    ]
    .concat();
    let plan = service.setup(&arguments).await;
    assert_eq!(export(&service).await, before);
    for words in [
        "review the values that they have set",
        "go to https://spa.example/logout",
    ] {
        assert!(plan.contains(words), "{plan}");
    }
    service.apply(&arguments).await;

    let after = export(&service).await;
    assert_eq!(
        before.difference(&after).collect::<Vec<_>>(),
        [
            "/adminEventsEnabled = false",
            "/clients/api/attributes/post.logout.redirect.uris = \"+\"",
            "/clients/api/frontchannelLogout = true",
            "/clients/api/optionalClientScopes = \"organization\"",
            "/clients/api/standardFlowEnabled = false",
            "/clients/spa/optionalClientScopes = \"roles\"",
            "/organizationsEnabled = false",
            "/profile/attributes/cost.centre/permissions/edit = \"user\"",
        ]
    );
    let made = [
        "/clients/web/",
        "/clientScopes/api-claims/",
        "/roles/client/api/orders:read/all é/",
    ];
    let added: Vec<_> = after
        .difference(&before)
        .filter(|line| !made.iter().any(|start| line.starts_with(start)))
        .collect();
    assert_eq!(added, ADDED.lines().collect::<Vec<_>>());

    let token = service.realm.login("spa", "alice").await.access_token;
    let checks = [
        "--revocation",
        "--browser-login",
        SITE,
        "--require-role",
        "admin",
        "--require-role",
        "editor",
    ];
    let report = crate::run(
        &[&["doctor"], &checks[..]].concat(),
        &service.variables,
        &token,
    )
    .await;
    assert!(report.succeeded, "{}", report.stdout);

    // Somebody turns a mapper off again.
    let scopes = service.get("/client-scopes").await;
    let scope = scopes
        .as_array()
        .unwrap()
        .iter()
        .find(|scope| scope["name"] == "api-claims")
        .unwrap();
    let mut mapper = scope["protocolMappers"][0].clone();
    mapper["config"]["introspection.token.claim"] = json!("false");
    let [scope, id] = [&scope["id"], &mapper["id"]].map(|id| id.as_str().unwrap().to_owned());
    let path = format!("/client-scopes/{scope}/protocol-mappers/models/{id}");
    service
        .realm
        .admin("PUT", &path, Some(mapper))
        .await
        .expect(204);
    assert!(
        service
            .apply(&arguments)
            .await
            .contains("1. Have the mapper")
    );
}

async fn what_somebody_chose_stops_the_whole_plan(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        realm["clients"][1]["protocolMappers"][1]["config"]["full.path"] = json!("false");
        realm["users"][1]["clientRoles"] =
            json!({"realm-management": ["query-clients", "view-users"]});
        let more = [
            json!({"clientId": "off", "enabled": false}),
            json!({"clientId": "old", "protocol": "saml"}),
        ];
        realm["clients"].as_array_mut().unwrap().extend(more);
    });
    let mut service = Service::of(realm.await);
    let (before, variables, name) = (
        export(&service).await,
        service.variables.clone(),
        service.realm.name.clone(),
    );
    let (secret, password) = ("KEYCLOAK_CLIENT_SECRET", "KEYCLOAK_ADMIN_PASSWORD");
    let as_bob = ["--admin-user", "bob", "--admin-realm", &name];
    for ((variable, value), arguments, words) in [
        (
            (secret, "another"),
            &[][..],
            "has other credentials than the service",
        ),
        (("KEYCLOAK_CLIENT_ID", "spa"), &[], "is a public client"),
        ((secret, "api-secret"), &["--caller", "off"], "is disabled"),
        (
            (secret, "api-secret"),
            &["--caller", "old"],
            "is not an OpenID Connect client",
        ),
        (
            (secret, "api-secret"),
            &["--caller", "spa", "--groups"],
            "get the claim \"groups\" in another form",
        ),
        ((password, "wrong"), &as_bob, "Invalid user credentials"),
        ((password, "bob-password"), &as_bob, "lacks a right"),
        (
            ("KEYCLOAK_INTERNAL_URL", &format!("{}/auth", keycloak.url)),
            &[],
            "/auth",
        ),
    ] {
        service.variables.clone_from(&variables);
        service = service.with(variable, value);
        let run = service
            .try_setup(&[arguments, &["--revocation", "--apply"]].concat())
            .await;
        let output = run.stdout + &run.stderr;
        assert!(
            !run.succeeded && output.contains(words),
            "{words}: {output}"
        );
    }
    assert_eq!(export(&service).await, before);

    service.variables = variables;
    let service = service.with("KEYCLOAK_CLIENT_ID", "spa");
    service
        .apply(&["--revocation", "--replace-credentials"])
        .await;
    service.assert_healthy(&["--revocation"], "").await;
}

async fn a_realm_without_the_built_in_scopes_gets_their_claims(keycloak: Keycloak) {
    let realm = keycloak.realm_with(|realm| {
        realm["clientScopes"] = json!([{"name": "own", "protocol": "openid-connect"}])
    });
    let service = Service::of(realm.await);
    service
        .apply(&["--caller", "unmapped", "--organizations", "--revocation"])
        .await;
    let token = service.realm.login("unmapped", "alice").await.access_token;
    assert_eq!(claims_of(&token)["aud"], "api");
    service
        .assert_healthy(
            &[
                "--revocation",
                "--require-role",
                "admin",
                "--require-role",
                "editor",
            ],
            &token,
        )
        .await;
}

async fn an_unmanaged_attribute_is_not_declared_in_silence(keycloak: Keycloak) {
    let service = Service::of(keycloak.realm().await);
    let mut profile = service.get("/users/profile").await;
    for (policy, warns) in [("ENABLED", true), ("ADMIN_EDIT", false)] {
        profile["unmanagedAttributePolicy"] = json!(policy);
        let changed = service
            .realm
            .admin("PUT", "/users/profile", Some(profile.clone()));
        changed.await.expect(200);
        let plan = service.setup(&["--claim", "tenant"]).await;
        assert_eq!(plan.contains("declare it as multivalued"), warns, "{plan}");
    }
    service.apply(&["--claim", "tenant"]).await;
    assert_eq!(service.get("/users/profile").await, profile);
}
