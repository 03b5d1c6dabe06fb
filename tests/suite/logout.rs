//! A logout that the server cannot finish is handed to the browser.

use serde_json::json;
use tower_keycloak::login::Sessions;
use tower_keycloak_tests::{Answer, Browser, Call, Keycloak, on_every_keycloak, on_real_keycloak};

use crate::browser_app::App;

on_every_keycloak!(
    a_lapsed_session_is_ended_at_keycloak,
    keycloak_leads_back_only_to_a_registered_page
);
on_real_keycloak!(
    a_session_with_no_refresh_token_is_ended_at_keycloak,
    a_refused_refresh_token_leaves_the_logout_to_the_browser
);

const KEY: &str = "a key of at least thirty-two characters";

fn logout(app: &App) -> Call {
    Call::post(app.at("/auth/logout")).header("sec-fetch-mode", "cors")
}

/// Opens Keycloak's logout page, and presses its button.
async fn confirm(browser: &mut Browser, logout_url: &str) -> Answer {
    let page = browser.navigate(logout_url).await.expect(200).text;
    let after = |start| page.split(start).nth(1).unwrap().split('"').next().unwrap();
    let action = after(" action=\"").replace("&amp;", "&");
    let action = reqwest::Url::parse(logout_url)
        .unwrap()
        .join(&action)
        .unwrap();
    let code = after("name=\"session_code\" value=\"");
    browser
        .send(Call::post(action).form(&[("session_code", code)]))
        .await
}

async fn is_asked_for_a_password(app: &App, browser: &Browser) -> bool {
    let (at, page) = browser.clone().follow(&app.at("/deep/me")).await;
    at.starts_with(&app.realm.issuer) && page.text.contains("password")
}

async fn a_lapsed_session_is_ended_at_keycloak(keycloak: Keycloak) {
    for sessions in [Sessions::default(), Sessions::in_cookies([KEY])] {
        let app = App::start(&keycloak, |login| login.sessions(sessions)).await;
        let (mut browser, _) = app.logged_in("alice").await;
        browser
            .cookies
            .retain(|name, _| !name.starts_with("session"));

        let url = browser
            .send(logout(&app))
            .await
            .expect(200)
            .string("logout_url");
        let issuer = &app.realm.issuer;
        assert_eq!(
            url,
            format!("{issuer}/protocol/openid-connect/logout?client_id=api")
        );
        let htmx = browser
            .send(logout(&app).header("hx-request", "true"))
            .await;
        let form = Call::post(app.at("/auth/logout")).header("sec-fetch-mode", "navigate");
        let page = browser.send(form).await.expect(303);
        assert_eq!(
            [htmx.header("hx-redirect"), page.header("location")],
            [&url, &url]
        );

        assert!(!is_asked_for_a_password(&app, &browser).await);
        confirm(&mut browser, &url).await.expect(200);
        assert!(is_asked_for_a_password(&app, &browser).await);

        let (mut browser, csrf_token) = app.logged_in("alice").await;
        let whole = browser
            .send(logout(&app).header("x-csrftoken", csrf_token))
            .await;
        assert_eq!(whole.json(), json!({"message": "Logout successful"}));
    }
}

async fn keycloak_leads_back_only_to_a_registered_page(keycloak: Keycloak) {
    let app = App::start(&keycloak, |login| {
        login.after_logout("/bye?a=1&b=2").post_logout_redirect()
    })
    .await;
    let (mut browser, _) = app.logged_in("alice").await;
    browser.cookies.remove("session");
    let url = browser.send(logout(&app)).await.string("logout_url");
    browser.navigate(&url).await.expect(400);
    assert!(!is_asked_for_a_password(&app, &browser).await);

    let registered = format!("https://other.example/##{}", app.at("/bye*"));
    app.realm
        .change_client("api", |client| {
            client["attributes"]["post.logout.redirect.uris"] = json!(registered)
        })
        .await;
    let back = app.at("/bye?a=1&b=2");
    assert_eq!(confirm(&mut browser, &url).await.header("location"), back);
    assert!(is_asked_for_a_password(&app, &browser).await);
    // With no session there is nothing to confirm.
    assert_eq!(browser.navigate(&url).await.header("location"), back);
}

async fn a_session_with_no_refresh_token_is_ended_at_keycloak(keycloak: Keycloak) {
    let no_refresh = |realm: &mut serde_json::Value| {
        realm["clients"][0]["attributes"]["use.refresh.tokens"] = json!("false");
    };
    let app = App::start_in(&keycloak, no_refresh, |login| login).await;
    let (mut browser, csrf_token) = app.logged_in("alice").await;
    let reply = browser
        .send(logout(&app).header("x-csrftoken", csrf_token))
        .await;
    assert!(!browser.cookies.contains_key("session"));
    confirm(&mut browser, &reply.string("logout_url"))
        .await
        .expect(200);
    assert!(is_asked_for_a_password(&app, &browser).await);
}

async fn a_refused_refresh_token_leaves_the_logout_to_the_browser(keycloak: Keycloak) {
    let app = App::start(&keycloak, |login| login).await;
    let (mut browser, csrf_token) = app.logged_in("alice").await;
    // Refresh tokens are signed with this key.
    let keys = app
        .realm
        .admin(
            "GET",
            "/components?type=org.keycloak.keys.KeyProvider",
            None,
        )
        .await
        .json();
    for key in keys
        .as_array()
        .unwrap()
        .iter()
        .filter(|key| key["providerId"] == "hmac-generated")
    {
        let path = format!("/components/{}", key["id"].as_str().unwrap());
        app.realm.admin("DELETE", &path, None).await.expect(204);
    }
    let reply = browser
        .send(logout(&app).header("x-csrftoken", csrf_token))
        .await;
    assert!(
        reply
            .expect(200)
            .string("logout_url")
            .starts_with(&app.realm.issuer)
    );
}
