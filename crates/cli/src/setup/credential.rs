//! How the service proves to Keycloak that it is the API's client.

use std::fmt;

use tower_keycloak_core::internal::tidy;

use super::public_key;
use crate::env_file::read_text;
use crate::model::Client;
use crate::{Result, Variables};

/// It has no `Debug`, since it may hold the secret.
#[derive(Clone)]
pub(super) enum Credential {
    /// With no `value`, Keycloak makes one.
    Secret {
        value: Option<String>,
        signs_jwt: bool,
    },
    /// The public half of the service's key.
    Key { jwks: String },
    /// A token of another issuer, which only Keycloak's administrator can make it trust.
    Assertion,
}

impl Credential {
    /// The service's `Config` has checked the variables, and that their files can be used.
    pub(super) fn of(variables: &Variables) -> Result<Self> {
        let file = |name| {
            let read = |path| {
                std::fs::File::open(path)
                    .map_err(|error| error.to_string())
                    .and_then(read_text)
            };
            variables
                .get(name)
                .map(read)
                .transpose()
                .map_err(|problem| format!("{name}: {problem}"))
        };
        if variables.get("KEYCLOAK_CLIENT_ASSERTION_FILE").is_some() {
            return Ok(Self::Assertion);
        }
        if let Some(pem) = file("KEYCLOAK_CLIENT_KEY_FILE")? {
            let [id, algorithm] = [
                "KEYCLOAK_CLIENT_KEY_ID",
                "KEYCLOAK_CLIENT_SIGNING_ALGORITHM",
            ]
            .map(|name| variables.get(name));
            let jwks = public_key::jwks(&pem, id, algorithm)
                .ok_or("KEYCLOAK_CLIENT_KEY_FILE: has no usable key")?;
            return Ok(Self::Key { jwks });
        }
        let mounted = file("KEYCLOAK_CLIENT_SECRET_FILE")?;
        let value = (mounted.as_deref().map(tidy)).or(variables.get("KEYCLOAK_CLIENT_SECRET"));
        // An env file leaves a name that is not defined as it is, and anyone could guess that.
        let reference = value.and_then(|value| value.strip_prefix("${")?.strip_suffix('}'));
        if reference.is_some_and(|name| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'))
        {
            return Err("KEYCLOAK_CLIENT_SECRET: refers to a variable that is not defined".into());
        }
        let method = variables.get("KEYCLOAK_CLIENT_AUTH").unwrap_or_default();
        Ok(Self::Secret {
            value: value.map(Into::into),
            signs_jwt: method.to_ascii_lowercase().ends_with("jwt"),
        })
    }

    pub(super) fn is_made_by_keycloak(&self) -> bool {
        matches!(self, Self::Secret { value: None, .. })
    }

    pub(super) fn write_to(&self, client: &mut Client) {
        (client.public_client, client.bearer_only) = (false, false);
        let authenticator = match self {
            Self::Secret { value, signs_jwt } => {
                client.secret.clone_from(value);
                // They belong to the secret that this one replaces.
                for name in [
                    "client.secret.authentication.allowed.method",
                    "client.secret.expiration.time",
                ] {
                    client
                        .attributes
                        .entry(name.into())
                        .and_modify(String::clear);
                }
                if *signs_jwt {
                    "client-secret-jwt"
                } else {
                    "client-secret"
                }
            }
            Self::Key { jwks } => {
                client.attributes.extend(crate::model::texts([
                    ("use.jwks.url", "false"),
                    ("use.jwks.string", "true"),
                    ("jwks.string", jwks),
                ]));
                "client-jwt"
            }
            Self::Assertion => return,
        };
        // It would hold the client to the algorithm of its earlier credential.
        let algorithm = client
            .attributes
            .entry("token.endpoint.auth.signing.alg".into());
        algorithm.and_modify(String::clear);
        client.client_authenticator_type = Some(authenticator.into());
    }
}

impl fmt::Display for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Secret { value, signs_jwt } => {
                let how = if *signs_jwt { "a JWT signed with " } else { "" };
                let which = if value.is_some() {
                    "the service's"
                } else {
                    "a new"
                };
                write!(f, "client authentication by {how}{which} secret")
            }
            Self::Key { .. } => {
                f.write_str("client authentication by a JWT signed with the service's key")
            }
            Self::Assertion => f.write_str("client authentication on"),
        }
    }
}
