//! The methods of [`Config`] that give its client a credential. Each replaces an earlier one.

use std::path::PathBuf;

use secrecy::{ExposeSecret, SecretString};

use super::Config;
use super::settings::Secret;
use crate::ClientAuth;

impl Config {
    /// Sets the client's secret (`KEYCLOAK_CLIENT_SECRET`). Introspection, event polling and the
    /// service account need it, or another credential.
    ///
    /// A client has one credential, so this replaces an earlier secret, key file or assertion file.
    /// An empty secret counts as none.
    pub fn client_secret(self, secret: impl Into<SecretString>) -> Self {
        let mut this = self.without_credential();
        this.settings.client_secret = Some(secret.into())
            .filter(|secret| !secret.expose_secret().is_empty())
            .map(Secret);
        this
    }

    /// Reads the client's secret from a file (`KEYCLOAK_CLIENT_SECRET_FILE`), in place of any
    /// earlier credential. The file is read for each call, so a rotated secret needs no restart.
    pub fn client_secret_file(self, path: impl Into<PathBuf>) -> Self {
        let mut this = self.without_credential();
        this.settings.client_secret_file = Some(path.into());
        this
    }

    /// Authenticates with the private key (RSA, EC or Ed25519) in this PEM file
    /// (`KEYCLOAK_CLIENT_KEY_FILE`), in place of any earlier credential.
    ///
    /// The client's authenticator in Keycloak must be *Signed JWT*. The file is read for each call,
    /// so a rotated key needs no restart.
    #[doc(alias = "private_key_jwt")]
    pub fn client_key_file(self, path: impl Into<PathBuf>) -> Self {
        let mut this = self.without_credential();
        this.settings.client_key_file = Some(path.into());
        this
    }

    /// Authenticates with the ready-made JWT in this file (`KEYCLOAK_CLIENT_ASSERTION_FILE`), such
    /// as a Kubernetes service-account token, in place of any earlier credential.
    ///
    /// The client's authenticator in Keycloak must be *Signed JWT - Federated*. The file is read
    /// for each call.
    pub fn client_assertion_file(self, path: impl Into<PathBuf>) -> Self {
        let mut this = self.without_credential();
        this.settings.client_assertion_file = Some(path.into());
        this
    }

    /// Sets how the client sends its secret (`KEYCLOAK_CLIENT_AUTH`). The default is
    /// [`ClientAuth::Basic`].
    pub fn client_auth(mut self, method: ClientAuth) -> Self {
        self.settings.client_auth = Some(method);
        self
    }

    /// Sets the `kid` of the client's signed JWTs (`KEYCLOAK_CLIENT_KEY_ID`). Keycloak needs it
    /// only to choose among the keys of the client's JWKS.
    pub fn client_key_id(mut self, id: impl Into<String>) -> Self {
        self.settings.client_key_id = Some(id.into());
        self
    }

    /// Sets the algorithm of the client's signed JWTs (`KEYCLOAK_CLIENT_SIGNING_ALGORITHM`), such
    /// as `PS256`. Set it if the client's *Credentials* tab names one.
    ///
    /// The default is HS256 for a secret and RS256 for an RSA key. Other keys have only the
    /// algorithm of their curve.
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
