//! Makes up principals from headers, for working on a front end without Keycloak.

use std::sync::Arc;

use http::HeaderName;
use http::request::Parts;
use serde_json::json;
use tower_keycloak_core::internal::{IssuerContext, flag, variable};
use tower_keycloak_core::{Config, ConfigError, Origin, Principal, Refusal};

use super::AuthLayer;
use crate::source::BearerHeader;
use crate::{CredentialSource, Lookup};

pub(super) const ROLE: HeaderName = HeaderName::from_static("x-admin-role");
pub(super) const SUBJECT: HeaderName = HeaderName::from_static("x-admin-subject");
/// This is not an HTTP URL, so no realm can have it as its issuer.
const ISSUER: &str = "urn:tower-keycloak:dev-bypass";
const YEAR_3000: u64 = 32_503_680_000;

#[derive(Clone)]
pub(super) struct Bypass(Arc<IssuerContext>);

impl AuthLayer {
    /// Lets any caller choose their own identity and role, for local development without Keycloak.
    /// It does nothing unless the variable `ALLOW_DEV_AUTH_BYPASS` or `DEV_AUTH_BYPASS` is true.
    ///
    /// A request with any bearer value and an `x-admin-role` header then becomes a principal with
    /// that realm role, the subject in `x-admin-subject` (or `dev-user`), the user name
    /// `dev@localhost`, and [`Origin::Development`].
    ///
    /// Requires the `dev-bypass` feature.
    ///
    /// # Errors
    ///
    /// Fails if one of the variables is neither true nor false.
    pub fn dangerous_dev_bypass(self) -> Result<Self, ConfigError> {
        let mut is_on = false;
        for name in ["ALLOW_DEV_AUTH_BYPASS", "DEV_AUTH_BYPASS"] {
            let value = variable(name)?.unwrap_or_default();
            is_on |= flag(&value).map_err(|problem| ConfigError::new(name, problem))?;
        }
        if !is_on {
            return Ok(self);
        }
        tracing::error!("AUTHENTICATION IS BYPASSED: whoever sends x-admin-role gets that role");
        let bypass = Bypass(Arc::new(IssuerContext::new(
            ISSUER,
            Origin::Development,
            &Config::new(ISSUER),
        )));
        Ok(self.with(|settings| settings.bypass = Some(bypass)))
    }
}

impl Bypass {
    pub(super) fn principal(&self, request: &Parts) -> Option<Result<Principal, Refusal>> {
        let header = |name| {
            request
                .headers
                .get(name)?
                .to_str()
                .ok()
                .filter(|text| !text.is_empty())
        };
        let role = header(ROLE)?;
        let Lookup::Found(_) = BearerHeader.find(request) else {
            return None;
        };
        let subject = header(SUBJECT).unwrap_or("dev-user");
        tracing::warn!(subject, role, "authentication bypassed");
        let claims = json!({
            "iss": ISSUER,
            "sub": subject,
            "exp": YEAR_3000,
            "preferred_username": "dev@localhost",
            "realm_access": {"roles": [role]},
        });
        Some(self.0.dangerous_principal(&claims.to_string()))
    }
}
