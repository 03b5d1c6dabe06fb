use std::time::Duration;

use serde_json::json;
use tower_keycloak_tests::{Keycloak, Process, Version};

use super::tab::Tab;
use crate::{BINARY, REALM};

#[tokio::test]
#[ignore = "needs Keycloak 26.7 and Chromium: run scripts/test"]
async fn a_day_in_the_browser() {
    let realm = Keycloak::real(Version::V26_7)
        .import(REALM, |realm| realm["accessTokenLifespan"] = json!(8))
        .await;
    let variables = [
        realm.variables("portal"),
        vec![("KEYCLOAK_JWT_LEEWAY", "1".into())],
    ]
    .concat();
    let app = Process::start(BINARY, &variables).await;
    realm
        .post_logouts_to("portal", &app.at("/backchannel-logout"))
        .await;
    let tab = Tab::open().await;

    // Both tabs reach the login page before either logs in.
    let (first, second) = (
        tab.browser.window().await.unwrap(),
        tab.browser.new_tab().await.unwrap(),
    );
    for (window, query) in [(&second, "/?tab=2"), (&first, "/?tab=1")] {
        tab.browser.switch_to_window(window.clone()).await.unwrap();
        tab.browser.goto(app.at(query)).await.unwrap();
        tab.find("#username").await;
    }
    tab.log_in("carol").await;
    tab.shows("#user", &["Carol Example"]).await;
    tab.is_at(&app.at("/?tab=1")).await;
    // Keycloak's page notices the other tab's login, and goes on by itself.
    tab.browser.switch_to_window(second).await.unwrap();
    tab.shows("#user", &["Carol Example"]).await;
    tab.is_at(&app.at("/?tab=2")).await;
    tab.browser.switch_to_window(first).await.unwrap();

    let titles = [
        "Write the release notes",
        "<script>document.title = 'hacked'</script>",
        "Book the team lunch",
    ];
    for count in 1..=3 {
        if count == 3 {
            // Outlives the access token and its leeway.
            tokio::time::sleep(Duration::from_secs(10)).await;
        }
        tab.fill(&[("#title", titles[count - 1])], "#add").await;
        tab.shows("li span", &titles[..count]).await;
    }
    assert_eq!(tab.browser.title().await.unwrap(), "Task portal");
    // A member may not delete, and so has no button for it.
    tab.shows("li button", &[]).await;
    tab.fill(&[("#title", " ")], "#add").await;
    tab.shows("#problem", &["Field `title` must have 1 to 200 characters"])
        .await;
    tab.inspect("task-portal-member").await;

    let within_reach = "return fetch('/auth/session').then(reply => reply.text()).then(session => \
        [session, document.cookie, JSON.stringify([localStorage, sessionStorage]), document.documentElement.outerHTML].join())";
    let within_reach = tab.run(within_reach).await.to_string();
    let cookie = tab.browser.get_named_cookie("session").await.unwrap().value;
    assert!(
        within_reach.contains("csrf_token")
            && !within_reach.contains("eyJhbGci")
            && !within_reach.contains(&cookie)
    );

    // Keycloak asks for the password again, with no confirmation page in between.
    tab.find("#logout").await.click().await.unwrap();
    tab.find("#password").await;
    assert!(
        tab.browser
            .current_url()
            .await
            .unwrap()
            .as_str()
            .starts_with(&realm.issuer)
    );

    tab.log_in("bob").await;
    tab.shows("li span", &titles).await;
    tab.fill(&[], "li:nth-child(2) button").await;
    tab.shows("li span", &[titles[0], titles[2]]).await;
    // A deletion leaves the focus in the field for the next task.
    tab.press("Plan next week's support rota\n").await;
    let left = [titles[0], titles[2], "Plan next week's support rota"];
    tab.shows("li span", &left).await;
    tab.shows("li button", &["Delete"; 3]).await;
    tab.inspect("task-portal").await;
}
