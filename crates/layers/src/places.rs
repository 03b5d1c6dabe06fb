use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::request::Parts;
use http::{HeaderName, HeaderValue};
use tower_keycloak_core::{Cause, Credential, Refusal};

use crate::browsers::{can_change_things, cookies, is_cross_origin};
use crate::source::{after_scheme, authorization};
use crate::{CredentialSource, Lookup};

/// A credential source that looks for the token in other places as well as the `Authorization`
/// header. Pass it to [`AuthLayer::source`](crate::AuthLayer::source).
///
/// Each of these places is less safe than that header, so add one only on the routes that need it.
/// A request with a token in two places gets 401.
///
/// ```
/// use tower_keycloak::{AuthLayer, TokenSources, Validator};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let auth = AuthLayer::new(Validator::new(&config)?);
/// let for_sockets = auth.source(TokenSources::new().websocket_protocol("bearer"));
/// # Ok(()) }
/// ```
#[doc(alias = "token extractor", alias = "WebSocket")]
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct TokenSources(Vec<Place>);

#[derive(Debug, Clone)]
enum Place {
    Protocol(String),
    Query(String),
    Cookie(String),
    Header(HeaderName),
}

impl TokenSources {
    /// Creates a source that reads only the `Authorization` header.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also reads the WebSocket subprotocol that follows `marker`, as sent by
    /// `new WebSocket(url, ["bearer", token])`.
    ///
    /// The handler must select `marker` as the protocol, and never the token. Proxies do not treat
    /// this header as a secret, and may log it.
    pub fn websocket_protocol(self, marker: &str) -> Self {
        self.with(Place::Protocol(marker.into()))
    }

    /// Also reads this query parameter. Beware that URLs end up in logs, in browser histories and
    /// in `Referer`.
    pub fn query(self, name: &str) -> Self {
        self.with(Place::Query(name.into()))
    }

    /// Also reads this cookie.
    ///
    /// Browsers also send cookies with requests that other sites cause. A write or a WebSocket from
    /// another origin gets 403, but there is no other CSRF protection, so set `SameSite` on the
    /// cookie, or use browser login instead.
    pub fn cookie(self, name: &str) -> Self {
        self.with(Place::Cookie(name.into()))
    }

    /// Also reads this header, with or without a `Bearer ` prefix. Proxies and caches do not treat
    /// it as a secret.
    pub fn header(self, name: HeaderName) -> Self {
        self.with(Place::Header(name))
    }

    fn with(mut self, place: Place) -> Self {
        self.0.push(place);
        self
    }
}

impl CredentialSource for TokenSources {
    fn find<'r>(&self, request: &'r Parts) -> Lookup<'r> {
        let mut tokens = match authorization(request, "Bearer") {
            Ok(token) => Vec::from_iter(token),
            Err(refusal) => return Lookup::Refused(refusal),
        };
        for place in &self.0 {
            let found = place.tokens(request);
            if matches!(place, Place::Cookie(_))
                && !found.is_empty()
                && can_change_things(request)
                && is_cross_origin(request, None)
            {
                return Lookup::Refused(
                    Refusal::new(Cause::Csrf)
                        .with_detail("a token cookie came with a cross-origin write"),
                );
            }
            tokens.extend(found);
        }
        match tokens[..] {
            [] => Lookup::Absent,
            [token] => Lookup::Found(Credential::bearer(token)),
            _ => Lookup::Refused(
                Refusal::new(Cause::SeveralCredentials)
                    .with_detail("the request has a token in several places"),
            ),
        }
    }
}

impl Place {
    /// Returns the tokens in this place. Nothing is decoded, since a JWT has no character that any
    /// of these places would encode.
    fn tokens<'r>(&self, request: &'r Parts) -> Vec<&'r [u8]> {
        let values = |name: &HeaderName| {
            request
                .headers
                .get_all(name)
                .into_iter()
                .map(HeaderValue::as_bytes)
        };
        let items = |line: &'r [u8], separator: u8| {
            line.split(move |byte| *byte == separator)
                .map(<[u8]>::trim_ascii)
        };
        let value_of = |name: &str, pair: &'r [u8]| {
            pair.strip_prefix(name.as_bytes())?
                .strip_prefix(b"=")
                .filter(|value| !value.is_empty())
        };
        match self {
            Self::Protocol(marker) => {
                let offered: Vec<_> = values(&SEC_WEBSOCKET_PROTOCOL)
                    .flat_map(|line| items(line, b','))
                    .collect();
                offered
                    .windows(2)
                    .filter(|pair| pair[0] == marker.as_bytes())
                    .map(|pair| pair[1])
                    .collect()
            }
            Self::Query(name) => items(request.uri.query().unwrap_or_default().as_bytes(), b'&')
                .filter_map(|pair| value_of(name, pair))
                .collect(),
            Self::Cookie(name) => cookies(&request.headers)
                .filter(|(own, value)| own == name && !value.is_empty())
                .map(|(_, value)| value.as_bytes())
                .collect(),
            Self::Header(name) => values(name)
                .map(|value| after_scheme(value, "Bearer").unwrap_or(value.trim_ascii()))
                .collect(),
        }
    }
}
