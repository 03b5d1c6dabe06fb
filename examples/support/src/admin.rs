//! The variables that `admin-api` and `platform-api` both read.

use tower_http::cors::CorsLayer;
use tower_keycloak::AuthLayer;
use tower_keycloak::admin::{AdminClient, FeatureRoles};
use tower_keycloak::roles::RolePolicy;

use crate::{list, variable};

/// From `FULL_ADMIN_ROLE` and `VIEWER_ROLE`.
pub fn role_policy() -> RolePolicy {
    RolePolicy::default().admin_roles(
        variable("FULL_ADMIN_ROLE").unwrap_or_else(|| "full_admin".into()),
        variable("VIEWER_ROLE").unwrap_or_else(|| "viewer".into()),
    )
}

/// From `FEATURE_ROLES_CLIENT_ID`, or else the service's own client, or else `default`.
pub fn feature_roles_client(default: &str) -> String {
    let named = variable("FEATURE_ROLES_CLIENT_ID").or_else(|| variable("KEYCLOAK_CLIENT_ID"));
    named.unwrap_or_else(|| default.into())
}

/// From `DEFAULT_FEATURE_ROLES`.
pub fn default_feature_roles() -> Vec<String> {
    list(
        "DEFAULT_FEATURE_ROLES",
        "functions:read, functions:write, sites:read, sites:write",
    )
}

/// With those defaults, and the allowlist in `GRANTABLE_FEATURE_ROLES`.
pub fn feature_roles(admin: AdminClient, client_id: &str) -> FeatureRoles {
    let grantable = list(
        "GRANTABLE_FEATURE_ROLES",
        "container:read, container:write, webhook:read, webhook:write",
    );
    FeatureRoles::new(admin, client_id)
        .defaults(default_feature_roles())
        .grantable(grantable)
}

/// From `CORS_ORIGINS`.
pub fn cors(auth: &AuthLayer) -> crate::Result<CorsLayer> {
    let layer = auth.cors(&variable("CORS_ORIGINS").unwrap_or_default());
    Ok(layer.map_err(|error| format!("CORS_ORIGINS: {error}"))?)
}
