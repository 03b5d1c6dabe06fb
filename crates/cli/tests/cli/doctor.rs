use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use serde_json::{Value, json};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Call, Keycloak, Realm, Version, claims_of, give_rights, on_real_keycloak, serve, unique,
};

use crate::run;

on_real_keycloak!(
    a_healthy_set_up_passes,
    faults_of_the_set_up_are_named,
    faults_of_the_token_are_named,
    logouts_that_cannot_arrive_are_named,
    what_cannot_be_checked_again_is_named
);

async fn healthy(keycloak: &Keycloak, change: impl FnOnce(&mut Value)) -> Realm {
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
async fn diagnose(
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
fn assert_names(diagnosis: String, words: &[&str]) {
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
        diagnose(&realm, &[], &[], &front, "failure").await,
        &["front-channel logout is on", "events are off"],
    );
    assert_names(
        diagnose(&realm, &[], &[], &untold, "failure").await,
        &["has no back-channel logout URL", "Realm settings > Events"],
    );
    assert_eq!(
        diagnose(
            &realm,
            &[("KEYCLOAK_VALIDATION", "introspect")],
            &[],
            &untold,
            "failure"
        )
        .await,
        ""
    );
    assert_eq!(
        diagnose(
            &realm,
            &[],
            &[],
            &realm.service_token("api").await,
            "failure"
        )
        .await,
        ""
    );

    let pollers = healthy(&keycloak, |realm| {
        give_rights(realm, "api", &["view-users", "view-events"]);
        realm["eventsEnabled"] = json!(false);
    });
    let pollers = pollers.await;
    let token = pollers.login("spa", "alice").await.access_token;
    assert_names(
        diagnose(&pollers, &[], &[], &token, "failure").await,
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
