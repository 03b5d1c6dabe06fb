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

/// Verifies each request's credential, and puts its [`Principal`] in the request's extensions.
///
/// ```
/// # use axum::{Router, body::Body, http::Request, routing::*};
/// # use tower::ServiceExt;
/// # use tower_keycloak_core::*;
/// # use tower_keycloak_layers::*;
/// # use tower_keycloak_testkit::Token;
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
#[derive(Clone)]
#[must_use]
pub struct AuthLayer(Arc<Settings>);

#[derive(Clone)]
struct Settings {
    verifier: Arc<dyn Verifier>,
    source: Arc<dyn CredentialSource>,
    /// Whether a token that the source finds must go with its principal, for `AccessToken`.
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
    /// Requires a bearer token that `verifier` accepts.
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

    /// Lets a request with no credential through, as anonymous. A bad credential is still refused.
    pub fn optional(self) -> Self {
        self.with(|settings| settings.optional = true)
    }

    /// Lets CORS preflights (`OPTIONS` with `Origin` and `Access-Control-Request-Method`) past
    /// this layer and the guards inside it, with no principal. If an auth layer further in gives
    /// such a request a principal, guards decide on it as on any other.
    ///
    /// Anyone can send such a request, so no handler behind this layer may act on `OPTIONS`; mind
    /// routes that take any method. A CORS layer outside this one needs no such setting.
    pub fn allow_preflight(self) -> Self {
        self.with(|settings| settings.allow_preflight = true)
    }

    /// Takes the credential from `source` instead of the `Authorization` header.
    pub fn source(self, source: impl CredentialSource) -> Self {
        self.with(|settings| {
            settings.keeps_found_token = !source.finds_bearer_header_only();
            settings.source = Arc::new(source);
        })
    }

    /// Refuses gRPC requests with a gRPC status.
    ///
    /// The HTTP status is then 200, and any caller can claim to speak gRPC. So keep this off a
    /// route whose HTTP status a proxy or a cache acts on.
    pub fn grpc(self) -> Self {
        self.with(|settings| settings.grpc = true)
    }

    /// Takes DPoP-bound tokens with their proofs. Without this, they are refused.
    pub fn dpop(self, rules: Dpop) -> Self {
        self.with(|settings| settings.dpop = Some(rules))
    }

    /// Names this document in every challenge.
    pub fn resource_metadata(self, metadata: &ResourceMetadata) -> Self {
        self.with(|settings| settings.metadata_url = Some(metadata.url()))
    }

    /// Admits a tenant's principal where `admits` says so.
    /// Without this, all of them get 403.
    pub fn admit_tenants(
        self,
        admits: impl Fn(&Principal, &Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.with(|settings| settings.admits_tenant = Some(Arc::new(admits)))
    }

    /// Edits the response of every refusal: this layer's, and those of the guards, extractors and
    /// handlers inside it.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
    /// # let config = realm.config();
    /// # let auth = tower_keycloak_layers::AuthLayer::new(tower_keycloak_core::Validator::new(&config)?);
    /// let auth = auth.on_refusal(|refusal, response| {
    ///     *response.body_mut() = serde_json::json!({ "message": refusal.message() }).to_string();
    /// });
    /// # Ok(()) }
    /// ```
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

/// The layer's verifier.
pub fn verifier_of(layer: &AuthLayer) -> &dyn Verifier {
    &*layer.0.verifier
}

/// The layer's source.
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
