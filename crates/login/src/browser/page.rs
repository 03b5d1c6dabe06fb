use axum::http::HeaderValue;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};
use axum::response::{IntoResponse, Response};
use html_escape::encode_quoted_attribute as escape;
use tower_keycloak_core::Refusal;

use super::Site;

impl Site {
    /// A login that failed ends here, on a page with a link and no redirect, so it cannot loop.
    pub(super) fn failure_page(&self, refusal: Refusal) -> Response {
        let page = include_str!("failure.html")
            .replace("{login}", &escape(&self.path("/login")))
            .replace("{message}", &escape(refusal.message()));
        let mut response = refusal.into_response().map(|_| page.into());
        // The auth layer's `on_refusal` is for API errors, and would replace the page.
        response.extensions_mut().remove::<Refusal>();
        response.headers_mut().extend([
            (
                CONTENT_TYPE,
                HeaderValue::from_static("text/html; charset=utf-8"),
            ),
            (
                CONTENT_SECURITY_POLICY,
                HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'"),
            ),
            // The page's URL may hold an authorization code.
            (REFERRER_POLICY, HeaderValue::from_static("no-referrer")),
        ]);
        response
    }
}
