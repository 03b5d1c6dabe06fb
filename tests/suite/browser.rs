//! The browser login flow, and its defences.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;
use tower_keycloak::login::BrowserLogin;
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{Cause, Config, Principal, Refusal, Validator};
use tower_keycloak_tests::{Browser, Call, Keycloak, claims_of, eventually, on_every_keycloak};

use crate::browser_app::{App, RECENT, parameter};

on_every_keycloak!(
    a_page_comes_back_after_login,
    a_callback_is_bound_to_its_browser_and_used_once,
    a_gate_leaves_no_session,
    an_id_token_may_name_no_stranger,
    a_session_steps_up_with_a_new_login
);

async fn a_page_comes_back_after_login(keycloak: Keycloak) {
    let (app, mut browser) = (
        App::start(&keycloak, |login| login).await,
        Browser::default(),
    );
    let to_login = browser
        .navigate(&app.at("/deep/me?a=1&b=%26"))
        .await
        .expect(303);
    let landed = browser
        .log_in_to(&app.at(to_login.header("location")), "alice")
        .await;
    assert_eq!(landed.header("location"), "/deep/me?a=1&b=%26");
    let cookie = landed
        .headers
        .get_all("set-cookie")
        .iter()
        .next_back()
        .unwrap()
        .to_str()
        .unwrap();
    assert_eq!(
        cookie,
        format!(
            "session={}; HttpOnly; SameSite=Lax; Path=/; Max-Age=36000",
            browser.cookies["session"]
        )
    );
    assert!(!browser.cookies.keys().any(|name| name.contains("-login-")));

    assert_eq!(app.get(&mut browser, "/deep/me").await.text, "alice");
    app.get(&mut browser, "/admin").await.expect(200);
    let session = app.get(&mut browser, "/auth/session").await;
    assert!(session.json()["username"] == "alice" && !session.text.contains("eyJhbGci"));
    assert_eq!(session.header("cache-control"), "no-store");
    let token = app.get(&mut browser, "/token").await.text;
    assert_eq!(app.realm.introspect("api", &token).await["active"], true);

    let mut copy = browser.clone();
    let logout = Call::post(app.at("/auth/logout")).header("sec-fetch-mode", "navigate");
    let answer = browser
        .send(logout.form(&[("csrf_token", &session.string("csrf_token"))]))
        .await;
    assert_eq!(answer.expect(303).header("location"), "/");
    assert!(!browser.cookies.contains_key("session"));
    app.get(&mut copy, "/deep/me").await.expect(401);
    assert_eq!(app.realm.introspect("api", &token).await["active"], false);
    let (at, page) = browser.follow(&app.at("/deep/me")).await;
    assert!(
        at.starts_with(&app.realm.issuer) && page.text.contains("password"),
        "{at}"
    );
}

#[tokio::test]
async fn a_logout_with_the_replaced_cookie_ends_its_successor() {
    let app = App::start(&Keycloak::mock().await, |login| login).await;
    let (mut browser, csrf_token) = app.logged_in("alice").await;
    let mut other_tab = browser.clone();
    browser.cookies.retain(|name, _| name == "session");
    browser.log_in_to(&app.at("/auth/login"), "alice").await;
    let logout = Call::post(app.at("/auth/logout")).header("x-csrftoken", csrf_token);
    other_tab.send(logout).await.expect(200);
    assert_eq!(app.status_with(&browser.cookies["session"]).await, 401);
}

async fn a_callback_is_bound_to_its_browser_and_used_once(keycloak: Keycloak) {
    let app = App::start(&keycloak, |login| login).await;
    let (mut owner, mut victim) = (Browser::default(), Browser::default());
    let page = app.begin(&mut owner, "/").await;
    let callback = owner.log_in(&page, "bob").await;

    victim.navigate(&callback).await;
    let own_state = parameter(&app.begin(&mut victim, "/").await, "state");
    let mut thief = owner.clone();
    thief
        .navigate(&callback.replace("iss=http", "iss=https"))
        .await
        .expect(400);
    let mut replayer = owner.clone();
    owner.navigate(&callback).await.expect(303);
    assert!(
        replayer
            .navigate(&callback)
            .await
            .expect(400)
            .text
            .contains("already been used")
    );
    let token = app.get(&mut owner, "/token").await.text;
    assert_eq!(
        app.realm.introspect("api", &token).await["active"],
        true,
        "Keycloak never saw the replay"
    );

    // Another login's code does not match the victim's PKCE verifier.
    let page = app.begin(&mut owner, "/").await;
    let callback = owner.log_in(&page, "bob").await;
    victim
        .navigate(&callback.replace(&parameter(&callback, "state"), &own_state))
        .await
        .expect(400);
    assert!(
        [victim, thief, replayer]
            .iter()
            .all(|browser| !browser.cookies.contains_key("session"))
    );

    let page = app.begin(&mut owner, "/").await;
    let callback = owner
        .log_in(&page.replace("nonce=", "nonce=x"), "bob")
        .await;
    assert!(
        owner
            .navigate(&callback)
            .await
            .expect(400)
            .text
            .contains("could not be confirmed")
    );
}

