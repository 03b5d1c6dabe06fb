//! Where a realm is, and how we call it.

use std::sync::Arc;

use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{HeaderValue, Method};
use reqwest::RequestBuilder;
use serde::Deserialize;
use tokio::sync::OnceCell;
use url::Url;

use crate::client_auth::{Credentials, Proof};
use crate::clock::SharedClock;
use crate::config::urls::{extend, realm_name};
use crate::config::{Background, IssuerName};
use crate::jose::with_unverified_claims;
use crate::revocations::{
    Certainty, DEFAULT_CALLS_PER_SECOND, IssuerRevocations, Revocation, RevocationList,
};
use crate::transport::{Reply, Transport, TransportError};
use crate::{Algorithm, Config, ConfigError, Provider, Refusal, Validation};

/// A checked [`Config`]'s connection to its realm.
#[derive(Debug, Clone)]
pub struct Realm {
    /// As in `iss`, and in every identity.
    pub issuer: String,
    /// The realm's URL for browsers.
    pub public: Url,
    pub(crate) provider: Provider,
    /// The realm's URL for our own calls: the issuer, unless an internal URL is set.
    pub backend: Url,
    /// The `Host` header for our calls, if `backend` spells its host differently from the tokens.
    host: Option<HeaderValue>,
    /// Each other value of `iss` that passes, with the connection for its tokens.
    other_names: Arc<[(String, Self)]>,
    /// What Keycloak calls the realm at `backend`, once a signed JWT has had to name it.
    announced_issuer: Arc<OnceCell<String>>,
    pub(crate) allow_http: bool,
    pub(crate) algorithms: Vec<Algorithm>,
    /// Our own client.
    pub client_id: Option<String>,
    credentials: Option<Arc<Credentials>>,
    /// For every call.
    pub transport: Transport,
    pub(crate) clock: SharedClock,
    /// How tokens are checked.
    pub validation: Validation,
    /// The allowed clock skew.
    pub leeway: std::time::Duration,
    /// Where logouts are noted.
    pub revocations: Option<RevocationList>,
    /// The limit on introspections per second that check tokens again.
    pub recheck_budget: u32,
    background: Option<Arc<dyn Background>>,
}

