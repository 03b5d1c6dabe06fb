//! How our client proves who it is (RFC 6749, section 2.3, and RFC 7523, section 2.2).

mod mounted;
mod signer;

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderValue;
use secrecy::{ExposeSecret, SecretString};

use self::mounted::Mounted;
use self::signer::{Assertion, PrivateKey};
use crate::config::Setting;
use crate::{Config, ConfigError};

const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// How this service's client authenticates to Keycloak. It must match the client's *Credentials*
/// tab in the admin console.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "token_endpoint_auth_method")]
pub enum ClientAuth {
    /// Sends the secret in an `Authorization` header (`client_secret_basic`). This is the default
    /// with a secret, since RFC 6749 requires every server to support it.
    Basic,
    /// Sends the secret in the request body (`client_secret_post`).
    Post,
    /// Sends a JWT that is signed with the secret (`client_secret_jwt`).
    SecretJwt,
    /// Sends a JWT that is signed with the key in [`Config::client_key_file`] (`private_key_jwt`).
    /// This is the default when that file is set.
    PrivateKeyJwt,
}

/// What a confidential client authenticates with.
#[derive(Debug)]
pub(crate) struct Credentials {
    client_id: String,
    method: Method,
    algorithm: Option<String>,
    key_id: Option<String>,
}

#[derive(Debug)]
enum Method {
    Basic(Secret),
    Post(Secret),
    SecretJwt(Secret),
    PrivateKeyJwt(Mounted<PrivateKey>),
    /// A JWT that someone else made, such as Kubernetes.
    Federated(Mounted<SecretString>),
}

#[derive(Debug)]
enum Secret {
    Given(Arc<SecretString>),
    Mounted(Mounted<SecretString>),
}

/// What one request carries.
#[derive(Default)]
pub(crate) struct Proof {
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) form: Vec<(&'static str, String)>,
}

impl Credentials {
    /// Returns `None` for a public client. Any file is read once here, so that a wrong one fails at
    /// start-up.
    pub(crate) fn of(config: &Config) -> Result<Option<Self>, ConfigError> {
        let settings = &config.settings;
        let sources = [
            (Setting::CLIENT_SECRET, settings.client_secret.is_some()),
            (
                Setting::CLIENT_SECRET_FILE,
                settings.client_secret_file.is_some(),
            ),
            (Setting::CLIENT_KEY_FILE, settings.client_key_file.is_some()),
            (
                Setting::CLIENT_ASSERTION_FILE,
                settings.client_assertion_file.is_some(),
            ),
        ];
        let mut set = (sources.into_iter()).filter_map(|(source, is_set)| is_set.then_some(source));
        let (source, client_id) = match (set.next(), set.next(), &settings.client_id) {
            (Some(first), Some(second), _) => {
                let first = first.variable();
                return Err(second.error(format!("is set, and so is {first}; keep one of them")));
            }
            (Some(source), None, None) => {
                let source = source.variable();
                return Err(Setting::CLIENT_ID.error(format!("is missing; {source} needs it")));
            }
            (None, ..) if settings.client_auth == Some(ClientAuth::PrivateKeyJwt) => {
                return Err(Setting::CLIENT_KEY_FILE.error("is missing; private_key_jwt needs it"));
            }
            (None, ..) if settings.client_auth.is_some() => {
                let problem = "is missing; KEYCLOAK_CLIENT_AUTH needs it";
                return Err(Setting::CLIENT_SECRET.error(problem));
            }
            (None, ..) => return Ok(None),
            (Some(source), None, Some(client_id)) => (source, client_id.clone()),
        };
        let this = Self {
            client_id,
            method: Method::of(config, source)?,
            algorithm: settings.client_signing_algorithm.clone(),
            key_id: settings.client_key_id.clone(),
        };
        if this.signs() {
            let trial = this.prove("", Duration::ZERO);
            trial.map_err(|problem| Setting::CLIENT_SIGNING_ALGORITHM.error(problem))?;
        }
        Ok(Some(this))
    }

    /// Whether [`prove`](Self::prove) needs an audience.
    pub(crate) fn signs(&self) -> bool {
        matches!(self.method, Method::SecretJwt(_) | Method::PrivateKeyJwt(_))
    }

    /// Whether [`prove`](Self::prove) reads a file or signs.
    pub(crate) fn may_block(&self) -> bool {
        !matches!(
            self.method,
            Method::Basic(Secret::Given(_)) | Method::Post(Secret::Given(_))
        )
    }

