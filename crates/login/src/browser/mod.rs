//! Login in the browser, with the tokens kept on the server.

mod account;
mod builder;
mod csrf;
mod flow;
mod hints;
mod layer;
mod page;
mod pending;
mod return_to;
mod source;
mod start;
mod step_up;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use axum::Router;
use axum::routing::{get, post};
use tower_keycloak_core::Validator;
use tower_keycloak_layers::AuthLayer;
use tower_keycloak_layers::internal::source_of;
use tower_keycloak_routes::{finish_routes, never_cached};
use url::Url;

pub use builder::BrowserLoginBuilder;
pub use layer::{CsrfGuard, SessionLayer};
pub use source::Session;

use self::return_to::{ReturnTo, is_under, prefix_of};
use self::source::SessionSource;
use crate::session::{Context, SessionBackend};
use crate::{LoginGate, SessionStore};

/// Marks a `return_to` that lacks the public URL's path if a proxy strips that, though it starts
/// with the same segments. `/login` can tell from its own path.
const AS_RECEIVED: &str = "as_received";

/// Logs browsers in with the authorization code flow and PKCE, and gives them a session cookie.
///
/// The same routes, guards and extractors then serve a cookie and a bearer token alike.
///
/// ```
/// # use axum::{Router, routing::get};
/// # use tower_keycloak_core::{Config, Principal, Validator};
/// # use tower_keycloak_login::BrowserLogin;
/// # let config = Config::new("https://sso.example/realms/acme").client_id("portal");
/// let login = BrowserLogin::builder(&Validator::new(&config)?, "https://portal.example").build()?;
/// let app: Router = Router::new()
///     .route("/", get(async |user: Principal| format!("Hello, {}", user.subject())))
///     .route_layer(login.layer())
///     .nest("/auth", login.router());
/// # Ok::<(), tower_keycloak_core::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct BrowserLogin(Arc<Site>);

struct Site {
    /// With a trailing slash.
    url: Url,
    /// As the browser sees it, with no trailing slash.
    mount: String,
    after_login: ReturnTo,
    after_logout: ReturnTo,
    post_logout_redirect: bool,
    client_id: String,
    scope: String,
    /// Whether Keycloak has said that our client must push its authorization requests.
    must_push: AtomicBool,
    validator: Validator,
    auth: AuthLayer,
    gates: Vec<Box<dyn LoginGate>>,
    context: Context,
    sessions: Box<dyn SessionBackend>,
    /// Which logins have been used, and what the tabs of one browser have agreed on.
    logins: Arc<dyn SessionStore>,
}

/// The page that needs a login.
#[derive(Clone, Copy)]
enum CameFrom<'a> {
    /// As the browser sees it.
    Url(&'a str),
    /// The path and query that reached us, perhaps through a proxy that strips a prefix.
    Received(&'a str),
}

impl BrowserLogin {
    /// Logs in as the validator's client. `public_url` is this application's URL as browsers see
    /// it, with its path if a proxy serves it under one. The client must allow the redirect URI
    /// `{public_url}/auth/callback`.
    pub fn builder(validator: &Validator, public_url: &str) -> BrowserLoginBuilder {
        BrowserLoginBuilder::new(validator, public_url)
    }

    #[doc(hidden)]
    pub fn mount(&self) -> &str {
        &self.0.mount[prefix_of(&self.0.url).len()..]
    }

    /// The layer for your routes, in place of the auth layer.
    pub fn layer(&self) -> SessionLayer {
        let site = self.0.clone();
        let source = SessionSource {
            first: source_of(&site.auth),
            site: site.clone(),
        };
        SessionLayer {
            auth: site.auth.clone().source(source),
            site,
        }
    }

    /// `GET /login?return_to=`, `GET /callback`, `POST /logout` and `GET /session`, to nest outside
    /// that layer. `/login` passes `kc_idp_hint`, `login_hint`, `ui_locales`, `kc_action` and
    /// `prompt=create` on to Keycloak.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        let open = Router::new()
            .route("/login", get(start::login))
            .route("/callback", get(flow::callback))
            .route("/logout", post(account::logout));
        never_cached(
            Router::new()
                .route("/session", get(account::show))
                .route_layer(self.layer()),
        )
        .merge(finish_routes(open, self.0.auth.clone()))
        .with_state(self.0.clone())
    }
}

impl Site {
    fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    fn path(&self, route: &str) -> String {
        format!("{}{route}", self.mount)
    }

    /// On the public address, since the browser goes there.
    fn keycloak_page(&self, name: &str) -> Url {
        let mut url = self.context.realm.public.clone();
        url.set_path(&format!("{}/protocol/openid-connect/{name}", url.path()));
        url
    }

    fn redirect_uri(&self) -> String {
        self.origin() + &self.path("/callback")
    }

    /// Never the login routes themselves, which would log in for ever.
    fn return_to(&self, wanted: &str) -> ReturnTo {
        let is_page = |return_to: &ReturnTo| {
            let path = return_to.as_str().split(['?', '#']).next();
            let routes = ["/login", "/callback"];
            routes.iter().all(|route| path != Some(&self.path(route)))
        };
        let return_to = ReturnTo::new(&self.url, wanted).filter(is_page);
        return_to.unwrap_or_else(|| self.after_login.clone())
    }

    fn login_link(&self, came_from: CameFrom<'_>) -> String {
        let (CameFrom::Url(page) | CameFrom::Received(page)) = came_from;
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("return_to", self.return_to(page).as_str());
        let prefix = prefix_of(&self.url);
        if matches!(came_from, CameFrom::Received(_))
            && !prefix.is_empty()
            && is_under(prefix, page)
        {
            query.append_pair(AS_RECEIVED, "1");
        }
        format!("{}?{}", self.path("/login"), query.finish())
    }
}

impl fmt::Debug for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Site")
            .field("redirect_uri", &self.redirect_uri())
            .finish_non_exhaustive()
    }
}
