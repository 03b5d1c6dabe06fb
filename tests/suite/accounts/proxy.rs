//! A proxy before Keycloak that counts calls, and answers some of them itself.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use tower_keycloak_tests::{client, serve};

use super::*;

/// A method, and the end of a path.
pub type Route<'a> = (&'a str, &'a str);
/// A status and a body, or `None` to let Keycloak answer.
pub type Reply = Option<(u16, Value)>;

/// Stands for the calls to the token endpoint that carry a user's password.
pub const PASSWORD_GRANT: Route = ("POST", "/token#password");

#[derive(Clone, Default)]
pub struct Proxy(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    calls: Vec<(String, String)>,
    route: (String, String),
    replies: VecDeque<Reply>,
}

fn is_on((method, path): (&str, &str), route: Route) -> bool {
    method == route.0 && path.ends_with(route.1)
}

impl Proxy {
    pub(super) async fn before(world: &World) -> (Self, Config) {
        let proxy = Self::default();
        let own = proxy.clone();
        let forward = async move |request: Request| {
            let (head, body) = request.into_parts();
            let body = to_bytes(body, usize::MAX).await.unwrap();
            let mut path = head.uri.path().to_owned();
            if String::from_utf8_lossy(&body).contains("grant_type=password") {
                path += "#password";
            }
            if let Some((status, body)) = own.reply_to(head.method.as_str(), &path) {
                return (StatusCode::from_u16(status).unwrap(), Json(body)).into_response();
            }
            let call = client().execute(Request::from_parts(head, body).try_into().unwrap());
            axum::http::Response::from(call.await.unwrap()).map(Body::new)
        };
        let address = reqwest::Proxy::all(serve(Router::new().fallback(forward)).await).unwrap();
        let client = reqwest::Client::builder().tls_certs_only([]).proxy(address);
        let config = world.realm.config("api");
        (proxy, config.http_client(client.build().unwrap()))
    }

    /// Sets the replies to the route's next calls, and forgets the calls so far.
    pub fn script(&self, route: Route, replies: impl IntoIterator<Item = Reply>) {
        *self.0.lock().unwrap() = State {
            calls: Vec::new(),
            route: (route.0.into(), route.1.into()),
            replies: replies.into_iter().collect(),
        };
    }

    /// Fails the route until the next script.
    pub fn fail(&self, route: Route, status: u16) {
        let reply = Some((status, json!({"errorMessage": "scripted"})));
        self.script(route, vec![reply; 100]);
    }

    pub fn reset(&self) {
        *self.0.lock().unwrap() = State::default();
    }

    pub fn calls(&self, route: Route) -> usize {
        let calls = &self.0.lock().unwrap().calls;
        (calls.iter())
            .filter(|(method, path)| is_on((method, path), route))
            .count()
    }

    fn reply_to(&self, method: &str, path: &str) -> Reply {
        let state = &mut *self.0.lock().unwrap();
        state.calls.push((method.into(), path.into()));
        let is_scripted = is_on((method, path), (&state.route.0, &state.route.1));
        is_scripted.then(|| state.replies.pop_front())??
    }
}

/// The mock behind a proxy, and accounts that take legacy tokens and cache nothing.
pub struct Scene {
    pub world: World,
    pub proxy: Proxy,
    pub accounts: Accounts,
    pub app: Router,
}

impl Scene {
    pub async fn start() -> Self {
        let world = World::new(&Keycloak::mock().await).await;
        let (proxy, config) = Proxy::before(&world).await;
        let builder = World::builder_on(&config, world.store.clone());
        let builder = builder.legacy_tokens(LegacyTokens::new(SECRET));
        let accounts = builder.cache_lifetime(Duration::ZERO).build().unwrap();
        Self {
            app: router(&accounts),
            world,
            proxy,
            accounts,
        }
    }

    /// A row whose password has moved, and the id of its Keycloak user.
    pub async fn moved(&self, email: &str, is_verified: bool) -> (Account, String) {
        let flag = |row: &mut Account| row.email_verified = is_verified;
        self.world.add_legacy(email, flag).await;
        access_token(&self.app, email, tower_keycloak_tests::OLD_PASSWORD).await;
        let row = self.world.row(email).await;
        let subject = row.link.clone().unwrap().subject;
        (row, subject)
    }
}