    /// The settings to check when Keycloak refuses us.
    pub(crate) fn settings_in_use(&self) -> String {
        let (secret, method) = match &self.method {
            Method::Basic(secret) => (secret, "basic"),
            Method::Post(secret) => (secret, "post"),
            Method::SecretJwt(secret) => (secret, "secret_jwt"),
            Method::PrivateKeyJwt(_) => return "KEYCLOAK_CLIENT_KEY_FILE".into(),
            Method::Federated(_) => return "KEYCLOAK_CLIENT_ASSERTION_FILE".into(),
        };
        let suffix = match secret {
            Secret::Given(_) => "",
            Secret::Mounted(_) => "_FILE",
        };
        format!("KEYCLOAK_CLIENT_SECRET{suffix} and KEYCLOAK_CLIENT_AUTH (now {method})")
    }

    /// Makes the proof for one request, since Keycloak accepts each signed JWT only once.
    pub(crate) fn prove(&self, audience: &str, now: Duration) -> Result<Proof, String> {
        let assertion = Assertion {
            client_id: &self.client_id,
            audience,
            now,
            algorithm: self.algorithm.as_deref(),
            key_id: self.key_id.as_deref(),
        };
        let named = ("client_id", self.client_id.clone());
        let asserting = |jwt| {
            vec![
                ("client_assertion_type", JWT_BEARER.into()),
                ("client_assertion", jwt),
            ]
        };
        let mut proof = Proof::default();
        match &self.method {
            Method::Basic(secret) => proof.authorization = basic(&self.client_id, &secret.now()),
            Method::Post(secret) => {
                proof.form = vec![
                    named,
                    ("client_secret", secret.now().expose_secret().into()),
                ];
            }
            Method::SecretJwt(secret) => {
                proof.form = asserting(assertion.signed_with_secret(&secret.now())?);
                proof.form.push(named);
            }
            Method::PrivateKeyJwt(key) => {
                proof.form = asserting(assertion.signed_with_key(&key.now())?);
                proof.form.push(named);
            }
            // Keycloak 26.4 requires any `client_id` to equal the assertion's `sub`, which is not
            // our client id, so none is sent.
            Method::Federated(token) => proof.form = asserting(token.now().expose_secret().into()),
        }
        Ok(proof)
    }
}

impl Method {
    fn of(config: &Config, source: Setting) -> Result<Self, ConfigError> {
        let settings = &config.settings;
        let unfit = || Setting::CLIENT_AUTH.error(format!("does not fit {}", source.variable()));
        if let Some(path) = &settings.client_key_file {
            return match settings.client_auth {
                None | Some(ClientAuth::PrivateKeyJwt) => {
                    Mounted::open(source, path, PrivateKey::from_pem).map(Self::PrivateKeyJwt)
                }
                Some(_) => Err(unfit()),
            };
        }
        if let Some(path) = &settings.client_assertion_file {
            return match settings.client_auth {
                None => Mounted::open(source, path, mounted::one_line).map(Self::Federated),
                Some(_) => Err(unfit()),
            };
        }
        let secret = match (&settings.client_secret_file, &settings.client_secret) {
            (Some(path), _) => Secret::Mounted(Mounted::open(source, path, mounted::one_line)?),
            (None, secret) => Secret::Given(Arc::new(secret.clone().ok_or_else(unfit)?.0)),
        };
        match settings.client_auth {
            None | Some(ClientAuth::Basic) => Ok(Self::Basic(secret)),
            Some(ClientAuth::Post) => Ok(Self::Post(secret)),
            Some(ClientAuth::SecretJwt) => Ok(Self::SecretJwt(secret)),
            Some(ClientAuth::PrivateKeyJwt) => Err(unfit()),
        }
    }
}

impl Secret {
    fn now(&self) -> Arc<SecretString> {
        match self {
            Self::Given(secret) => secret.clone(),
            Self::Mounted(file) => file.now(),
        }
    }
}

/// RFC 6749, section 2.3.1: both halves are form-encoded first.
fn basic(id: &str, secret: &SecretString) -> Option<HeaderValue> {
    let half = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    let pair = format!("{}:{}", half(id), half(secret.expose_secret()));
    let mut value = HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair))).ok()?;
    value.set_sensitive(true);
    Some(value)
}
