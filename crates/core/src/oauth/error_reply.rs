//! Keycloak's own words for an error, and the setting that causes each.

use std::fmt;

use http::header::WWW_AUTHENTICATE;
use serde::Deserialize;

use crate::refusal::Excerpt;
use crate::transport::Reply;

/// Part of an `error_description`, in lower case, and what to do. The first match counts.
const ADVICE: [(&str, &str); 23] = [
    ("'client_secret_post'", "set KEYCLOAK_CLIENT_AUTH=post"),
    ("'client_secret_basic'", "set KEYCLOAK_CLIENT_AUTH=basic"),
    (
        "client_assertion",
        "the client's \"Client Authenticator\" wants a signed JWT: set KEYCLOAK_CLIENT_KEY_FILE, \
         KEYCLOAK_CLIENT_ASSERTION_FILE or KEYCLOAK_CLIENT_AUTH=secret_jwt",
    ),
    (
        "invalid signature algorithm",
        "set KEYCLOAK_CLIENT_SIGNING_ALGORITHM to the \"Signature algorithm\" on the client's \
         Credentials tab",
    ),
    (
        "unable to load public key",
        "import the key's certificate on the client's Keys tab; with a JWKS there, set \
         KEYCLOAK_CLIENT_KEY_ID",
    ),
    (
        "issued in the future",
        "this machine's clock is ahead of Keycloak's",
    ),
    (
        "x509",
        "the client's \"Client Authenticator\" is \"X509 Certificate\"; give `Config::http_client` \
         a client with that certificate, or choose another authenticator",
    ),
    (
        "mtls",
        "turn off \"OAuth 2.0 Mutual TLS Certificate Bound Access Tokens\" on the client's Advanced tab",
    ),
    (
        "dpop proof is missing",
        "turn off \"Require DPoP bound tokens\" for this service's own client",
    ),
    (
        "direct access grants",
        "turn on the client's \"Direct access grants\"",
    ),
    (
        "public client",
        "turn on the client's \"Client authentication\"",
    ),
    (
        "service account",
        "turn on the client's \"Service account roles\"",
    ),
    (
        "standard flow is disabled",
        "turn on the client's \"Standard flow\"",
    ),
    (
        "token exchange is not enabled",
        "turn on the client's \"Standard Token Exchange\"",
    ),
    (
        "audience not found",
        "no client has the id that was given as the exchange's audience",
    ),
    (
        "requested audience not available",
        "give this service's client a client scope that adds that audience",
    ),
    (
        "client disabled",
        "enable this service's client, and the client that is an exchange's audience",
    ),
    (
        "bearer-only",
        "give this service a client that is not bearer-only",
    ),
    (
        "requires user consent",
        "the password grant needs the client's \"Consent required\" off",
    ),
    (
        "code challenge method",
        "set the client's \"PKCE Method\" to S256",
    ),
    (
        "invalid scopes",
        "add those scopes on the client's \"Client scopes\" tab",
    ),
    (
        "redirect_uri",
        "add our callback's URL to the client's \"Valid redirect URIs\"",
    ),
    (
        "invalid token issuer",
        "Keycloak has more than one host name; fix one with --hostname, or list the others in \
         KEYCLOAK_ISSUER_ALIASES",
    ),
];

/// An OAuth error (RFC 6749, section 5.2). It displays quoted, with our advice if we have any.
#[derive(Debug, Default, Deserialize)]
pub struct OAuthError {
    /// The error code, such as `invalid_grant`.
    pub error: String,
    /// The description for people.
    #[serde(default, rename = "error_description")]
    pub description: String,
}

impl OAuthError {
    /// From the body, or from `WWW-Authenticate`, where userinfo puts it (RFC 6750, section 3).
    pub fn of(reply: &Reply) -> Option<Self> {
        serde_json::from_slice(&reply.body).ok().or_else(|| {
            let challenge = reply.headers.get(WWW_AUTHENTICATE)?.to_str().ok()?;
            let quoted = |start| Some(challenge.split_once(start)?.1.split_once('"')?.0.to_owned());
            Some(Self {
                error: quoted("error=\"")?,
                description: quoted("error_description=\"").unwrap_or_default(),
            })
        })
    }

    /// The reply's error in brackets, to follow other words, or nothing if it has none.
    pub fn aside(reply: &Reply) -> String {
        Self::of(reply).map_or_else(String::new, |words| format!(" ({words})"))
    }

    /// Whether Keycloak did not take our client's credentials, or will not serve that client.
    pub fn is_about_our_client(&self) -> bool {
        ["invalid_client", "unauthorized_client"].contains(&&*self.error)
            || self.description == "Authentication failed."
    }

    /// The setting to change.
    pub fn advice(&self) -> Option<&'static str> {
        let description = self.description.to_ascii_lowercase();
        let mut known = ADVICE.into_iter();
        known.find_map(|(words, advice)| description.contains(words).then_some(advice))
    }
}

impl fmt::Display for OAuthError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Excerpt(&self.error))?;
        if !self.description.is_empty() {
            write!(f, ": {}", Excerpt(&self.description))?;
        }
        self.advice()
            .map_or(Ok(()), |advice| write!(f, "; {advice}"))
    }
}