impl Realm {
    /// Checks the settings.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let (urls, settings) = (config.check()?, &config.settings);
        let other_names = config.other_names(&urls)?;
        let mut this = Self {
            transport: config.transport(&urls.backend)?,
            host: None,
            other_names: Arc::default(),
            announced_issuer: Arc::default(),
            issuer: config.issuer(),
            public: urls.public,
            provider: settings.provider,
            backend: urls.backend,
            validation: settings.validation,
            leeway: settings.jwt_leeway,
            allow_http: settings.allow_http,
            algorithms: settings.algorithms.clone(),
            client_id: settings.client_id.clone(),
            credentials: Credentials::of(config)?.map(Arc::new),
            clock: config.clock.clone(),
            revocations: settings.list().cloned(),
            recheck_budget: settings.recheck_budget.unwrap_or(DEFAULT_CALLS_PER_SECOND),
            background: config.background.clone(),
        };
        this.other_names = (other_names.into_iter())
            .map(|name| (name.issuer.clone(), this.under(name)))
            .collect();
        Ok(this)
    }

    fn under(&self, name: IssuerName) -> Self {
        Self {
            backend: name.backend,
            host: name.host,
            announced_issuer: Arc::new(OnceCell::new_with(Some(name.issuer))),
            ..self.clone()
        }
    }

    /// Every value of `iss` that means this realm.
    pub fn issuers(&self) -> impl Iterator<Item = &str> {
        let others = self.other_names.iter().map(|(issuer, _)| issuer.as_str());
        std::iter::once(self.issuer.as_str()).chain(others)
    }

    /// Whether this value of `iss` means this realm.
    pub fn is_issuer(&self, issuer: &str) -> bool {
        self.issuers().any(|own| own == issuer)
    }

    /// The connection for a call that carries this token, which Keycloak accepts only under the
    /// host name that issued it. The unverified claim chooses among configured URLs alone.
    pub fn for_token(&self, token: &str) -> &Self {
        if self.other_names.is_empty() {
            return self;
        }
        let named = with_unverified_claims(token.as_bytes(), |claims| {
            Some(self.for_issuer(&claims.text("iss")?))
        });
        named.unwrap_or(self)
    }

    /// The same, for the tokens with this `iss`.
    pub fn for_issuer(&self, issuer: &str) -> &Self {
        let named = self.other_names.iter().find(|(own, _)| own == issuer);
        named.map_or(self, |(_, realm)| realm)
    }

    /// Time since the epoch, by the configured clock.
    pub fn now(&self) -> std::time::Duration {
        self.clock.now()
    }

    pub(crate) fn own_revocations(&self) -> Option<IssuerRevocations> {
        Some(self.revocations.as_ref()?.of_issuer(&self.issuer))
    }

    /// Adds a logout of our own to the revocation list, if there is one.
    ///
    /// Our client's later tokens are refused too, for at least `lasting`, or a copied cookie could
    /// refresh its way back. Other clients' later tokens are Keycloak's to confirm.
    pub fn note_logout(&self, session_id: &str, lasting: std::time::Duration) {
        let (Some(list), Some(client)) = (&self.revocations, &self.client_id) else {
            return;
        };
        let ours = Revocation::client_session(&self.issuer, session_id, client);
        list.revoke(ours.with_certainty(Certainty::OursForGood).lasting(lasting));
        list.revoke(Revocation::session(&self.issuer, session_id).with_certainty(Certainty::Ended));
    }

    /// An empty revocation list, on our clock.
    pub fn new_revocation_list(&self) -> RevocationList {
        let clock = self.clock.clone();
        RevocationList::builder()
            .clock(move || clock.0.now())
            .build()
    }

    pub(crate) fn has_started(&self) -> bool {
        (self.background.as_ref()).is_none_or(|background| background.has_started())
    }

    /// Waits until the revocations from before this process have been read, or could not be.
    pub async fn started(&self) -> Result<(), Refusal> {
        match &self.background {
            Some(background) if !background.has_started() => background.started().await,
            _ => Ok(()),
        }
    }

    /// Whether our client is a confidential one, with a secret or another credential.
    pub fn has_secret(&self) -> bool {
        self.credentials.is_some()
    }

    /// What to check when Keycloak does not take our client's credentials, and gives no reason.
    pub fn credentials_advice(&self) -> String {
        let settings = self.credentials.as_ref().map(|own| own.settings_in_use());
        format!(
            "check that the client of KEYCLOAK_CLIENT_ID is enabled, and that {} its Credentials \
             tab and the \"Client Authenticator\" there",
            settings.map_or_else(
                || "it is public; or else set KEYCLOAK_CLIENT_SECRET by".into(),
                |settings| format!("{settings} fit")
            )
        )
    }

    /// The realm's name.
    pub fn name(&self) -> String {
        realm_name(&self.public).unwrap_or_default()
    }

    /// Returns the URL of an OpenID Connect endpoint, at Keycloak's fixed path. Discovery cannot be
    /// used, since it gives the public URL for some endpoints even when it is asked at the internal
    /// one.
    pub(crate) fn endpoint(&self, path: &[&str]) -> Url {
        extend(
            &extend(&self.backend, &["protocol", "openid-connect"]),
            path,
        )
    }

    /// Starts a request to one of those endpoints.
    pub(crate) fn request(&self, method: Method, endpoint: &[&str]) -> RequestBuilder {
        let request = self.transport.request(method, self.endpoint(endpoint));
        (self.host.iter()).fold(request, |request, host| request.header(HOST, host))
    }

    /// Posts a form to one of Keycloak's OpenID Connect endpoints, as our client.
    pub async fn post_form(
        &self,
        endpoint: &[&str],
        form: &[(&str, &str)],
    ) -> Result<Reply, TransportError> {
        let proof = self.proof().await?;
        let is_new = |name: &str| form.iter().all(|(given, _)| *given != name);
        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(form)
            .extend_pairs(proof.form.iter().filter(|(name, _)| is_new(name)))
            .finish();
        let request = (self.request(Method::POST, endpoint))
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(body);
        let request = (proof.authorization.into_iter()).fold(request, |request, value| {
            request.header(AUTHORIZATION, value)
        });
        self.transport.send(request).await
    }

    async fn proof(&self) -> Result<Proof, TransportError> {
        let Some(credentials) = self.credentials.clone() else {
            return Ok(Proof {
                authorization: None,
                form: vec![("client_id", self.client_id.clone().unwrap_or_default())],
            });
        };
        let audience = match credentials.signs() {
            true => self.assertion_audience().await?.to_owned(),
            false => String::new(),
        };
        let (may_block, now) = (credentials.may_block(), self.now());
        let prove = move || credentials.prove(&audience, now);
        let proof = match may_block {
            true => (tokio::task::spawn_blocking(prove).await)
                .unwrap_or_else(|error| Err(error.to_string())),
            false => prove(),
        };
        proof.map_err(|problem| TransportError::not_sent(self.backend.as_str(), problem))
    }

    /// Returns the `aud` for a client assertion: the issuer that Keycloak has at the URL that we
    /// call. We sign only for this realm's issuers, or one server could obtain a JWT that is valid
    /// at another.
    async fn assertion_audience(&self) -> Result<&str, TransportError> {
        #[derive(Deserialize)]
        struct Discovery {
            issuer: String,
        }
        let is_plain = self.backend == self.public && self.other_names.is_empty();
        if !is_plain && !self.announced_issuer.initialized() {
            let url = extend(&self.backend, &[".well-known", "openid-configuration"]);
            let reply = self
                .transport
                .send(self.transport.request(Method::GET, url));
            if let Ok(Discovery { issuer }) = serde_json::from_slice(&reply.await?.body)
                && (self.is_issuer(&issuer) || issuer == self.backend.as_str())
            {
                let _ = self.announced_issuer.set(issuer);
            }
        }
        Ok(self.announced_issuer.get().unwrap_or(&self.issuer))
    }
}
