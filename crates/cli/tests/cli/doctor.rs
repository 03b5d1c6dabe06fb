use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use serde_json::{Value, json};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Call, Folder, Keycloak, Nginx, Realm, Version, claims_of, free_port, give_rights,
    on_real_keycloak, serve, unique,
};

use crate::run;

on_real_keycloak!(
    a_healthy_set_up_passes,
    faults_of_the_set_up_are_named,
    faults_of_the_token_are_named,
    logouts_that_cannot_arrive_are_named,
    what_cannot_be_checked_again_is_named,
    a_right_never_turns_a_pass_into_a_failure,
    missing_groups_and_organizations_are_explained,
    another_host_name_passes_as_an_alias
);

pub(crate) async fn healthy(keycloak: &Keycloak, change: impl FnOnce(&mut Value)) -> Realm {
    let realm = keycloak.realm_with(|realm| {
        give_rights(realm, "api", &["view-users", "view-clients", "view-events"]);
        (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
        realm["clients"][1]["attributes"] =
            json!({"backchannel.logout.url": "http://127.0.0.1:1/"});
        change(realm);
    });
    realm.await
}

/// The checks with this status, as text.
pub(crate) async fn diagnose(
    realm: &Realm,
    changes: &[(&'static str, &str)],
    arguments: &[&str],
    token: &str,
    status: &str,
) -> String {
    let variables: Vec<_> = realm
        .variables("api")
        .into_iter()
        .chain(
            changes
                .iter()
                .map(|(name, value)| (*name, value.to_string())),
        )
        .collect();
    let run = run(
        &[&["doctor", "--json"], arguments].concat(),
        &variables,
        token,
    )
    .await;
    let report: Value = serde_json::from_str(&run.stdout).unwrap();
    assert_eq!(report["ok"], run.succeeded);
    assert!(
        !run.stdout.contains("-secret") && !run.stdout.contains("eyJ"),
        "{}",
        run.stdout
    );
    let checks: Vec<_> = report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|check| check["status"] == status)
        .collect();
    assert!(status != "failure" || checks.is_empty() == run.succeeded);
    checks
        .iter()
        .map(|check| {
            format!(
                "{}: {} => {}\n",
                check["name"], check["found"], check["fix"]
            )
            .replace("\\\"", "'")
        })
        .collect()
}

#[track_caller]
pub(crate) fn assert_names(diagnosis: String, words: &[&str]) {
    assert!(
        words.iter().all(|word| diagnosis.contains(word)),
        "{words:?} in {diagnosis}"
    );
}

async fn a_healthy_set_up_passes(keycloak: Keycloak) {
    let realm = healthy(&keycloak, |_| {}).await;
    let token = realm.login("spa", "alice").await.access_token;
    let viewer = json!([realm.admin("GET", "/roles/viewer", None).await.json()]);
    realm
        .admin(
            "POST",
            &format!(
                "/users/{}/role-mappings/realm",
                claims_of(&token)["sub"].as_str().unwrap()
            ),
            Some(viewer),
        )
        .await
        .expect(204);

    let file = std::env::temp_dir().join(unique("env"));
    let lines: String = realm
        .variables("api")
        .iter()
        .map(|(name, value)| format!("export {name}=\"{value}\" # note\r\n"))
        .collect();
    std::fs::write(
        &file,
        format!("\u{feff}{lines}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    let pasted = format!("\"Bearer {}\r\n{}\"\n", &token[..80], &token[80..]);
    let plain = run(
        &[
            "doctor",
            "--env-file",
            file.to_str().unwrap(),
            "--require-role",
            "editor",
        ],
        &[],
        &pasted,
    )
    .await;
    std::fs::remove_file(file).unwrap();
    assert!(plain.succeeded, "{}{}", plain.stdout, plain.stderr);
    assert_names(
        plain.stdout,
        &[
            "[ok  ] clock",
            "[ok  ] token signature",
            "editor (client api)",
            "admin (realm) given directly",
            "member (realm) through the group /staff/eu",
            "it lacks viewer: granted after it was issued",
            "[ok  ] verdict",
        ],
    );
    assert_names(
        diagnose(
            &realm,
            &[],
            &["--require-role", "viewer"],
            &token,
            "failure",
        )
        .await,
        &["the user has it now"],
    );
    assert_eq!(diagnose(&realm, &[], &[], "", "failure").await, "");
}

async fn faults_of_the_set_up_are_named(keycloak: Keycloak) {
    let realm = healthy(&keycloak, |_| {}).await;
    // The same server, as it is when started with --http-relative-path=/auth.
    let real = keycloak.url.clone();
    let behind_prefix = async move |request: Request| {
        Call::get(format!("{real}{}", request.uri()))
            .send()
            .await
            .text
    };
    let prefixed = serve(Router::new().nest("/auth", Router::new().fallback(behind_prefix))).await;
    let token = realm.login("spa", "alice").await.access_token;
    let issuer = |server: &str, name: &str| format!("{server}/realms/{name}");

    type Case<'a> = (&'a [(&'static str, &'a str)], &'a [&'a str]);
    let cases: [Case<'_>; 7] = [
        (
            &[(
                "KEYCLOAK_ISSUER",
                &issuer(&format!("{}/auth", keycloak.url), &realm.name),
            )],
            &["has no /auth prefix", &realm.issuer],
        ),
        (
            &[("KEYCLOAK_ISSUER", &issuer(&prefixed, &realm.name))],
            &["has an /auth prefix"],
        ),
        (
            &[("KEYCLOAK_ISSUER", &issuer(&keycloak.url, "nowhere"))],
            &["has no realm 'nowhere'"],
        ),
        (
            &[("KEYCLOAK_ISSUER", &issuer("http://127.0.0.1:1", "x"))],
            &["reachability", "refused"],
        ),
        (
            &[("KEYCLOAK_CLIENT_SECRET", "wrong-secret")],
            &["a wrong secret", "Clients > api > Credentials"],
        ),
        (
            &[
                ("KEYCLOAK_INTERNAL_URL", &keycloak.other_url()),
                ("KEYCLOAK_VALIDATION", "introspect"),
            ],
            &["calls itself http://localhost", "--hostname"],
        ),
        (
            &[("KEYCLOAK_JWT_LEEWAY", "soon")],
            &["settings", "KEYCLOAK_JWT_LEEWAY"],
        ),
    ];
    for (changes, words) in cases {
        assert_names(
            diagnose(&realm, changes, &[], &token, "failure").await,
            words,
        );
    }
    let without_right = healthy(&keycloak, |realm| {
        give_rights(realm, "api", &["manage-users", "query-clients"])
    })
    .await;
    assert_names(
        diagnose(
            &without_right,
            &[("FEATURE_ROLES_CLIENT_ID", "api")],
            &[],
            "",
            "failure",
        )
        .await,
        &["without view-clients", "Service accounts roles"],
    );
    for (client, words) in [("api", "manage-users"), ("nowhere", "has no client")] {
        let variables = [("FEATURE_ROLES_CLIENT_ID", client)];
        assert_names(
            diagnose(&realm, &variables, &[], "", "failure").await,
            &[words],
        );
    }
    let never_asks = [("KEYCLOAK_INTERNAL_URL", &*keycloak.other_url())];
    assert_eq!(diagnose(&realm, &never_asks, &[], "", "failure").await, "");
}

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

async fn another_host_name_passes_as_an_alias(keycloak: Keycloak) {
    let realm = healthy(&keycloak, |_| {}).await;
    let alias = format!("{}/realms/{}", keycloak.other_url(), realm.name);
    let form = [
        ("grant_type", "password"),
        ("client_id", "spa"),
        ("username", "alice"),
        ("password", "alice-password"),
    ];
    let token = Call::post(format!("{alias}/protocol/openid-connect/token"))
        .form(&form)
        .send()
        .await
        .text;
    let variables = [
        ("KEYCLOAK_ISSUER_ALIASES", &*alias),
        ("KEYCLOAK_VALIDATION", "hybrid"),
    ];
    assert_names(
        diagnose(&realm, &variables, &[], &token, "ok").await,
        &[
            &format!("also known as {alias}"),
            "the service accepts this token",
        ],
    );
    let unreachable = [
        ("KEYCLOAK_ISSUER_ALIASES", "http://127.0.0.1:1"),
        variables[1],
    ];
    assert_names(
        diagnose(&realm, &unreachable, &[], "", "failure").await,
        &["issuer aliases"],
    );
}

#[tokio::test]
async fn a_misspelled_name_is_a_warning_in_the_environment_and_in_a_file() {
    let realm = FakeRealm::start().await;
    let file = std::env::temp_dir().join(unique("env"));
    let text = "KEYCLOAK_ISSUER=${REALM_URL}\nKEYCLOAK_AUDIENCE=api\nKEYCLOAK_VALIDATON=hybrid\nKEYCLOAK_ADMIN=admin\n";
    std::fs::write(&file, text).unwrap();
    let variables = [
        ("REALM_URL", realm.issuer()),
        ("KEYCLOAK_JWT_LEWAY", "5".into()),
        ("KEYCLOAK_PORT", "80".into()),
    ];
    for command in [&["doctor"][..], &["setup", "--json"]] {
        let run = run(
            &[command, &["--env-file", file.to_str().unwrap()]].concat(),
            &variables,
            "",
        )
        .await;
        let output = run.stdout + &run.stderr;
        assert!(
            run.succeeded && output.matches("warn").count() == 2,
            "{output}"
        );
        assert_names(output, &["KEYCLOAK_VALIDATION", "KEYCLOAK_JWT_LEEWAY"]);
    }
    std::fs::remove_file(file).unwrap();
}

#[tokio::test]
#[ignore = "needs nginx: run scripts/test"]
async fn an_untrusted_certificate_gets_advice_of_its_own() {
    let (folder, port) = (Folder::default(), free_port());
    folder.server_certificate(&["localhost"]);
    let _nginx = Nginx::start(&folder, port, "server", "location / { return 404; }").await;
    let mut variables = vec![
        (
            "KEYCLOAK_ISSUER",
            format!("https://localhost:{port}/realms/acme"),
        ),
        ("KEYCLOAK_AUDIENCE", "api".into()),
        ("KEYCLOAK_TIMEOUT", "60".into()),
    ];
    let report = run(&["doctor"], &variables, "").await.stdout;
    assert!(
        report.contains("KEYCLOAK_CA_FILE") && !report.contains("start Keycloak"),
        "{report}"
    );

    variables.push((
        "KEYCLOAK_CA_FILE",
        folder.path("ca.pem").display().to_string(),
    ));
    assert_names(
        run(&["doctor"], &variables, "").await.stdout,
        &["404 Not Found"],
    );
}

#[tokio::test]
async fn a_bound_token_is_judged_as_if_it_had_its_proof() {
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
    let realm = Keycloak::stand_in().await.realm().await;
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
