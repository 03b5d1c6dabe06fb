//! Where a realm is, and how we call it.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method};
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use crate::clock::SharedClock;
use crate::config::Background;
use crate::config::address::realm_name;
use crate::revocations::{
    Certainty, DEFAULT_CALLS_PER_SECOND, IssuerRevocations, Revocation, RevocationList,
};
use crate::transport::{Reply, Transport, TransportError};
use crate::{Algorithm, Config, ConfigError, Provider, Refusal, Validation};

/// A checked [`Config`]'s connection to its realm.
#[derive(Debug, Clone)]
pub struct Realm {
    /// As in `iss`.
    pub issuer: String,
    /// The realm's address for browsers.
    pub public: Url,
    pub(crate) provider: Provider,
    /// The realm's address for our own calls: the issuer, unless an internal URL is set.
    pub backend: Url,
    pub(crate) allow_http: bool,
    pub(crate) algorithms: Vec<Algorithm>,
    /// Our own client.
    pub client_id: Option<String>,
    pub(crate) client_secret: Option<SecretString>,
    /// For every call.
    pub transport: Transport,
    pub(crate) clock: SharedClock,
    /// How tokens are checked.
    pub validation: Validation,
    /// For clocks that differ.
    pub leeway: std::time::Duration,
    /// Where logouts are noted.
    pub revocations: Option<RevocationList>,
    /// Calls a second that may check tokens again.
    pub recheck_budget: u32,
    background: Option<Arc<dyn Background>>,
}

impl Realm {
    /// Checks the settings.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let (urls, settings) = (config.check()?, &config.settings);
        Ok(Self {
            issuer: config.issuer(),
            public: urls.public,
            provider: settings.provider,
            backend: urls.backend,
            validation: settings.validation,
            leeway: settings.jwt_leeway,
            allow_http: settings.allow_http,
            algorithms: settings.algorithms.clone(),
            client_id: settings.client_id.clone(),
            client_secret: settings.client_secret.clone().map(|secret| secret.0),
            transport: config.transport()?,
            clock: config.clock.clone(),
            revocations: settings.list().cloned(),
            recheck_budget: settings.recheck_budget.unwrap_or(DEFAULT_CALLS_PER_SECOND),
            background: config.background.clone(),
        })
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

    /// Whether our client is a confidential one.
    pub fn has_secret(&self) -> bool {
        self.client_secret.is_some()
    }

    /// The realm's name.
    pub fn name(&self) -> String {
        realm_name(&self.public).unwrap_or_default()
    }

    /// The path is Keycloak's fixed one: discovery names the public address for some endpoints,
    /// even when it is asked on the internal one.
    pub(crate) fn endpoint(&self, path: &[&str]) -> Url {
        extend(
            &extend(&self.backend, &["protocol", "openid-connect"]),
            path,
        )
    }

    /// Posts a form to one of Keycloak's OpenID Connect endpoints, as our client.
    pub async fn post_form(
        &self,
        endpoint: &[&str],
        form: &[(&str, &str)],
    ) -> Result<Reply, TransportError> {
        let request = self
            .transport
            .request(Method::POST, self.endpoint(endpoint));
        let client_id = self.client_id.as_deref().unwrap_or_default();
        let (request, body) = match self
            .client_secret
            .as_ref()
            .and_then(|secret| basic(client_id, secret))
        {
            Some(credentials) => (request.header(AUTHORIZATION, credentials), encode(form)),
            None => (
                request,
                encode(&[form, &[("client_id", client_id)]].concat()),
            ),
        };
        let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        self.transport.send(request.body(body)).await
    }
}

/// Appends path segments, encoding each.
pub(crate) fn extend(base: &Url, segments: &[&str]) -> Url {
    let mut url = base.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().extend(segments);
    }
    url
}

fn encode(form: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(form)
        .finish()
}

/// RFC 6749, section 2.3.1: both halves are form-encoded first.
fn basic(id: &str, secret: &SecretString) -> Option<HeaderValue> {
    let half = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    let pair = format!("{}:{}", half(id), half(secret.expose_secret()));
    let mut value = HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair))).ok()?;
    value.set_sensitive(true);
    Some(value)
}
