//! Drives a web example in Chromium. The tests of project-review use this file too.
//!
//! It is not in the shared harness, because with thirtyfour in a crate, `String + &String` no longer
//! compiles there.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use thirtyfour::prelude::*;
use tower_keycloak_tests::{Call, eventually, free_port, signal};

const PHONE_WIDTH: u64 = 375;

/// chromedriver in a process group of its own, which takes the browser with it.
struct Driver(Child);

impl Drop for Driver {
    fn drop(&mut self) {
        signal(-i64::from(self.0.id()), "KILL");
        let _ = self.0.wait();
    }
}

/// A tab of a headless Chromium, which ends when this is dropped.
pub struct Tab {
    pub browser: WebDriver,
    session_url: String,
    _driver: Driver,
}

impl Tab {
    pub async fn open() -> Self {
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
        Self {
            session_url: format!("http://127.0.0.1:{port}/session/{}", browser.session_id()),
            browser,
            _driver: driver,
        }
    }

    pub async fn find(&self, selector: &str) -> WebElement {
        // While a page is being replaced, the driver has more errors than "not found".
        let mut found = None;
        eventually(&format!("the page has {selector}"), async || {
            found = self.browser.find(By::Css(selector)).await.ok();
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    pub async fn run(&self, script: &str) -> Value {
        self.browser
            .execute(script, [])
            .await
            .map_or(Value::Null, |result| result.json().clone())
    }

    pub async fn shows(&self, selector: &str, texts: &[&str]) {
        let script = format!(
            "return [...document.querySelectorAll('{selector}')].map(found => found.textContent)"
        );
        eventually(&format!("{selector} shows {texts:?}"), async || {
            self.run(&script).await == json!(texts)
        })
        .await;
    }

    pub async fn is_at(&self, url: &str) {
        eventually(&format!("the tab is at {url}"), async || {
            self.run("return location.href").await == url
        })
        .await;
    }

    pub async fn fill(&self, fields: &[(&str, &str)], button: &str) {
        for (selector, text) in fields {
            self.find(selector).await.send_keys(*text).await.unwrap();
        }
        self.find(button).await.click().await.unwrap();
    }

    /// Fills in Keycloak's login page.
    pub async fn log_in(&self, user: &str) {
        let password = format!("{user}-password");
        let fields = [("#username", user), ("#password", &password)];
        self.fill(&fields, "#kc-login").await;
    }

    /// Presses keys in whichever element has the focus. `\t` is Tab, and `\n` is Enter.
    pub async fn press(&self, keys: &str) {
        let keys = keys.replace('\t', "\u{e004}").replace('\n', "\u{e007}");
        let chain = self.browser.action_chain().send_keys(keys);
        chain.perform().await.unwrap();
    }

    /// Checks that the page fits a phone and a desktop, and that each field has a label. With
    /// `SCREENSHOTS` set to a folder, it saves a picture of each there.
    pub async fn inspect(&self, name: &str) {
        let is_loaded = async || self.run("return document.readyState").await == "complete";
        eventually("the page has loaded", is_loaded).await;
        let unlabelled = "return [...document.querySelectorAll('input:not([type=hidden]), select, textarea')]\
            .filter(field => !field.labels.length && !field.ariaLabel).map(field => field.outerHTML)";
        assert_eq!(self.run(unlabelled).await, json!([]));

        for (device, width) in [("phone", PHONE_WIDTH), ("desktop", 900)] {
            self.resize(width, 480).await;
            let size = "const page = document.documentElement; return [page.scrollWidth, page.scrollHeight]";
            let size = self.run(size).await;
            assert!(size[0].as_u64().unwrap() <= width, "{name}: {size}");
            if let Some(folder) = std::env::var_os("SCREENSHOTS") {
                self.resize(width, size[1].as_u64().unwrap()).await;
                let path = Path::new(&folder).join(format!("{name}-{device}.png"));
                self.browser.screenshot(&path).await.unwrap();
            }
        }
    }

    /// A headless window cannot be as narrow as a phone, but DevTools can emulate one.
    async fn resize(&self, width: u64, height: u64) {
        let command = json!({
            "cmd": "Emulation.setDeviceMetricsOverride",
            "params": {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width == PHONE_WIDTH},
        });
        let call = Call::post(format!("{}/goog/cdp/execute", self.session_url));
        call.json(command).send().await.expect(200);
    }
}
