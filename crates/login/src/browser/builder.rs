use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tower_keycloak_core::internal::{is_private_channel, owned, parse_url, realm_of};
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
/// Browsers keep a cookie for 400 days at most.
const LONGEST_LIFETIME: Duration = Duration::from_secs(400 * 24 * 3600);

/// A builder for [`BrowserLogin`], returned by [`BrowserLogin::builder`].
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

    /// Sets where sessions are kept.
    ///
    /// The default is this process's memory, which needs no set-up. Those sessions are lost at a
    /// restart and unknown to other replicas, so choose a shared store or cookies for production.
    pub fn sessions(mut self, sessions: Sessions) -> Self {
        self.sessions = sessions;
        self
    }

    /// Sets the path at which you nest [`BrowserLogin::router`], as the browser sees it. The
    /// default is `/auth`. The redirect URI is this path followed by `/callback`.
    ///
    /// If the public URL has a path of its own, you may leave that prefix out, both here and in the
    /// builder's other paths.
    pub fn mounted_at(mut self, path: &str) -> Self {
        self.mount = Some(path.into());
        self
    }

    /// Sets the page that the browser goes to after a login whose `return_to` is missing or leads
    /// to another site. The default is `/`.
    pub fn after_login(mut self, path: &str) -> Self {
        self.after_login = path.into();
        self
    }

    /// Sets the page that the browser goes to after a logout. The default is `/`.
    pub fn after_logout(mut self, path: &str) -> Self {
        self.after_logout = path.into();
        self
    }

    /// Asks Keycloak's own logout page to redirect back to the [`after_logout`](Self::after_logout)
    /// page. A logout sends the browser to Keycloak's page only if the server cannot end Keycloak's
    /// session itself, for example because the session here has already expired.
    ///
    /// First add the page's URL to the client's *Valid post logout redirect URIs*. Given a URL that
    /// is not registered, Keycloak shows an error and ends no session, which is why this is off by
    /// default.
    #[doc(alias = "post_logout_redirect_uri")]
    pub fn post_logout_redirect(mut self) -> Self {
        self.post_logout_redirect = true;
        self
    }

    /// Sets the name of the session cookie. The default is `session`.
    ///
    /// The name may hold ASCII letters, digits, `-` and `_`, and must not start with `__`. If the
    /// public URL is `https`, the cookie gets the `__Host-` prefix, so that no other host can set
    /// it.
    pub fn cookie_name(mut self, name: &str) -> Self {
        self.cookie_name = name.into();
        self
    }

    /// Sets the OAuth scopes to request. `openid` is always requested, and by default nothing else.
    pub fn scopes(mut self, scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.scopes = owned(scopes);
        self.scopes.retain(|scope| scope != "openid");
        self.scopes.insert(0, "openid".into());
        self
    }

    /// Sets how long a session lasts without a request, up to 400 days.
    ///
    /// The default is 30 minutes, like Keycloak's default *SSO Session Idle*. The realm's own
    /// limits still apply.
    pub fn idle_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetimes.idle = lifetime.min(LONGEST_LIFETIME);
        self
    }

    /// Sets how long a session lasts however much it is used, up to 400 days.
    ///
    /// The default is 10 hours, like Keycloak's default *SSO Session Max*.
    pub fn absolute_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetimes.absolute = lifetime.min(LONGEST_LIFETIME);
        self
    }

    /// Adds a check that runs after Keycloak has accepted a login, and before the session starts.
    ///
    /// If the gate refuses the user, their Keycloak session is ended too, unless the refusal is a
    /// server error such as 503.
    pub fn gate(mut self, gate: impl LoginGate) -> Self {
        self.gates.push(Box::new(gate));
        self
    }

    /// Sets the [`AuthLayer`] that the login builds on, so that your verifier, credential source
    /// and `on_refusal` also apply here. The default is a plain `AuthLayer` for the validator.
    pub fn auth_layer(mut self, auth: AuthLayer) -> Self {
        self.auth = auth;
        self
    }

    /// Keeps sessions in this store, unless a later call of `sessions` replaces it. The record of
    /// used logins stays in this store either way.
    #[doc(hidden)]
    pub fn store(mut self, store: Store) -> Self {
        self.used_logins = Some(Arc::new(store.clone()));
        self.sessions(Sessions::in_store(store))
    }

    #[doc(hidden)]
    pub fn keeps_sessions_in_cookies(&self) -> bool {
        self.sessions.are_in_cookies()
    }

    /// Checks the settings and builds the login, without contacting Keycloak.
    ///
    /// # Errors
    ///
    /// Fails if the public URL is neither `https` nor on loopback, if a path or the cookie name is
    /// not valid, if the configuration has no client id, or if a requirement of
    /// [`Sessions::in_cookies`] is not met.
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
    let mut url = parse_url(typed)?;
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
