use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::{CACHE_CONTROL, PRAGMA};
use axum::middleware::map_response;
use axum::response::Response;
use serde::Serialize;
use tower_keycloak_layers::AuthLayer;
use tower_keycloak_layers::internal::render_refusal;

/// The reply of a route that only confirms.
#[derive(Debug, Serialize)]
pub struct Message {
    /// The text for the user.
    pub message: &'static str,
}

/// Prepares routes that are outside `auth`: renders their refusals as `auth` would, and keeps their
/// responses out of caches.
pub fn finish_routes<S: Clone + Send + Sync + 'static>(
    routes: Router<S>,
    auth: AuthLayer,
) -> Router<S> {
    routes.route_layer(map_response(move |response| {
        no_store(render_refusal(&auth, response))
    }))
}

/// Keeps these routes' replies out of caches.
pub fn never_cached<S: Clone + Send + Sync + 'static>(routes: Router<S>) -> Router<S> {
    routes.route_layer(map_response(no_store))
}

async fn no_store(mut response: Response) -> Response {
    response
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
        .headers_mut()
        .insert(PRAGMA, HeaderValue::from_static("no-cache"));
    response
}
