use std::convert::Infallible;
use std::future::{Ready, ready};
use std::task::{Context, Poll};

use axum_core::body::Body;
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CONTENT_TYPE};
use http::{HeaderValue, Request, Response};
use serde::Serialize;
use tower_keycloak_core::internal::owned;
use tower_keycloak_core::internal::{parse_url, tidy};
use tower_keycloak_core::{Config, ConfigError};
use tower_service::Service;

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

/// The protected resource metadata (RFC 9728), which tells clients, such as MCP clients, where to
/// get a token for this API.
///
/// It is a tower service that serves the document. Pass it to
/// [`AuthLayer::resource_metadata`](crate::AuthLayer::resource_metadata) too, so that challenges
/// point to it.
///
/// ```
/// use axum::{Router, routing::post};
/// use tower_keycloak::{AuthLayer, ResourceMetadata, Validator};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let auth = AuthLayer::new(Validator::new(&config)?);
/// let metadata = ResourceMetadata::new("https://api.example/mcp", &config)?.scopes(["tools"]);
/// assert_eq!(metadata.path(), "/.well-known/oauth-protected-resource/mcp");
///
/// let app: Router = Router::new()
///     .route("/mcp", post("tools"))
///     .route_layer(auth.resource_metadata(&metadata))
///     .route_service(&metadata.path(), metadata);
/// # Ok(()) }
/// ```
#[doc(alias = "MCP", alias = "oauth-protected-resource")]
#[derive(Debug, Clone, Serialize)]
#[must_use]
pub struct ResourceMetadata {
    resource: String,
    authorization_servers: [String; 1],
    bearer_methods_supported: [&'static str; 1],
    #[serde(skip_serializing_if = "Vec::is_empty")]
    scopes_supported: Vec<String>,
    #[serde(skip)]
    origin: String,
    #[serde(skip)]
    resource_path: String,
}

impl ResourceMetadata {
    /// Describes the API at the public URL `resource_url`, whose tokens come from the realm of
    /// `config`.
    ///
    /// # Errors
    ///
    /// Fails if that is not an HTTP or HTTPS URL, or has a user name, a query or a fragment.
    pub fn new(resource_url: &str, config: &Config) -> Result<Self, ConfigError> {
        let url =
            parse_url(resource_url).map_err(|problem| ConfigError::new("public_url", problem))?;
        Ok(Self {
            // Clients compare it, character for character, with the URL that they called.
            resource: tidy(resource_url).into(),
            authorization_servers: [config.issuer()],
            bearer_methods_supported: ["header"],
            scopes_supported: Vec::new(),
            origin: url.origin().ascii_serialization(),
            resource_path: url.path().trim_end_matches('/').into(),
        })
    }

    /// Sets the scopes that clients should ask for (`scopes_supported`).
    pub fn scopes(mut self, scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.scopes_supported = owned(scopes);
        self
    }

    /// Returns the path at which to serve the document. Route it outside the auth layer, since
    /// clients fetch it before they have a token.
    pub fn path(&self) -> String {
        format!("{WELL_KNOWN}{}", self.resource_path)
    }

    pub(crate) fn url(&self) -> String {
        self.origin.clone() + &self.path()
    }
}

impl<B> Service<Request<B>> for ResourceMetadata {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Request<B>) -> Self::Future {
        let mut response = Response::new(Body::from(serde_json::json!(self).to_string()));
        let headers = [
            (CONTENT_TYPE, "application/json"),
            (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        ];
        response
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        ready(Ok(response))
    }
}
