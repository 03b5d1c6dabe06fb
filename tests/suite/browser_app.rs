//! An application with browser login, for the suites that log in to it.

use std::time::Duration;

use axum::Router;
use axum::routing::{any, get};
use reqwest::Url;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower_keycloak::login::{BrowserLogin, BrowserLoginBuilder, Session};
use tower_keycloak::revocation::{BackchannelLogout, RevocationList};
use tower_keycloak::{Config, Principal, RequireLayer, StepUp, Validator};
use tower_keycloak_testkit::TestClock;
use tower_keycloak_tests::{Answer, Browser, Call, Keycloak, Realm};

/// How old a login may be at `/recent`.
pub const RECENT: Duration = Duration::from_secs(3600);

/// An application on loopback, with a clock that the mock shares.
pub struct App {
    pub realm: Realm,
    pub url: String,
    pub clock: TestClock,
    pub login: BrowserLogin,
    pub router: Router,
}

pub fn routes(login: &BrowserLogin) -> Router {
    let token = async |session: Session| session.access_token().to_owned();
    let maybe = get(async |user: Option<Principal>| user.is_some().to_string())
        .layer(login.layer().optional());
    Router::new()
        .nest(
            "/deep",
            Router::new().route(
                "/me",
                any(async |user: Principal| user.username().unwrap().to_owned()),
            ),
        )
        .route("/echo", any(async |body: String| body))
        .route("/token", get(token))
        .route("/admin", get("ok").layer(RequireLayer::any_role(["admin"])))
        .route(
            "/recent",
            get("ok").layer(RequireLayer::step_up(StepUp::new().max_age(RECENT))),
        )
        .route(
            "/gold",
            get("ok").layer(RequireLayer::step_up(StepUp::new().acr(["gold"]))),
        )
        .route_layer(login.layer())
        .route("/maybe", maybe)
        .nest("/auth", login.router())
}

impl App {
    pub async fn start(
        keycloak: &Keycloak,
        configure: impl FnOnce(BrowserLoginBuilder) -> BrowserLoginBuilder,
    ) -> Self {
        Self::start_in(keycloak, |_| {}, configure).await
    }

    pub async fn start_in(
        keycloak: &Keycloak,
        change: impl FnOnce(&mut Value),
        configure: impl FnOnce(BrowserLoginBuilder) -> BrowserLoginBuilder,
    ) -> Self {
        Self::start_with(keycloak, change, |config| config, configure).await
    }

    pub async fn start_with(
        keycloak: &Keycloak,
        change: impl FnOnce(&mut Value),
        adjust: impl FnOnce(Config) -> Config,
        configure: impl FnOnce(BrowserLoginBuilder) -> BrowserLoginBuilder,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let realm = keycloak.realm_with(|realm| {
            let client = &mut realm["clients"][0];
            (client["standardFlowEnabled"], client["redirectUris"]) = (json!(true), json!([format!("{url}/auth/callback")]));
            client["attributes"] = json!({
                "pkce.code.challenge.method": "S256",
                "backchannel.logout.url": format!("{url}/backchannel"), "backchannel.logout.session.required": "true",
            });
            change(realm);
        });
        let realm = realm.await;
        let clock = keycloak
            .mock
            .as_ref()
            .map(|fake| fake.clock())
            .unwrap_or_default();
        let list = RevocationList::builder().clock(clock.clone()).build();
        let config = realm.config("api").clock(clock.clone()).revocations(list);
        let validator = Validator::new(&adjust(config)).unwrap();
        let login = configure(BrowserLogin::builder(&validator, &url))
            .build()
            .unwrap();
        let router = routes(&login).route(
            "/backchannel",
            BackchannelLogout::new(&validator).unwrap().route(),
        );
        tokio::spawn(axum::serve(listener, router.clone()).into_future());
        Self {
            realm,
            url,
            clock,
            login,
            router,
        }
    }

    pub fn at(&self, path: &str) -> String {
        format!("{}{path}", self.url)
    }

    pub async fn logged_in(&self, user: &str) -> (Browser, String) {
        let mut browser = Browser::default();
        browser.log_in_to(&self.at("/auth/login"), user).await;
        let csrf_token = self
            .get(&mut browser, "/auth/session")
            .await
            .string("csrf_token");
        (browser, csrf_token)
    }

    pub async fn get(&self, browser: &mut Browser, path: &str) -> Answer {
        browser.send(Call::get(self.at(path))).await
    }

    pub async fn status_with(&self, session_id: &str) -> u16 {
        let call = Call::get(self.at("/deep/me")).header("cookie", format!("session={session_id}"));
        call.send().await.status
    }

    /// The address of Keycloak's login page.
    pub async fn begin(&self, browser: &mut Browser, return_to: &str) -> String {
        let url =
            Url::parse_with_params(&self.at("/auth/login"), [("return_to", return_to)]).unwrap();
        browser
            .navigate(url.as_str())
            .await
            .expect(303)
            .header("location")
            .into()
    }
}

pub fn parameter(url: &str, name: &str) -> String {
    Url::parse(url)
        .unwrap()
        .query_pairs()
        .find(|(own, _)| own == name)
        .unwrap()
        .1
        .into()
}
