use serde_json::json;
use tower_keycloak_tests::{
    Call, Keycloak, Process, Readme, claims_of, on_every_keycloak, on_real_keycloak,
};

const BINARY: &str = env!("CARGO_BIN_EXE_admin-api");
const REALM: &str = include_str!("../realm.json");

on_every_keycloak!(an_administrators_day, the_variables_rename_roles);
on_real_keycloak!(the_readme_works);

fn login(app: &Process, name: &str) -> Call {
    let body =
        json!({"email": format!("{name}@example.test"), "password": format!("{name}-password")});
    Call::post(app.at("/api/admin/auth/login")).json(body)
}

#[tokio::test]
async fn the_readme_works_on_the_mock() {
    let readme = Readme::on_the_mock("admin-api").await;
    readme.follow().await;
    readme.take_the_tour().await;
    readme.ready().await;
}

async fn the_readme_works(keycloak: Keycloak) {
    let readme = Readme::on(&keycloak, "admin-api").await;
    readme.follow().await;
    readme.take_the_tour().await;
    let tokens = readme.realm().login("admin-api", "alice").await;
    readme
        .assert_doctor_agrees("admin-api", &tokens, "/api/admin/users")
        .await;
}

#[tokio::test]
async fn a_bad_query_or_path_gets_our_error_body() {
    let app = Process::start(BINARY, &[]).await;
    let token = login(&app, "alice").send().await.string("access_token");
    for (path, status) in [
        ("/api/admin/users?search=a&search=b", 400),
        ("/api/admin/users/%FF/feature-roles", 400),
        ("/api/admin/nothing", 404),
    ] {
        let answer = Call::get(app.at(path)).bearer(&token).send().await;
        assert!(answer.expect(status).json()["error"].is_string(), "{path}");
    }
}

async fn an_administrators_day(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let app = Process::start(BINARY, &realm.variables("admin-api")).await;
    login(&app, "carol")
        .send()
        .await
        .expect_error(403, "No valid admin role found");
    let alice = login(&app, "alice").send().await.expect(200);
    let (admin, viewer) = (
        alice.string("access_token"),
        login(&app, "bob").send().await.string("access_token"),
    );

    let users = Call::get(app.at("/api/admin/users"))
        .bearer(&viewer)
        .send()
        .await
        .expect(200)
        .json();
    assert_eq!(users[2]["username"], "carol");
    let path = app.at(&format!(
        "/api/admin/users/{}/feature-roles",
        users[2]["id"].as_str().unwrap()
    ));
    let change = |method, token, roles| {
        Call::new(method, &path)
            .bearer(token)
            .json(json!({"roles": roles}))
            .send()
    };
    let carols_roles = async || {
        let token = realm.login("admin-api", "carol").await.access_token;
        claims_of(&token)["resource_access"]["admin-api"]["roles"].to_string()
    };

    change("POST", &viewer, json!(["webhook:read"]))
        .await
        .expect_error(403, "Write access requires full_admin role");
    change("POST", &admin, json!(["webhook:read", "sites:write"]))
        .await
        .expect(400);
    change("DELETE", &admin, json!(["sites:write"]))
        .await
        .expect(400);
    change("POST", &admin, json!("webhook:read"))
        .await
        .expect(400);
    assert!(!carols_roles().await.contains("webhook:read"));

    change("POST", &admin, json!(["webhook:read"]))
        .await
        .expect(200);
    change("POST", &admin, json!(["webhook:read"]))
        .await
        .expect(200);
    assert!(carols_roles().await.contains("webhook:read"));
    change("DELETE", &admin, json!(["webhook:read"]))
        .await
        .expect(200);
    change("DELETE", &admin, json!([])).await.expect(200);
    assert_eq!(
        Call::get(&path).bearer(&viewer).send().await.json(),
        json!({"roles": ["functions:read", "functions:write", "sites:read", "sites:write"]})
    );
    Call::get(app.at("/api/admin/users/nobody/feature-roles"))
        .bearer(&viewer)
        .send()
        .await
        .expect(404);

    let with_refresh_token = |route, token| {
        Call::post(app.at(route))
            .json(json!({"refresh_token": token}))
            .send()
    };
    let renewed = with_refresh_token("/api/admin/auth/refresh", alice.string("refresh_token"))
        .await
        .expect(200);
    let list = || {
        Call::get(app.at("/api/admin/users"))
            .bearer(&renewed.string("access_token"))
            .send()
    };
    list().await.expect(200);
    with_refresh_token("/api/admin/auth/logout", renewed.string("refresh_token"))
        .await
        .expect(200);
    list().await.expect(401);
}

async fn the_variables_rename_roles(keycloak: Keycloak) {
    let realm = keycloak.import(REALM, |_| {}).await;
    let mut variables = realm.variables("admin-api");
    let own = [
        ("FULL_ADMIN_ROLE", "Viewer"),
        ("VIEWER_ROLE", "nobody"),
        ("GRANTABLE_FEATURE_ROLES", "a, sites:read\r"),
    ];
    variables.extend(own.map(|(name, value)| (name, value.to_owned())));
    let app = Process::start(BINARY, &variables).await;

    login(&app, "alice").send().await.expect(403);
    let bob = login(&app, "bob").send().await.string("access_token");
    let path = app.at(&format!(
        "/api/admin/users/{}/feature-roles",
        claims_of(&bob)["sub"].as_str().unwrap()
    ));
    let granted = Call::post(path)
        .bearer(&bob)
        .json(json!({"roles": ["sites:read"]}))
        .send()
        .await;
    assert_eq!(granted.json(), json!({"roles": ["sites:read"]}));
}

#[tokio::test]
async fn the_bypass_and_its_cors_headers_need_the_variable() {
    for (variable, value) in [
        ("DEV_AUTH_BYPASS", "false"),
        ("DEV_AUTH_BYPASS", "True"),
        ("ALLOW_DEV_AUTH_BYPASS", "true"),
    ] {
        let is_on = cfg!(feature = "dev-bypass") && value != "false";
        let variables = [
            (variable, value.into()),
            (
                "CORS_ORIGINS",
                "https://a.example, https://B.example:443/".into(),
            ),
        ];
        let app = Process::start(BINARY, &variables).await;
        let me = || {
            Call::get(app.at("/api/admin/auth/me"))
                .header("x-admin-role", "viewer")
                .header("origin", "https://b.example")
        };

        let refused = me().send().await.expect(401);
        assert_eq!(
            refused.header("access-control-allow-origin"),
            "https://b.example"
        );
        let answer = me()
            .bearer("anything")
            .send()
            .await
            .expect(if is_on { 200 } else { 401 });
        if is_on {
            assert_eq!(
                answer.json(),
                json!({"subject": "dev-user", "username": "dev@localhost", "role": "viewer"})
            );
            assert_eq!(
                me().bearer("x")
                    .header("x-admin-subject", "a\"b")
                    .send()
                    .await
                    .string("subject"),
                "a\"b"
            );
            Call::get(app.at("/api/admin/auth/me"))
                .bearer("anything")
                .send()
                .await
                .expect(401);
        }

        let preflight =
            Call::new("OPTIONS", app.at("/api/admin/users")).header("origin", "https://a.example");
        let answer = preflight
            .header("access-control-request-method", "POST")
            .send()
            .await
            .expect(200);
        assert_eq!(
            answer
                .header("access-control-allow-headers")
                .contains("x-admin-role"),
            is_on
        );
    }
}
