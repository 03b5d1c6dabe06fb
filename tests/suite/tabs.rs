//! Logins from several tabs of one browser.

use std::time::Duration;

use tower_keycloak_tests::{Browser, Call, Keycloak, on_every_keycloak};

use crate::browser_app::App;

on_every_keycloak!(
    tabs_all_finish,
    callbacks_that_cross_agree_on_the_csrf_token
);

async fn two_tabs_at_login(keycloak: &Keycloak) -> (App, Browser, [String; 2]) {
    let app = App::start(keycloak, |login| login).await;
    let mut browser = Browser::default();
    let pages = [
        app.begin(&mut browser, "/one").await,
        app.begin(&mut browser, "/two").await,
    ];
    (app, browser, pages)
}

async fn tabs_all_finish(keycloak: Keycloak) {
    let (app, mut browser, pages) = two_tabs_at_login(&keycloak).await;
    let (mut ids, mut csrf_tokens) = (Vec::new(), Vec::new());
    for (page, return_to) in pages.iter().zip(["/one", "/two"]) {
        let callback = browser.log_in(page, "alice").await;
        assert_eq!(
            browser
                .navigate(&callback)
                .await
                .expect(303)
                .header("location"),
            return_to
        );
        ids.push(browser.cookies["session"].clone());
        csrf_tokens.push(
            app.get(&mut browser, "/auth/session")
                .await
                .string("csrf_token"),
        );
    }
    assert!(ids[0] != ids[1] && csrf_tokens[0] == csrf_tokens[1]);
    for (seconds, status) in [(0, 200), (10, 401)] {
        app.clock.advance(Duration::from_secs(seconds));
        assert_eq!(
            app.status_with(&ids[0]).await,
            status,
            "the first tab may have requests under way"
        );
    }
    assert_eq!(app.status_with(&ids[1]).await, 200);
}

/// Each leaves the browser before the other's cookie is back.
async fn callbacks_that_cross_agree_on_the_csrf_token(keycloak: Keycloak) {
    let (app, mut browser, pages) = two_tabs_at_login(&keycloak).await;
    let mut later = browser.clone();
    let token_after = async |mut tab: Browser, callback: &str| {
        tab.navigate(callback).await.expect(303);
        app.get(&mut tab, "/auth/session")
            .await
            .string("csrf_token")
    };
    let mut tokens = Vec::new();
    for page in &pages {
        let callback = browser.log_in(page, "alice").await;
        tokens.push(token_after(browser.clone(), &callback).await);
    }
    assert_eq!(tokens[0], tokens[1]);

    let page = app.begin(&mut later, "/three").await;
    let callback = later.log_in(&page, "alice").await;
    assert_ne!(
        token_after(later, &callback).await,
        tokens[0],
        "the same login cookies give another Keycloak session another token"
    );
}

#[tokio::test]
async fn a_replaced_session_ends_with_a_logout_or_another_users_login() {
    let app = App::start(&Keycloak::mock().await, |login| login).await;
    for logs_out in [true, false] {
        let (mut browser, csrf_token) = app.logged_in("alice").await;
        let mut ids = vec![browser.cookies["session"].clone()];
        for _ in 0..2 {
            browser.log_in_to(&app.at("/auth/login"), "alice").await;
            ids.push(browser.cookies["session"].clone());
        }
        assert_eq!(app.status_with(&ids[0]).await, 200);
        // Keycloak forgets the browser, so that another user can log in.
        browser.cookies.retain(|name, _| name == "session");
        if logs_out {
            // Another Keycloak session, whose logout revokes none of the earlier tokens.
            browser.log_in_to(&app.at("/auth/login"), "alice").await;
            let logout = Call::post(app.at("/auth/logout")).header("x-csrftoken", csrf_token);
            browser.send(logout).await.expect(200);
        } else {
            browser.log_in_to(&app.at("/auth/login"), "bob").await;
            assert_ne!(
                app.get(&mut browser, "/auth/session")
                    .await
                    .string("csrf_token"),
                csrf_token
            );
        }
        for id in ids {
            assert_eq!(app.status_with(&id).await, 401, "{logs_out}");
        }
    }
}
