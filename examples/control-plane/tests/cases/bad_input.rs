//! Bad requests and bad settings.

use crate::*;

on_every_keycloak!(bad_input_gets_the_error_body);

async fn bad_input_gets_the_error_body(keycloak: Keycloak) {
    let plane = Plane::start(&keycloak, &[]).await;
    let alice = plane.token("alice").await;
    let acme = plane.workspace(&alice, "acme").await;
    let public = Call::get(plane.app.at("/v1/public/workspaces/by-slug/ACME")).send();
    assert_eq!(
        public.await.json(),
        json!({"id": acme.rsplit('/').next(), "name": "Acme", "slug": "acme"})
    );

    let (members, auth) = (format!("{acme}/members"), format!("{acme}/auth"));
    let member = |role| json!({"user_id": "nobody", "role": role});
    for (method, path, body, status, words) in [
        (
            "POST",
            "/v1/workspaces",
            json!({"name": "x"}),
            400,
            "`slug`",
        ),
        (
            "POST",
            "/v1/workspaces",
            json!({"name": " ", "slug": "x"}),
            400,
            "`name`",
        ),
        ("POST", &members, member("king"), 400, "`king`"),
        ("POST", &members, member("viewer"), 404, "Account not found"),
        ("PUT", &auth, json!({"mode": "on"}), 400, "`hosted`"),
        (
            "POST",
            &format!("{acme}/secrets"),
            json!({"key": "A"}),
            400,
            "`value`",
        ),
        ("GET", &format!("{acme}/secrets/%FF"), Value::Null, 403, ""),
        (
            "GET",
            "/v1/public/workspaces/by-host",
            Value::Null,
            400,
            "`host`",
        ),
        (
            "GET",
            "/v1/public/workspaces/by-slug/%FF",
            Value::Null,
            400,
            "UTF-8",
        ),
        (
            "GET",
            "/v1/public/workspaces/%FF/auth/public",
            Value::Null,
            400,
            "UTF-8",
        ),
        ("GET", "/v1/nothing", Value::Null, 404, "Not found"),
    ] {
        let answer = plane.call(&alice, method, path, body).await;
        let error = answer.expect(status).string("error");
        assert!(error.contains(words), "{path}: {error}");
    }
    // A platform admin passes the guard of a workspace that does not exist.
    let (root, alices_id) = (
        plane.token("root").await,
        plane.get(&alice, "/v1/me").await.string("id"),
    );
    let viewer = json!({"user_id": alices_id, "role": "viewer"});
    let nowhere = "/v1/workspaces/nowhere/members";
    plane.call(&root, "POST", nowhere, viewer).await.expect(404);
    // PostgreSQL cannot hold a NUL, which must not look like an outage.
    let nul = plane.get(&alice, "/v1/public/workspaces/by-slug/%00").await;
    nul.expect(if keycloak.mock.is_some() { 404 } else { 400 });
}

#[tokio::test]
async fn a_bad_setting_is_named() {
    for setting in [
        "SITE_CALLBACK_PATH='/*'",
        "SITE_CALLBACK_PATH=back",
        "SITE_DOMAIN='*.test'",
        "CORS_ORIGINS=https://app.example/page",
        "IDP_PROVIDER=okta",
    ] {
        let script = format!("LISTEN=127.0.0.1:0 {setting} cargo run -p control-plane");
        let shell = Shell::default();
        let (has_started, _) = shell.attempt(&script).await;
        let (name, _) = setting.split_once('=').unwrap();
        assert!(
            !has_started && shell.log().contains(name),
            "{}",
            shell.log()
        );
    }
}