async fn an_id_token_may_name_no_stranger(keycloak: Keycloak) {
    for (in_id_token, status) in [("false", 303), ("true", 400)] {
        let mapper = json!({
            "name": "reports", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper",
            "config": {"included.custom.audience": "reports", "access.token.claim": "true", "id.token.claim": in_id_token},
        });
        let add = |realm: &mut serde_json::Value| {
            realm["clients"][0]["protocolMappers"]
                .as_array_mut()
                .unwrap()
                .push(mapper)
        };
        let app = App::start_in(&keycloak, add, |login| login).await;
        Browser::default()
            .log_in_to(&app.at("/auth/login"), "alice")
            .await
            .expect(status);
    }
}

async fn a_gate_leaves_no_session(keycloak: Keycloak) {
    let closed = |user: &Principal| {
        Err(Refusal::new(Cause::Forbidden).with_message(format!("<b>{}</b>", user.subject())))
    };
    let (app, mut browser) = (
        App::start(&keycloak, |login| login.gate(closed)).await,
        Browser::default(),
    );
    let page = browser
        .log_in_to(&app.at("/auth/login"), "alice")
        .await
        .expect(403);
    let subject = page
        .text
        .split("&lt;b&gt;")
        .nth(1)
        .unwrap()
        .split("&lt;")
        .next()
        .unwrap();
    assert!(!browser.cookies.contains_key("session"));
    assert_eq!(
        app.realm
            .admin("GET", &format!("/users/{subject}/sessions"), None)
            .await
            .json(),
        json!([])
    );
}

async fn a_session_steps_up_with_a_new_login(keycloak: Keycloak) {
    let (real_time, window) = (|| UNIX_EPOCH.elapsed().unwrap().as_secs(), RECENT.as_secs());
    // Our clock is a whole window ahead of Keycloak's, so every login from now on is just recent enough.
    // It stands still, so a login's age does not depend on the machine's speed.
    let second = Arc::new(AtomicU64::new(real_time() + window));
    let clock = {
        let second = second.clone();
        move || UNIX_EPOCH + Duration::from_secs(second.load(Ordering::Relaxed))
    };
    let list = RevocationList::builder().max_token_lifetime(RECENT * 4);
    let app = App::start_with(
        &keycloak,
        |realm| realm["accessTokenLifespan"] = json!(window * 3),
        |config| {
            config
                .clock(clock.clone())
                .revocations(list.clock(clock.clone()).build())
        },
        |login| login,
    )
    .await;
    let (mut browser, _) = app.logged_in("alice").await;
    let token = app.get(&mut browser, "/token").await.text;
    let logged_in_at = claims_of(&token)["auth_time"].as_u64().unwrap();
    for (age, status) in [(window, 200), (window + 1, 401)] {
        second.store(logged_in_at + age, Ordering::Relaxed);
        app.get(&mut browser, "/recent").await.expect(status);
    }

    let refused = browser.navigate(&app.at("/recent")).await.expect(303);
    let to_login = app.at(refused.header("location"));
    let (_, page) = browser.clone().follow(&to_login).await;
    assert!(page.text.contains("password"), "Keycloak asks again");
    eventually("a login would be a later one", async || {
        real_time() > logged_in_at
    })
    .await;
    let landed = browser.log_in_to(&to_login, "alice").await;
    assert_eq!(landed.header("location"), "/recent");
    app.get(&mut browser, "/recent").await.expect(200);

    // The realm has no such level, so Keycloak comes back with a lower one.
    let refused = browser.navigate(&app.at("/gold")).await.expect(303);
    let to_login = app.at(refused.header("location"));
    let page = browser.log_in_to(&to_login, "alice").await.expect(403);
    assert!(page.text.contains("needs a stronger login"), "{page:?}");
    app.get(&mut browser, "/deep/me").await.expect(200);
}

#[tokio::test]
async fn each_kind_of_caller_is_told_in_its_own_way() {
    let app = App::start(&Keycloak::mock().await, |login| login).await;
    let me = || Call::get(app.at("/deep/me"));
    for api_call in [
        me(),
        me().header("accept", "text/html")
            .header("sec-fetch-mode", "cors"),
    ] {
        api_call
            .send()
            .await
            .expect_error(401, "Authentication required");
    }
    let htmx = me()
        .header("hx-request", "true")
        .header("hx-current-url", app.at("/page?x=1"))
        .send()
        .await
        .expect(401);
    assert_eq!(
        htmx.header("hx-redirect"),
        "/auth/login?return_to=%2Fpage%3Fx%3D1"
    );
    assert_eq!(
        Browser::default().navigate(&app.at("/maybe")).await.text,
        "false"
    );

    let (mut alice, _) = app.logged_in("alice").await;
    let bob = app.realm.login("spa", "bob").await.access_token;
    assert_eq!(
        alice
            .send(Call::post(app.at("/deep/me")).bearer(&bob))
            .await
            .text,
        "bob"
    );
    alice
        .send(me().bearer("junk").header("accept", "text/html"))
        .await
        .expect(401);
    let odd_neighbour = [b"other=\xff; session=", alice.cookies["session"].as_bytes()].concat();
    me().header("cookie", odd_neighbour)
        .send()
        .await
        .expect(200);
    app.logged_in("bob")
        .await
        .0
        .navigate(&app.at("/admin"))
        .await
        .expect(403);
}

