//! The methods of [`Config`] that give its client a credential. Each replaces an earlier one.

use std::path::PathBuf;

use secrecy::{ExposeSecret, SecretString};

use super::Config;
use super::settings::Secret;
use crate::ClientAuth;

impl Config {
    /// The client's secret.
    pub fn client_secret(self, secret: impl Into<SecretString>) -> Self {
        let mut this = self.without_credential();
        this.settings.client_secret = Some(secret.into())
            .filter(|secret| !secret.expose_secret().is_empty())
            .map(Secret);
        this
    }

    /// A file that holds the client's secret. It is read for each call, so a new secret needs no
    /// restart.
    pub fn client_secret_file(self, path: impl Into<PathBuf>) -> Self {
        let mut this = self.without_credential();
        this.settings.client_secret_file = Some(path.into());
        this
    }

    /// A PEM file with the private key (RSA, EC or Ed25519) of a client whose authenticator is
    /// *Signed JWT*. It is read for each call.
    #[doc(alias = "private_key_jwt")]
    pub fn client_key_file(self, path: impl Into<PathBuf>) -> Self {
        let mut this = self.without_credential();
        this.settings.client_key_file = Some(path.into());
        this
    }

    /// A file with a JWT to send as it is, such as a Kubernetes service-account token, for a client
    /// whose authenticator is *Signed JWT - Federated*. It is read for each call.
    pub fn client_assertion_file(self, path: impl Into<PathBuf>) -> Self {
        let mut this = self.without_credential();
        this.settings.client_assertion_file = Some(path.into());
        this
    }

    /// How the client sends its secret; [`ClientAuth::Basic`] by default.
    pub fn client_auth(mut self, method: ClientAuth) -> Self {
        self.settings.client_auth = Some(method);
        self
    }

    /// The `kid` of the client's signed JWTs. Keycloak needs it only to choose among the keys of a
    /// JWKS.
    pub fn client_key_id(mut self, id: impl Into<String>) -> Self {
        self.settings.client_key_id = Some(id.into());
        self
    }

    /// The algorithm of the client's signed JWTs, such as `PS256`, if its *Credentials* tab names
    /// one. By default it is HS256 for a secret, RS256 for an RSA key, and else the curve's own.
    pub fn client_signing_algorithm(mut self, name: impl Into<String>) -> Self {
        self.settings.client_signing_algorithm = Some(name.into());
        self
    }

    fn without_credential(mut self) -> Self {
        let settings = &mut self.settings;
        settings.client_secret = None;
        settings.client_secret_file = None;
        settings.client_key_file = None;
        settings.client_assertion_file = None;
        self
    }
}
