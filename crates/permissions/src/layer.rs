use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use axum::http::request::Parts;
use tower_keycloak_core::internal::caller_of;
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_layers::AsyncGuard;
use tower_keycloak_layers::internal::{AsyncCheck, async_guard, path_parameter};
use tower_layer::Layer;

use crate::authorizer::Decision;
use crate::{Permissions, Resource, Result};

/// Middleware that answers 403 unless the user has a permission on the resource that the request
/// names.
///
/// Create it with [`Permissions::on_path`] or [`Permissions::on`], and place it inside the auth
/// layer, which supplies the user.
///
/// Requires the `permissions` feature.
#[derive(Clone)]
#[must_use]
pub struct PermissionLayer(Arc<Check>);

struct Check {
    permissions: Permissions,
    permission: String,
    resource: Locator,
}

type FindResource = dyn Fn(&Parts) -> Option<Resource> + Send + Sync;

enum Locator {
    Path { kind: String, parameter: String },
    Closure(Box<FindResource>),
}

impl Permissions {
    /// Returns middleware that requires `permission` on the resource of this `kind` whose id is in
    /// the axum path parameter named `parameter`.
    ///
    /// For the route `/projects/{id}`, that could be `on_path("view", "project", "id")`.
    pub fn on_path(&self, permission: &str, kind: &str, parameter: &str) -> PermissionLayer {
        self.layer(
            permission,
            Locator::Path {
                kind: kind.into(),
                parameter: parameter.into(),
            },
        )
    }

    /// Returns middleware that requires `permission` on the resource that `find` returns for the
    /// request. If `find` returns `None`, the request gets 403.
    pub fn on(
        &self,
        permission: &str,
        find: impl Fn(&Parts) -> Option<Resource> + Send + Sync + 'static,
    ) -> PermissionLayer {
        self.layer(permission, Locator::Closure(Box::new(find)))
    }

    fn layer(&self, permission: &str, resource: Locator) -> PermissionLayer {
        PermissionLayer(Arc::new(Check {
            permissions: self.clone(),
            permission: permission.into(),
            resource,
        }))
    }
}

impl<S> Layer<S> for PermissionLayer {
    type Service = AsyncGuard<S>;

    fn layer(&self, inner: S) -> AsyncGuard<S> {
        async_guard(inner, self.0.clone())
    }
}

#[async_trait]
impl AsyncCheck for Check {
    async fn check(&self, request: &mut Parts) -> Result<()> {
        let user = caller_of(&request.extensions)?.clone();
        let unnamed = || {
            Refusal::new(Cause::PermissionDenied)
                .with_detail("the request names no resource")
                .with_principal(&user)
        };
        let resource = match &self.resource {
            Locator::Closure(find) => find(request).ok_or_else(unnamed)?,
            Locator::Path { kind, parameter } => {
                path_parameter(request, parameter, |id| Resource::new(kind, id))?
                    .ok_or_else(unnamed)?
            }
        };
        self.permissions
            .require(&user, &self.permission, &resource)
            .await
    }

    fn passes_now(&self, request: &mut Parts) -> bool {
        let (Locator::Path { kind, parameter }, Ok(user)) =
            (&self.resource, caller_of(&request.extensions).cloned())
        else {
            return false;
        };
        let known = |id: &str| {
            self.permissions
                .decide_now(&user, &self.permission, (kind, id))
        };
        matches!(
            path_parameter(request, parameter, known),
            Ok(Some(Some(Decision::Allowed)))
        )
    }
}

impl fmt::Debug for PermissionLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PermissionLayer")
            .field(&self.0.permission)
            .finish()
    }
}