#[tokio::test]
async fn a_failed_or_stale_login_never_loops() {
    let (app, mut browser) = (
        App::start(&Keycloak::mock().await, |login| login).await,
        Browser::default(),
    );
    let state = parameter(&app.begin(&mut browser, "/one").await, "state");
    let page = browser
        .navigate(&app.at(&format!(
            "/auth/callback?state={state}&error=access_denied&error_description=%3Cscript%3E"
        )))
        .await;
    assert!(
        page.status == 403 && page.text.contains("cancelled") && !page.text.contains("<script>"),
        "{page:?}"
    );

    let expired = |page: &str| {
        let query = "error=temporarily_unavailable&error_description=authentication_expired";
        app.at(&format!(
            "/auth/callback?state={}&{query}",
            parameter(page, "state")
        ))
    };
    let first = app.begin(&mut browser, "/one").await;
    let second = browser
        .navigate(&expired(&first))
        .await
        .expect(303)
        .header("location")
        .to_owned();
    browser
        .clone()
        .navigate(&expired(&second))
        .await
        .expect(400);
    let callback = browser.log_in(&second, "alice").await;
    assert_eq!(browser.navigate(&callback).await.header("location"), "/one");

    let page = app.begin(&mut browser, "/").await;
    app.clock.advance(Duration::from_secs(3600));
    let callback = browser.log_in(&page, "alice").await;
    let restart = browser
        .navigate(&callback)
        .await
        .expect(303)
        .header("location")
        .to_owned();
    // A browser that keeps none of our cookies.
    let callback = browser.log_in(&restart, "alice").await;
    assert!(
        Browser::default()
            .navigate(&callback)
            .await
            .expect(400)
            .text
            .contains("cookies")
    );
}

#[tokio::test]
async fn an_outage_at_the_callback_is_503_and_only_a_stale_page_restarts() {
    let keycloak = Keycloak::mock().await;
    let (app, mut browser) = (
        App::start(&keycloak, |login| login).await,
        Browser::default(),
    );
    let page = app.begin(&mut browser, "/").await;
    assert!(!page.contains("prompt="));
    let callback = browser.log_in(&page, "alice").await;
    for error in [
        "temporarily_unavailable",
        "server_error&error_description=authentication_expired",
    ] {
        browser
            .clone()
            .navigate(&format!("{callback}&error={error}"))
            .await
            .expect(400);
    }
    keycloak
        .mock
        .unwrap()
        .set_outage(Some(tower_keycloak_testkit::Outage::Down));
    browser.navigate(&callback).await.expect(503);

    for (wanted, forces_a_login) in [("max_age=5", true), ("acr_values=gold", false)] {
        let answer = browser
            .navigate(&app.at(&format!("/auth/login?{wanted}")))
            .await;
        assert_eq!(
            answer.header("location").contains("prompt=login"),
            forces_a_login
        );
    }
}

#[tokio::test]
async fn logins_lead_only_to_this_site_and_their_cookies_stay_small() {
    let (app, mut browser) = (
        App::start(&Keycloak::mock().await, |login| login).await,
        Browser::default(),
    );
    for elsewhere in ["//evil.example", "/auth/login?return_to=/auth/login"] {
        let page = app.begin(&mut browser, elsewhere).await;
        let callback = browser.log_in(&page, "alice").await;
        assert_eq!(browser.navigate(&callback).await.header("location"), "/");
    }
    for _ in 0..100 {
        app.begin(&mut browser, &"/long".repeat(20)).await;
    }
    assert!(
        browser
            .cookies
            .keys()
            .filter(|name| name.contains("-login-"))
            .count()
            >= 10
    );
    assert!(
        browser
            .cookies
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum::<usize>()
            < 4000
    );
}

#[tokio::test]
async fn on_https_the_cookies_are_locked_to_the_host() {
    let validator =
        Validator::new(&Config::new("http://127.0.0.1:1/realms/x").client_id("api")).unwrap();
    let login = BrowserLogin::builder(&validator, "https://app.example/")
        .mounted_at("/sso/")
        .scopes(["a"])
        .build()
        .unwrap();
    let answer = Call::get("/login").to(&login.router()).await;
    assert!(
        answer
            .header("set-cookie")
            .starts_with("__Host-session-login-")
            && answer.header("set-cookie").contains("; Secure")
    );
    assert_eq!(
        parameter(answer.header("location"), "redirect_uri"),
        "https://app.example/sso/callback"
    );
    assert_eq!(parameter(answer.header("location"), "scope"), "openid a");
    for wrong in [
        "http://app.example",
        "app.example",
        "https://app.example/?query",
    ] {
        assert_eq!(
            BrowserLogin::builder(&validator, wrong)
                .build()
                .unwrap_err()
                .variable(),
            "public_url"
        );
    }
}
