//! Makes a browser session, by going through a login whose code the mock has prepared.

use std::collections::HashMap;
use std::sync::mpsc;

use axum::Router;
use axum::body::Body;
use axum::http::header::{COOKIE, HeaderName, LOCATION, SET_COOKIE};
use axum::http::{HeaderMap, Request};
use axum::routing::get;
use serde_json::json;
use tower::ServiceExt;
use tower_keycloak_core::{Config, Validator};
use tower_keycloak_login::{BrowserLogin, Session};

use crate::model::new_id;
use crate::{FakeRealm, Token};

impl FakeRealm {
    /// Returns the session of a browser that has logged in and received this token, for testing
    /// handlers that take a [`Session`].
    ///
    /// The `Session` extractor finds it in a request's extensions, just as guards find a
    /// [principal](Token::principal) there. Its access token is signed by this realm.
    ///
    /// Requires the test kit's `login` feature.
    ///
    /// ```
    /// use axum::{Extension, Router, routing::get};
    /// use tower_keycloak::login::Session;
    /// use tower_keycloak_testkit::{FakeRealm, Token};
    ///
    /// # #[tokio::main] async fn main() {
    /// let (realm, alice) = (FakeRealm::start().await, Token::user("alice"));
    /// let app: Router = Router::new()
    ///     .route("/form", get(async |session: Session| session.csrf_token().to_owned()))
    ///     .layer(Extension(realm.session(alice.clone()).await))
    ///     .layer(Extension(alice.principal()));
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if a login would refuse the token, or during an outage.
    pub async fn session(&self, token: Token) -> Session {
        let config = Config::new(self.issuer()).client_id(token.client());
        let validator = Validator::new(&config.clock(self.keycloak().clock()));
        let login =
            validator.and_then(|own| BrowserLogin::builder(&own, "http://localhost").build());
        let login = login.expect("our own settings are valid");
        let (keep, kept) = mpsc::channel();
        let app = Router::new()
            .route(
                "/",
                get(move |session: Session| async move { drop(keep.send(session)) }),
            )
            .route_layer(login.layer())
            .nest("/auth", login.router());

        let started = visit(&app, "/auth/login", &HeaderMap::new()).await;
        let page = values(&started, LOCATION).next().unwrap_or_default();
        let query = page.split_once('?').unwrap_or_default().1;
        let asked: HashMap<_, _> = form_urlencoded::parse(query.as_bytes()).collect();
        let callback = form_urlencoded::Serializer::new(String::new())
            .append_pair("code", &self.prepare_code(token, &asked["nonce"]))
            .append_pair("state", &asked["state"])
            .append_pair("iss", &self.issuer())
            .finish();
        let finished = visit(&app, &format!("/auth/callback?{callback}"), &started).await;
        visit(&app, "/", &finished).await;
        kept.try_recv().expect("a login accepts the token")
    }

    fn prepare_code(&self, token: Token, nonce: &str) -> String {
        let client = token.client().to_owned();
        let id_token = token.clone().for_client(&client).claim("typ", "ID");
        let reply = json!({
            "id_token": self.sign(id_token.claim("nonce", nonce)),
            "expires_in": token.lifetime.as_secs(),
            "access_token": self.sign(token),
        });
        let code = new_id();
        self.with(|realm| realm.prepared_codes.insert(code.clone(), reply));
        code
    }
}

/// Sends the cookies that the last reply set, and gives this reply's headers.
async fn visit(app: &Router, path: &str, last: &HeaderMap) -> HeaderMap {
    let cookies = values(last, SET_COOKIE).filter_map(|cookie| cookie.split(';').next());
    let request = Request::get(path).header(COOKIE, cookies.collect::<Vec<_>>().join("; "));
    let request = request
        .body(Body::empty())
        .expect("our own requests are valid");
    let Ok(response) = app.clone().oneshot(request).await;
    response.into_parts().0.headers
}

fn values(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let all = headers.get_all(name).into_iter();
    all.filter_map(|value| value.to_str().ok())
}
