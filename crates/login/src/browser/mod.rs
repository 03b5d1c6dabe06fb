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

/// Marks a `return_to` that starts with the public URL's path as we received it. If a proxy strips
/// that prefix, the match is a coincidence and the prefix must still be added. `/login` can tell
/// from its own path whether the proxy does.
const AS_RECEIVED: &str = "as_received";

/// Logs browsers in with the OpenID Connect authorization code flow and PKCE, and gives them a
/// session cookie.
///
/// This is the backend for frontend (BFF) pattern, for server-rendered pages and single-page
/// applications. Scripts in the browser never see a token, and the server refreshes the tokens as
/// needed. The same routes, guards and extractors serve requests with a cookie and requests with a
/// bearer token.
///
/// Requires the `login` feature.
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_keycloak::login::BrowserLogin;
/// use tower_keycloak::{Config, Principal, Validator};
///
/// let config = Config::new("https://sso.example/realms/acme")
///     .client_id("portal")
///     .client_secret("the client's secret");
/// let login = BrowserLogin::builder(&Validator::new(&config)?, "https://portal.example").build()?;
///
/// let app: Router = Router::new()
///     .route("/", get(async |user: Principal| format!("Hello, {}", user.subject())))
///     .route_layer(login.layer())
///     .nest("/auth", login.router());
/// # Ok::<(), tower_keycloak::ConfigError>(())
/// ```
#[doc(
    alias = "BFF",
    alias = "backend for frontend",
    alias = "authorization code",
    alias = "PKCE",
    alias = "OIDC",
    alias = "SSO",
    alias = "relying party"
)]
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
    /// Whether Keycloak has said that our client must use pushed authorization requests (PAR).
    must_push: AtomicBool,
    validator: Validator,
    auth: AuthLayer,
    gates: Vec<Box<dyn LoginGate>>,
    context: Context,
    sessions: Box<dyn SessionBackend>,
    /// Records which logins have been used, and the CSRF salt that one browser's tabs share.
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
    /// Returns a builder for a login that uses the validator's realm and client.
    ///
    /// `public_url` is this application's URL as browsers see it, including the path if a proxy
    /// serves the application under one. In Keycloak, add `{public_url}/auth/callback` to the
    /// client's *Valid redirect URIs*.
    pub fn builder(validator: &Validator, public_url: &str) -> BrowserLoginBuilder {
        BrowserLoginBuilder::new(validator, public_url)
    }

    #[doc(hidden)]
    pub fn mount(&self) -> &str {
        &self.0.mount[prefix_of(&self.0.url).len()..]
    }

    /// Returns the middleware that protects your routes. Use it in place of an [`AuthLayer`].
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

    /// Returns the login routes. Nest them at `/auth`, or at the path given to
    /// [`mounted_at`](BrowserLoginBuilder::mounted_at), outside the [`layer`](Self::layer).
    ///
    /// | Route | What it does |
    /// | --- | --- |
    /// | `GET /login?return_to=PATH` | Sends the browser to Keycloak, and to `PATH` after the login. |
    /// | `GET /callback` | Receives the authorization code from Keycloak, and starts the session. |
    /// | `POST /logout` | Ends the session here and at Keycloak. It needs the CSRF token. |
    /// | `GET /session` | Returns `{subject, username, name, email, roles, csrf_token}`. |
    ///
    /// `/login` passes the query parameters `kc_idp_hint`, `login_hint`, `ui_locales`, `kc_action`
    /// and `prompt=create` on to Keycloak.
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

    /// Uses Keycloak's public URL, since it is the browser that goes there.
    fn keycloak_page(&self, name: &str) -> Url {
        let mut url = self.context.realm.public.clone();
        url.set_path(&format!("{}/protocol/openid-connect/{name}", url.path()));
        url
    }

    fn redirect_uri(&self) -> String {
        self.origin() + &self.path("/callback")
    }

    /// Never returns to the login routes themselves, which would cause a redirect loop.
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
