//! From a Keycloak that has no such realm.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair};
use aws_lc_rs::{rsa, signature::RsaKeyPair};
use axum::Router;
use axum::extract::Request;
use axum::http::{Method, StatusCode};
use axum::routing::get;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use tower_keycloak::Principal;
use tower_keycloak_tests::{
    Browser, Call, Keycloak, claims_of, eventually, on_real_keycloak, serve, unique,
};

use super::{EVERYTHING, SECRET, SITE, Service};

on_real_keycloak!(
    one_command_makes_a_realm_that_works,
    the_file_for_import_gives_the_same_realm,
    an_interrupted_run_resumes,
    a_new_secret_is_shown_once_and_odd_names_work,
    each_kind_of_credential_is_registered,
);

/// Fills in Keycloak's form, which with organizations asks for the name and the password in turn.
async fn log_in(browser: &mut Browser, url: &str) -> String {
    let mut answer = browser.navigate(url).await;
    for _ in 0..2 {
        if answer.status == 200 {
            let action = answer.text.split(" action=\"").nth(1).unwrap();
            let action = action.split('"').next().unwrap().replace("&amp;", "&");
            let form = [("username", "alice"), ("password", "alice-password")];
            answer = browser.send(Call::post(action).form(&form)).await;
        }
    }
    answer.expect(302).header("location").into()
}

/// As the caller's page would get it. The verifier and its challenge are RFC 7636's.
async fn token_of_the_caller(service: &Service) -> String {
    let redirect_uri = "https://web.example/callback";
    let url = format!(
        "{}/protocol/openid-connect/auth?client_id=web&response_type=code&scope=openid&redirect_uri={redirect_uri}\
         &code_challenge_method=S256&code_challenge=E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM",
        service.realm.issuer
    );
    let callback = log_in(&mut Browser::default(), &url).await;
    let form = [
        ("grant_type", "authorization_code"),
        ("client_id", "web"),
        ("redirect_uri", redirect_uri),
        ("code", callback.rsplit_once("&code=").unwrap().1),
        (
            "code_verifier",
            "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk",
        ),
    ];
    let call = Call::post(format!(
        "{}/protocol/openid-connect/token",
        service.realm.issuer
    ));
    let answer = call
        .header("origin", "https://web.example")
        .form(&form)
        .send()
        .await
        .expect(200);
    assert_eq!(
        answer.header("access-control-allow-origin"),
        "https://web.example"
    );
    answer.string("access_token")
}

#[track_caller]
fn assert_has_every_claim(claims: &Value, user: &str) {
    let names = ["sub", "groups", "organization", "cost.centre", "email"];
    let expected = [
        json!(user),
        json!(["/staff"]),
        json!(["acme"]),
        json!("42"),
        json!("alice@example.test"),
    ];
    assert_eq!(names.map(|name| claims[name].clone()), expected, "{claims}");
    assert_eq!(
        claims["resource_access"]["api"]["roles"],
        json!(["orders:read/all é"])
    );
    assert!(claims["realm_access"]["roles"].is_array(), "{claims}");
}

