use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tower_keycloak_core::internal::{is_private_channel, owned, parse_address, realm_of};
use tower_keycloak_core::oauth::OAuthClient;
use tower_keycloak_core::{ConfigError, Store, Validator};
use tower_keycloak_layers::AuthLayer;
use url::Url;

use super::return_to::{ReturnTo, prefix_of};
use super::{BrowserLogin, Site};
use crate::cookies::CookieRules;
use crate::session::{Context, Lifetimes};
use crate::{LoginGate, SessionStore, Sessions};

const HOUR: Duration = Duration::from_secs(3600);
/// Browsers keep no cookie longer.
const LONGEST_LIFETIME: Duration = Duration::from_secs(400 * 24 * 3600);

/// The settings of a [`BrowserLogin`].
#[must_use]
pub struct BrowserLoginBuilder {
    validator: Validator,
    public_url: String,
    auth: AuthLayer,
    mount: Option<String>,
    after_login: String,
    after_logout: String,
    post_logout_redirect: bool,
    cookie_name: String,
    scopes: Vec<String>,
    sessions: Sessions,
    used_logins: Option<Arc<dyn SessionStore>>,
    lifetimes: Lifetimes,
    gates: Vec<Box<dyn LoginGate>>,
}

impl BrowserLoginBuilder {
    pub(super) fn new(validator: &Validator, public_url: &str) -> Self {
        Self {
            validator: validator.clone(),
            public_url: public_url.into(),
            auth: AuthLayer::new(validator.clone()),
            mount: None,
            after_login: "/".into(),
            after_logout: "/".into(),
            post_logout_redirect: false,
            cookie_name: "session".into(),
            scopes: vec!["openid".into()],
            sessions: Sessions::default(),
            used_logins: None,
            lifetimes: Lifetimes {
                idle: HOUR / 2,
                absolute: HOUR * 10,
            },
            gates: Vec::new(),
        }
    }

    /// Where sessions are kept; in memory by default.
    pub fn sessions(mut self, sessions: Sessions) -> Self {
        self.sessions = sessions;
        self
    }

    /// The path at which you nest the routes, as the browser sees it; `/auth` by default. This
    /// path, like the others here, may leave out the public URL's own.
    pub fn mounted_at(mut self, path: &str) -> Self {
        self.mount = Some(path.into());
        self
    }

    /// The page that a login leads to when it has no usable `return_to`; `/` by default.
    pub fn after_login(mut self, path: &str) -> Self {
        self.after_login = path.into();
        self
    }

    /// The page that a logout leads to; `/` by default.
    pub fn after_logout(mut self, path: &str) -> Self {
        self.after_logout = path.into();
        self
    }

    /// Has Keycloak's own logout page lead back to the [`after_logout`](Self::after_logout) page.
    /// A browser goes there when its session here has lapsed.
    ///
    /// First add that page's URL to the client's *Valid post logout redirect URIs*: given a URL
    /// that is not registered, Keycloak shows an error and ends no session.
    #[doc(alias = "post_logout_redirect_uri")]
    pub fn post_logout_redirect(mut self) -> Self {
        self.post_logout_redirect = true;
        self
    }

    /// The cookie's name, before any `__Host-` prefix; `session` by default.
    pub fn cookie_name(mut self, name: &str) -> Self {
        self.cookie_name = name.into();
        self
    }

    /// Asks for these scopes beside `openid`.
    pub fn scopes(mut self, scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.scopes = owned(scopes);
        self.scopes.retain(|scope| scope != "openid");
        self.scopes.insert(0, "openid".into());
        self
    }

    /// How long an unused session lasts; 30 minutes by default. Keycloak's own limits hold too.
    pub fn idle_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetimes.idle = lifetime.min(LONGEST_LIFETIME);
        self
    }

    /// How long any session lasts; 10 hours by default.
    pub fn absolute_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetimes.absolute = lifetime.min(LONGEST_LIFETIME);
        self
    }

    /// Adds a check at login. A login that it refuses has its Keycloak session ended.
    pub fn gate(mut self, gate: impl LoginGate) -> Self {
        self.gates.push(Box::new(gate));
        self
    }

    /// The auth layer to build on, for its verifier, its `on_refusal` and its own source.
    pub fn auth_layer(mut self, auth: AuthLayer) -> Self {
        self.auth = auth;
        self
    }

    /// Keeps the sessions there, unless a later call says otherwise, and the used logins in any case.
    #[doc(hidden)]
    pub fn store(mut self, store: Store) -> Self {
        self.used_logins = Some(Arc::new(store.clone()));
        self.sessions(Sessions::in_store(store))
    }

    #[doc(hidden)]
    pub fn keeps_sessions_in_cookies(&self) -> bool {
        self.sessions.are_in_cookies()
    }

    /// Checks the settings, and makes no call.
    pub fn build(self) -> Result<BrowserLogin, ConfigError> {
        let url = site_url(&self.public_url)
            .map_err(|problem| ConfigError::new("public_url", problem))?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if self.cookie_name.is_empty()
            || self.cookie_name.starts_with("__")
            || !self.cookie_name.chars().all(is_plain)
        {
            return Err(ConfigError::new(
                "cookie_name",
                "must be letters, digits, - and _, with no prefix",
            ));
        }
        let own_path = |setting, path: &str| {
            ReturnTo::new(&url, path)
                .filter(|resolved| path.starts_with('/') && resolved.as_str().ends_with(path))
                .ok_or_else(|| ConfigError::new(setting, "must be a path that starts with /"))
        };
        let mount = (self.mount).unwrap_or_else(|| format!("{}/auth", prefix_of(&url)));
        let realm = realm_of(&self.validator).clone();
        let context = Context {
            client: OAuthClient::of_realm(realm.clone())?,
            realm,
            cookies: CookieRules::new(&self.cookie_name, url.scheme() == "https"),
            lifetimes: self.lifetimes,
        };
        let (sessions, logins) = self.sessions.into_backend(context.clone())?;
        Ok(BrowserLogin(Arc::new(Site {
            mount: own_path("mounted_at", &mount)?
                .as_str()
                .trim_end_matches('/')
                .into(),
            must_push: false.into(),
            after_login: own_path("after_login", &self.after_login)?,
            after_logout: own_path("after_logout", &self.after_logout)?,
            post_logout_redirect: self.post_logout_redirect,
            client_id: context.realm.client_id.clone().unwrap_or_default(),
            scope: self.scopes.join(" "),
            validator: self.validator,
            auth: self.auth,
            gates: self.gates,
            url,
            context,
            sessions,
            logins: self.used_logins.unwrap_or(logins),
        })))
    }
}

fn site_url(typed: &str) -> Result<Url, String> {
    let mut url = parse_address(typed)?;
    url.set_path(&format!("{}/", prefix_of(&url)));
    if !is_private_channel(&url) {
        return Err(
            "must be https, unless it is on loopback: the session cookie would travel in the clear"
                .into(),
        );
    }
    Ok(url)
}

impl fmt::Debug for BrowserLoginBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BrowserLoginBuilder")
            .field("sessions", &self.sessions)
            .finish_non_exhaustive()
    }
}
