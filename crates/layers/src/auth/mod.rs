#[cfg(feature = "dev-bypass")]
mod bypass;
#[cfg(feature = "cors")]
mod cors;
mod decide;
mod finish;
mod future;
mod service;

use std::fmt;
use std::sync::Arc;

use axum_core::body::Body;
use http::Response;
use http::request::Parts;
use tower_keycloak_core::dpop::Dpop;
use tower_keycloak_core::{Principal, Refusal, Verifier};
use tower_layer::Layer;

pub use future::AuthFuture;
pub use service::Auth;

use crate::source::BearerHeader;
use crate::{CredentialSource, ResourceMetadata};

type Renderer = dyn Fn(&Refusal, &mut Response<String>) + Send + Sync;
type Admission = dyn Fn(&Principal, &Parts) -> bool + Send + Sync;

/// The authentication middleware. It verifies each request's credential, by default a bearer token,
/// and puts the resulting [`Principal`] in the request's extensions.
///
/// A request with a missing or invalid token gets 401, and one whose token cannot be checked gets
/// 503. It is a tower layer, so it works with axum, hyper and tonic. To require a role as well, put
/// a guard such as [`RequireLayer`](crate::RequireLayer) inside it. In axum, that means adding this
/// layer after the routes and their guards.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_keycloak::{AuthLayer, Principal, Validator};
/// # use tower_keycloak_testkit::Token;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let token = realm.sign(Token::user("alice"));
/// let app = Router::new()
///     .route("/me", get(async |user: Principal| user.subject().to_owned()))
///     .layer(AuthLayer::new(Validator::new(&config)?));
///
/// let request = Request::get("/me").header("authorization", format!("Bearer {token}"));
/// assert_eq!(app.oneshot(request.body(Body::empty())?).await?.status(), 200);
/// # Ok(()) }
/// ```
#[doc(
    alias = "middleware",
    alias = "resource server",
    alias = "bearer",
    alias = "authentication",
    alias = "KeycloakAuthLayer"
)]
#[derive(Clone)]
#[must_use]
pub struct AuthLayer(Arc<Settings>);

#[derive(Clone)]
struct Settings {
    verifier: Arc<dyn Verifier>,
    source: Arc<dyn CredentialSource>,
    /// Whether a token that the source finds must be kept with its principal, for `AccessToken`.
    keeps_found_token: bool,
    optional: bool,
    allow_preflight: bool,
    grpc: bool,
    admits_tenant: Option<Arc<Admission>>,
    renderer: Option<Arc<Renderer>>,
    dpop: Option<Dpop>,
    metadata_url: Option<String>,
    #[cfg(feature = "dev-bypass")]
    bypass: Option<bypass::Bypass>,
}

impl AuthLayer {
    /// Creates a layer that requires a bearer token which `verifier` accepts. The verifier is
    /// usually a `Validator`, or `Tenants` for several realms.
    pub fn new(verifier: impl Verifier) -> Self {
        Self(Arc::new(Settings {
            verifier: Arc::new(verifier),
            source: Arc::new(BearerHeader),
            keeps_found_token: false,
            optional: false,
            allow_preflight: false,
            grpc: false,
            admits_tenant: None,
            renderer: None,
            dpop: None,
            metadata_url: None,
            #[cfg(feature = "dev-bypass")]
            bypass: None,
        }))
    }

    /// Lets a request with no credential through, as anonymous. An invalid credential is still
    /// refused, so that the client learns that it needs a new token. Handlers take
    /// `Option<Principal>`.
    #[doc(alias = "anonymous", alias = "passthrough")]
    pub fn optional(self) -> Self {
        self.with(|settings| settings.optional = true)
    }

