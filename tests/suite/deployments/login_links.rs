//! What `/login` passes on to Keycloak, directly or by a pushed request.

use reqwest::Url;
use serde_json::json;
use tower_keycloak_tests::{Browser, Keycloak, on_real_keycloak};

use super::{open_as, set};
use crate::browser_app::App;

on_real_keycloak!(keycloak_acts_on_the_hints_whether_or_not_they_are_pushed);

async fn keycloak_acts_on_the_hints_whether_or_not_they_are_pushed(keycloak: Keycloak) {
    let change = |realm: &mut serde_json::Value| {
        realm["registrationAllowed"] = json!(true);
        realm["internationalizationEnabled"] = json!(true);
        realm["supportedLocales"] = json!(["en", "de"]);
    };
    let app = App::start_in(&keycloak, change, |login| login).await;
    for is_pushed in [false, true] {
        let required = json!({"require.pushed.authorization.requests": is_pushed.to_string()});
        app.realm
            .change_client("api", |client| set(client, &required))
            .await;
        for (query, shown) in [
            (
                "login_hint=ada%2Bx%40example.test%26a%3Db",
                "ada+x@example.test&amp;a=b",
            ),
            ("ui_locales=de", "lang=\"de\""),
            ("prompt=create", "kc-register-form"),
        ] {
            let link = app.at(&format!("/auth/login?{query}"));
            let (url, page) = Browser::default().follow(&link).await;
            assert!(
                page.text.contains(shown),
                "{query}, pushed: {is_pushed}, {url}"
            );
        }
        let to_keycloak = app.begin(&mut Browser::default(), "/").await;
        assert_eq!(to_keycloak.contains("request_uri="), is_pushed);
        let mut browser = Browser::default();
        let (url, page) = open_as(&mut browser, &app.at("/deep/me?x=1"), "alice").await;
        assert_eq!((url, page.text), (app.at("/deep/me?x=1"), "alice".into()));
        let (_, page) = browser
            .follow(&app.at("/auth/login?kc_action=UPDATE_PROFILE"))
            .await;
        assert!(
            page.text.contains("kc-update-profile-form"),
            "pushed: {is_pushed}"
        );
    }
}

#[tokio::test]
async fn a_link_adds_only_text_within_the_limit() {
    let app = App::start(&Keycloak::mock().await, |login| login).await;
    let sent = async |query: &[(&str, &str)], name: &str| {
        let link = Url::parse_with_params(&app.at("/auth/login"), query).unwrap();
        let answer = Browser::default().navigate(link.as_str()).await.expect(303);
        assert!(answer.header("set-cookie").len() < 4096);
        let url = Url::parse(answer.header("location")).unwrap();
        let values = url.query_pairs().filter(|(own, _)| own == name);
        values
            .map(|(_, value)| value.into())
            .collect::<Vec<String>>()
    };
    let (odd, longest) = ("a&redirect_uri=//x#\r\n<é>", "é".repeat(127));
    let names = ["kc_idp_hint", "login_hint", "ui_locales", "kc_action"];
    for name in names {
        assert_eq!(sent(&[(name, odd), (name, "second")], name).await, [odd]);
        assert_eq!(
            sent(&[(name, odd)], "redirect_uri").await,
            [app.at("/auth/callback")]
        );
        let too_long = app.at(&format!("/auth/login?{name}={}", "a".repeat(256)));
        assert!(
            Browser::default()
                .navigate(&too_long)
                .await
                .expect(400)
                .text
                .contains(name)
        );
    }
    let far = format!("/{}", "a".repeat(2000));
    let all = [
        &names.map(|name| (name, &*longest))[..],
        &[("return_to", &*far)],
    ]
    .concat();
    assert_eq!(sent(&all, "login_hint").await, [&*longest]);

    assert_eq!(sent(&[("prompt", "create")], "prompt").await, ["create"]);
    assert_eq!(
        sent(&[("prompt", "create"), ("max_age", "0")], "prompt").await,
        ["login"]
    );
    assert!(sent(&[("prompt", "none")], "prompt").await.is_empty());
    assert_eq!(
        sent(&[("scope", "offline_access")], "scope").await,
        ["openid"]
    );
}

#[tokio::test]
async fn a_forged_demand_for_pushed_requests_breaks_no_login() {
    let app = App::start(&Keycloak::mock().await, |login| login).await;
    let mut forger = Browser::default();
    let state = crate::browser_app::parameter(&app.begin(&mut forger, "/").await, "state");
    let words = "error_description=Pushed+Authorization+Request+is+only+allowed.";
    let callback = app.at(&format!(
        "/auth/callback?error=invalid_request&{words}&state={state}"
    ));
    forger.navigate(&callback).await.expect(503);
    app.logged_in("alice").await;
}