async fn one_command_makes_a_realm_that_works(keycloak: Keycloak) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = format!("http://{}", listener.local_addr().unwrap());
    let service = Service::without_a_realm(&keycloak).with("KEYCLOAK_STRICT_AUDIENCE", "true");
    let arguments = [EVERYTHING, &["--browser-login", &site]].concat();

    let plan = service.setup(&arguments).await;
    assert!(
        plan.contains("1. Create the realm") && plan.contains("add --apply"),
        "{plan}"
    );
    service.realm.admin("GET", "", None).await.expect(404);
    service.apply(&arguments).await;

    let alice = service.add_alice().await;
    let token = token_of_the_caller(&service).await;
    let checks = [
        "--revocation",
        "--browser-login",
        &site,
        "--require-group",
        "/staff",
        "--require-organization",
        "acme",
    ];
    service.assert_healthy(&checks, &token).await;
    service.assert_healthy(&[], "").await;
    let refused = service
        .realm
        .try_login("web", "alice", "alice-password")
        .await;
    refused.expect_error(400, "unauthorized_client");
    assert_eq!(
        service.client("web").await["attributes"]["pkce.code.challenge.method"],
        "S256"
    );
    let profile = service.get("/users/profile").await;
    assert_eq!(
        profile["attributes"][4]["permissions"]["edit"],
        json!(["admin"])
    );
    let api = service.client("api").await["id"].take();
    let account = service
        .get(&format!(
            "/clients/{}/service-account-user",
            api.as_str().unwrap()
        ))
        .await;
    let rights = service
        .get(&format!(
            "/users/{}/role-mappings",
            account["id"].as_str().unwrap()
        ))
        .await;
    let rights = rights["clientMappings"]["realm-management"]["mappings"]
        .as_array()
        .unwrap();
    let mut rights: Vec<_> = rights
        .iter()
        .map(|role| role["name"].as_str().unwrap())
        .collect();
    rights.sort_unstable();
    assert_eq!(rights, ["view-events", "view-users"]);

    let parts = tower_keycloak::Keycloak::builder(service.config())
        .revocation()
        .backchannel_logout(["web"]);
    let parts = parts.browser_login(&site).build().unwrap();
    let claims = async |user: Principal| user.claims::<Value>().unwrap().to_string();
    let app = Router::new()
        .route("/", get(claims))
        .route_layer(parts.layer())
        .merge(parts.router());
    tokio::spawn(async { axum::serve(listener, app).await });
    let mut browser = Browser::default();
    let to_keycloak = browser
        .navigate(&format!("{site}/auth/login"))
        .await
        .expect(303);
    let callback = log_in(&mut browser, to_keycloak.header("location")).await;
    browser.navigate(&callback).await.expect(303);
    let by_cookie = async || browser.with_cookies(Call::get(&site)).send().await;
    let by_token = async || Call::get(&site).bearer(&token).send().await;
    assert_has_every_claim(&by_cookie().await.expect(200).json(), &alice);
    assert_has_every_claim(&by_token().await.expect(200).json(), &alice);

    // Keycloak sends no logout token for this, so it takes the poller.
    let disabled = Some(json!({"enabled": false}));
    service
        .realm
        .admin("PUT", &format!("/users/{alice}"), disabled)
        .await
        .expect(204);
    eventually("both are refused", async || {
        [by_cookie().await.status, by_token().await.status] == [401; 2]
    })
    .await;
}

async fn the_file_for_import_gives_the_same_realm(keycloak: Keycloak) {
    let service = Service::without_a_realm(&keycloak);
    let arguments = [EVERYTHING, &["--browser-login", SITE]].concat();
    let file = service.setup(&[&arguments[..], &["--json"]].concat()).await;
    let file = serde_json::from_str(&file.replace("${KEYCLOAK_CLIENT_SECRET}", SECRET)).unwrap();
    keycloak.admin("POST", "", Some(file)).await.expect(201);

    service.assert_nothing_to_do(&arguments).await;
    let alice = service.add_alice().await;
    let token = token_of_the_caller(&service).await;
    assert_has_every_claim(&claims_of(&token), &alice);
    service
        .assert_healthy(&["--revocation", "--browser-login", SITE], &token)
        .await;
    let console = service.client("account-console").await;
    assert!(
        console["defaultClientScopes"]
            .as_array()
            .unwrap()
            .contains(&json!("roles"))
    );
    let (ours, stock) = (
        service.get("/users/profile").await,
        Service::of(keycloak.realm().await),
    );
    let stock = stock.get("/users/profile").await;
    assert_eq!(
        ours["attributes"].as_array().unwrap()[..4],
        stock["attributes"].as_array().unwrap()[..]
    );
}

/// Through a proxy with an `/auth` prefix, which loses the reply to every write.
async fn an_interrupted_run_resumes(keycloak: Keycloak) {
    let writes = Arc::new(AtomicUsize::new(0));
    let (real, count) = (keycloak.url.clone(), writes.clone());
    let forward = async move |request: Request| {
        let (head, body) = request.into_parts();
        let header = |name| head.headers.get(name).map(|value| value.to_str().unwrap());
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let mut call = Call::new(head.method.as_str(), format!("{real}{}", head.uri));
        if let Some(kind) = header("content-type") {
            call = call.body(kind, String::from_utf8_lossy(&body));
        }
        let call = header("authorization")
            .into_iter()
            .fold(call, |call, value| call.header("authorization", value));
        let answer = call.send().await;
        if head.method != Method::GET
            && head.uri.path().starts_with("/admin")
            && answer.status < 300
        {
            count.fetch_add(1, Ordering::Relaxed);
            return (StatusCode::BAD_GATEWAY, String::new());
        }
        (StatusCode::from_u16(answer.status).unwrap(), answer.text)
    };
    let proxy = serve(Router::new().nest("/auth", Router::new().fallback(forward))).await;
    let service =
        Service::without_a_realm(&keycloak).with("KEYCLOAK_INTERNAL_URL", &format!("{proxy}/auth"));
    let arguments = [EVERYTHING, &["--browser-login", SITE, "--apply"]].concat();

    let mut runs = 1;
    while let run = service.try_setup(&arguments).await
        && !run.succeeded
    {
        assert!(
            run.stderr.contains("step 1 failed") && runs < 30,
            "{}{}",
            run.stdout,
            run.stderr
        );
        runs += 1;
    }
    assert!(
        runs > 15 && writes.load(Ordering::Relaxed) == runs - 1,
        "{runs} runs"
    );
    let service = service.with("KEYCLOAK_INTERNAL_URL", &keycloak.other_url());
    let alice = service.add_alice().await;
    let token = token_of_the_caller(&service).await;
    assert_has_every_claim(&claims_of(&token), &alice);
    service
        .assert_healthy(&["--revocation", "--browser-login", SITE], &token)
        .await;
}

