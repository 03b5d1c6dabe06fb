use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, Method};
use tower_http::cors::{AllowOrigin, CorsLayer};
use tower_keycloak_core::ConfigError;
use tower_keycloak_core::internal::{Excerpt, list, parse_url};

use super::AuthLayer;

impl AuthLayer {
    /// Returns a tower-http CORS layer that lets pages on these origins call with a bearer token.
    ///
    /// `origins` is a comma-separated list, as in a `CORS_ORIGINS` variable, or `*`. Put the CORS
    /// layer outside this one, so that it answers preflights and adds its headers to refusals. It
    /// allows the headers of DPoP and of the development bypass only if this layer has those turned
    /// on.
    ///
    /// Requires the `cors` feature.
    ///
    /// # Errors
    ///
    /// Fails if an origin is not an HTTP or HTTPS URL, or has a path or a wildcard.
    pub fn cors(&self, origins: &str) -> Result<CorsLayer, ConfigError> {
        let origins = match &list(origins)[..] {
            [any] if any == "*" => AllowOrigin::any(),
            listed => listed
                .iter()
                .map(|typed| origin(typed))
                .collect::<Result<Vec<_>, _>>()?
                .into(),
        };
        Ok(CorsLayer::new()
            .allow_origin(origins)
            .allow_methods([
                Method::GET,
                Method::POST,
                Method::PUT,
                Method::PATCH,
                Method::DELETE,
            ])
            .allow_headers(self.request_headers())
            .expose_headers([WWW_AUTHENTICATE, RETRY_AFTER])
            .max_age(Duration::from_secs(600)))
    }

    fn request_headers(&self) -> Vec<HeaderName> {
        let mut usual = vec![AUTHORIZATION, CONTENT_TYPE];
        usual.extend(
            self.0
                .dpop
                .as_ref()
                .map(|_| HeaderName::from_static("dpop")),
        );
        #[cfg(feature = "dev-bypass")]
        if self.0.bypass.is_some() {
            return [usual, vec![super::bypass::ROLE, super::bypass::SUBJECT]].concat();
        }
        usual
    }
}

/// Spells an origin as a browser sends it: in lower case, with no default port and no trailing
/// slash.
fn origin(typed: &str) -> Result<HeaderValue, ConfigError> {
    let error = |problem: &str| {
        ConfigError::new("AuthLayer::cors", format!("{} {problem}", Excerpt(typed)))
    };
    let url = parse_url(typed).map_err(|problem| error(&problem))?;
    if url.path() != "/" || typed.contains('*') {
        return Err(error(
            "must be one scheme, host and port, with no path and no wildcard",
        ));
    }
    HeaderValue::try_from(url.origin().ascii_serialization()).map_err(|_| error("is not an origin"))
}
