use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use thirtyfour::prelude::*;
use tower_keycloak_tests::{Keycloak, Process, Version, eventually, free_port, signal};

use crate::{BINARY, REALM};

/// chromedriver in a process group of its own, which takes the browser with it.
struct Driver(Child);

impl Drop for Driver {
    fn drop(&mut self) {
        signal(-i64::from(self.0.id()), "KILL");
        let _ = self.0.wait();
    }
}

struct Tab(WebDriver);

impl Tab {
    async fn open() -> (Driver, Self) {
        let port = free_port();
        let driver = Command::new("chromedriver")
            .arg(format!("--port={port}"))
            .process_group(0)
            .stdout(Stdio::null())
            .spawn();
        let driver = Driver(driver.expect("chromedriver is missing: run scripts/test"));
        eventually("chromedriver listens", async || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        })
        .await;

        let mut options = DesiredCapabilities::chrome();
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --window-size=900,620";
        let is_root = std::fs::metadata("/proc/self").is_ok_and(|own| own.uid() == 0);
        let only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
        for flag in flags
            .split(' ')
            .chain([only_loopback])
            .chain(is_root.then_some("--no-sandbox"))
        {
            options.add_arg(flag).unwrap();
        }
        let browser = WebDriver::new(format!("http://127.0.0.1:{port}"), options)
            .await
            .unwrap();
        browser.clone().leak().unwrap();
        (driver, Self(browser))
    }

    async fn find(&self, selector: &str) -> WebElement {
        // While a page is being replaced, the driver has more errors than "not found".
        let mut found = None;
        eventually(&format!("the page has {selector}"), async || {
            found = self.0.find(By::Css(selector)).await.ok();
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    async fn run(&self, script: &str) -> Value {
        self.0
            .execute(script, [])
            .await
            .map_or(Value::Null, |result| result.json().clone())
    }

    async fn shows(&self, selector: &str, texts: &[&str]) {
        let script = format!(
            "return [...document.querySelectorAll('{selector}')].map(found => found.textContent)"
        );
        eventually(&format!("{selector} shows {texts:?}"), async || {
            self.run(&script).await == json!(texts)
        })
        .await;
    }

    async fn is_at(&self, url: &str) {
        eventually(&format!("the tab is at {url}"), async || {
            self.run("return location.href").await == url
        })
        .await;
    }

    async fn fill(&self, fields: &[(&str, &str)], button: &str) {
        for (selector, text) in fields {
            self.find(selector).await.send_keys(*text).await.unwrap();
        }
        self.find(button).await.click().await.unwrap();
    }

    async fn log_in(&self) {
        self.fill(
            &[("#username", "carol"), ("#password", "carol-password")],
            "#kc-login",
        )
        .await;
    }
}

/// With `SCREENSHOT` set to a path, it also takes the README's picture.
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
    let (_driver, tab) = Tab::open().await;

    // Both tabs reach the login page before either logs in.
    let (first, second) = (
        tab.0.window().await.unwrap(),
        tab.0.new_tab().await.unwrap(),
    );
    for (window, query) in [(&second, "/?tab=2"), (&first, "/?tab=1")] {
        tab.0.switch_to_window(window.clone()).await.unwrap();
        tab.0.goto(app.at(query)).await.unwrap();
        tab.find("#username").await;
    }
    tab.log_in().await;
    tab.shows("#user", &["Carol Example"]).await;
    tab.is_at(&app.at("/?tab=1")).await;
    // Keycloak's page notices the other tab's login, and goes on by itself.
    tab.0.switch_to_window(second).await.unwrap();
    tab.shows("#user", &["Carol Example"]).await;
    tab.is_at(&app.at("/?tab=2")).await;
    tab.0.switch_to_window(first).await.unwrap();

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
    assert_eq!(tab.0.title().await.unwrap(), "Task portal");
    tab.find("li button").await.click().await.unwrap();
    tab.shows("#problem", &["Requires one of roles: admin, manager"])
        .await;
    if let Some(path) = std::env::var_os("SCREENSHOT") {
        tab.0.screenshot(path.as_ref()).await.unwrap();
    }

    let within_reach = "return fetch('/auth/session').then(reply => reply.text()).then(session => \
        [session, document.cookie, JSON.stringify([localStorage, sessionStorage]), document.documentElement.outerHTML].join())";
    let within_reach = tab.run(within_reach).await.to_string();
    let cookie = tab.0.get_named_cookie("session").await.unwrap().value;
    assert!(
        within_reach.contains("csrf_token")
            && !within_reach.contains("eyJhbGci")
            && !within_reach.contains(&cookie)
    );

    // Keycloak asks for the password again, with no confirmation page in between.
    tab.find("#logout").await.click().await.unwrap();
    tab.find("#password").await;
    assert!(
        tab.0
            .current_url()
            .await
            .unwrap()
            .as_str()
            .starts_with(&realm.issuer)
    );
}
