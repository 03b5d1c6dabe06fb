//! Refuses blocked and deleted accounts on every route, also on those that need no account.

use std::sync::Arc;

use async_trait::async_trait;
use http::request::Parts;
use tower::Layer;
use tower_keycloak_layers::internal::{AsyncCheck, async_guard};

use crate::accounts::Accounts;
use crate::service::AsyncGuard;
use crate::{Principal, Refusal};

/// The layer that refuses blocked and deleted accounts. It is public only because it is part of
/// `KeycloakService`'s future.
#[derive(Debug, Clone)]
pub struct OpenAccounts(Arc<Check>);

#[derive(Debug)]
struct Check(Accounts);

impl OpenAccounts {
    pub(super) fn new(accounts: Accounts) -> Self {
        Self(Arc::new(Check(accounts)))
    }
}

impl<S> Layer<S> for OpenAccounts {
    type Service = AsyncGuard<S>;

    fn layer(&self, inner: S) -> AsyncGuard<S> {
        async_guard(inner, self.0.clone())
    }
}

#[async_trait]
impl AsyncCheck for Check {
    async fn check(&self, request: &mut Parts) -> Result<(), Refusal> {
        match request.extensions.get::<Principal>() {
            // Accounts are for the application's own users.
            Some(user) if user.origin().tenant_id().is_none() => {
                self.0.screen(user.clone(), request).await
            }
            _ => Ok(()),
        }
    }
}