async fn a_new_secret_is_shown_once_and_odd_names_work(keycloak: Keycloak) {
    let service = Service::of(keycloak.unmade_realm())
        .with("KEYCLOAK_CLIENT_ID", "https://api.example/Örders & co;1")
        .with("KEYCLOAK_AUDIENCE", "orders")
        .with("FEATURE_ROLES_CLIENT_ID", "features")
        .with("DEFAULT_FEATURE_ROLES", "sites:read, ..")
        .with("GRANTABLE_FEATURE_ROLES", "sites:read, webhook:read");
    let arguments = [
        "--caller",
        "a b=com.example.app:/callback",
        "--browser-login",
        "https://portal.example/shop/",
        "--login-path",
        "/sso",
    ];
    let output = service.apply(&arguments).await;
    let secret = output
        .lines()
        .find_map(|line| line.strip_prefix("KEYCLOAK_CLIENT_SECRET="))
        .unwrap();
    let again = service.apply(&arguments).await;
    assert!(
        !again.contains(secret) && again.contains("copy it from Clients >"),
        "{again}"
    );

    let service = service.with("KEYCLOAK_CLIENT_SECRET", secret);
    let own = tower_keycloak::oauth::OAuthClient::new(&service.config()).unwrap();
    let token = own.client_credentials().await.unwrap();
    service
        .assert_healthy(&arguments[2..], token.access_token())
        .await;
    let features = service.client("features").await["id"].take();
    let roles = service
        .get(&format!("/clients/{}/roles", features.as_str().unwrap()))
        .await;
    assert_eq!(roles.as_array().unwrap().len(), 3);
}

async fn each_kind_of_credential_is_registered(keycloak: Keycloak) {
    let pem = |der: &[u8]| {
        format!(
            "-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n",
            STANDARD.encode(der)
        )
    };
    let rsa = pem(RsaKeyPair::generate(rsa::KeySize::Rsa2048)
        .unwrap()
        .as_der()
        .unwrap()
        .as_ref());
    let ec = EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING).unwrap();
    let ec = pem(ec.to_pkcs8v1().unwrap().as_ref());
    let edwards = pem(Ed25519KeyPair::generate()
        .unwrap()
        .to_pkcs8v1()
        .unwrap()
        .as_ref());
    let (key, secret) = ("KEYCLOAK_CLIENT_KEY_FILE", "KEYCLOAK_CLIENT_SECRET_FILE");
    let path = std::env::temp_dir().join(unique("credential"));

    let mut service = Service::of(keycloak.unmade_realm());
    let before = service.variables.clone();
    for (file, text, (name, value)) in [
        (key, &*rsa, ("KEYCLOAK_CLIENT_SIGNING_ALGORITHM", "PS256")),
        (
            secret,
            "mounted-secret\n",
            ("KEYCLOAK_CLIENT_AUTH", "secret_jwt"),
        ),
        (key, &ec, ("KEYCLOAK_CLIENT_KEY_ID", "second")),
        (
            secret,
            "\u{feff}other-secret\r\n",
            ("KEYCLOAK_CLIENT_AUTH", "post"),
        ),
        (key, &edwards, ("KEYCLOAK_CLIENT_KEY_ID", "")),
    ] {
        std::fs::write(&path, text).unwrap();
        service.variables.clone_from(&before);
        service = service.with(file, path.to_str().unwrap()).with(name, value);
        let output = service.apply(&["--replace-credentials"]).await;
        assert!(!output.contains("KEYCLOAK_CLIENT_SECRET="), "{output}");
        service.assert_healthy(&[], "").await;
    }

    std::fs::write(&path, "a.b.c").unwrap();
    service.variables = before;
    let service = service
        .with("KEYCLOAK_CLIENT_ID", "pod")
        .with("KEYCLOAK_CLIENT_ASSERTION_FILE", path.to_str().unwrap());
    assert!(
        service
            .setup(&[])
            .await
            .contains("add an identity provider")
    );
    std::fs::remove_file(path).unwrap();
}