    /// Lets CORS preflights (`OPTIONS` with `Origin` and `Access-Control-Request-Method`) past this
    /// layer and the guards inside it, with no principal. If an auth layer further in gives such a
    /// request a principal, guards check it like any other.
    ///
    /// Anyone can send such a request, so no handler behind this layer may act on `OPTIONS`. Take
    /// care with routes that accept any method. You do not need this setting if your CORS layer is
    /// outside this one.
    pub fn allow_preflight(self) -> Self {
        self.with(|settings| settings.allow_preflight = true)
    }

    /// Takes the credential from `source` instead of the `Authorization` header. See
    /// [`TokenSources`](crate::TokenSources) for WebSockets, cookies, query parameters and other
    /// headers.
    pub fn source(self, source: impl CredentialSource) -> Self {
        self.with(|settings| {
            settings.keeps_found_token = !source.finds_bearer_header_only();
            settings.source = Arc::new(source);
        })
    }

    /// Answers a refused gRPC request with a gRPC status, such as `UNAUTHENTICATED`.
    ///
    /// This is off by default because the HTTP status is then 200, and any caller can claim to
    /// speak gRPC. Do not use it on a route whose HTTP status a proxy or a cache acts on.
    #[doc(alias = "tonic", alias = "interceptor")]
    pub fn grpc(self) -> Self {
        self.with(|settings| settings.grpc = true)
    }

    /// Accepts DPoP-bound tokens that come with a valid proof. Without this setting, such tokens
    /// are refused.
    pub fn dpop(self, rules: Dpop) -> Self {
        self.with(|settings| settings.dpop = Some(rules))
    }

    /// Adds the URL of this metadata document to every `WWW-Authenticate` challenge (RFC 9728).
    pub fn resource_metadata(self, metadata: &ResourceMetadata) -> Self {
        self.with(|settings| settings.metadata_url = Some(metadata.url()))
    }

    /// Lets a tenant's principal through if `admits` returns `true` for it and its request.
    ///
    /// By default every tenant's principal gets 403, because a tenant's administrators can give
    /// their users any role.
    pub fn admit_tenants(
        self,
        admits: impl Fn(&Principal, &Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.with(|settings| settings.admits_tenant = Some(Arc::new(admits)))
    }

    /// Customises the response of every refusal: this layer's own, and those of the guards,
    /// extractors and handlers inside it.
    ///
    /// `edit` receives the default response, whose body is `{"error": message}`, and may change its
    /// status, headers and body.
    ///
    /// ```
    /// use tower_keycloak::{AuthLayer, Validator};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
    /// # let config = realm.config();
    /// let auth = AuthLayer::new(Validator::new(&config)?);
    /// let auth = auth.on_refusal(|refusal, response| {
    ///     *response.body_mut() = serde_json::json!({ "message": refusal.message() }).to_string();
    /// });
    /// # Ok(()) }
    /// ```
    #[doc(alias = "rejection", alias = "error handler")]
    pub fn on_refusal(
        self,
        edit: impl Fn(&Refusal, &mut Response<String>) + Send + Sync + 'static,
    ) -> Self {
        self.with(|settings| settings.renderer = Some(Arc::new(edit)))
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

/// Returns the layer's verifier.
pub fn verifier_of(layer: &AuthLayer) -> &dyn Verifier {
    &*layer.0.verifier
}

/// Returns the layer's credential source.
pub fn source_of(layer: &AuthLayer) -> Arc<dyn CredentialSource> {
    layer.0.source.clone()
}

/// Applies the layer's [`on_refusal`](AuthLayer::on_refusal) to a response from outside it.
pub fn render_refusal(layer: &AuthLayer, response: Response<Body>) -> Response<Body> {
    finish::Finish::new(&layer.0).apply(response)
}

impl<S> Layer<S> for AuthLayer {
    type Service = Auth<S>;

    fn layer(&self, inner: S) -> Auth<S> {
        Auth {
            inner,
            settings: self.0.clone(),
        }
    }
}

impl fmt::Debug for AuthLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthLayer")
            .field("optional", &self.0.optional)
            .field("allow_preflight", &self.0.allow_preflight)
            .finish_non_exhaustive()
    }
}
