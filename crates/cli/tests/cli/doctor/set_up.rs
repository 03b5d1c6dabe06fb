//! Faults of the service's settings and of its realm.

use super::*;

on_real_keycloak!(
    a_healthy_set_up_passes,
    faults_of_the_set_up_are_named,
    another_host_name_passes_as_an_alias
);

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
