use std::collections::HashMap;
use std::sync::Arc;

use tower_keycloak_core::internal::{Excerpt, caller_of};
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_roles::Requirement;
use tower_layer::Layer;

use super::Guard;

/// A rule for each gRPC method, by its path. A method with no rule is refused, so one that is new
/// or misspelt is closed.
///
/// ```
/// # use tower_keycloak_layers::MethodGuardLayer;
/// # use tower_keycloak_roles::Requirement;
/// let guard = MethodGuardLayer::new()
///     .anyone("/grpc.health.v1.Health/Check")
///     .authenticated("/notes.Notes/List")
///     .require("/notes.Notes/Add", Requirement::any_role(["editor"]));
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct MethodGuardLayer(Arc<HashMap<String, Rule>>);

#[derive(Debug, Clone)]
enum Rule {
    Anyone,
    Authenticated,
    Require(Requirement),
}

impl MethodGuardLayer {
    /// Refuses every method.
    pub fn new() -> Self {
        Self::default()
    }

    /// Opens a method to callers with no token, who get this far if the auth layer is optional.
    pub fn anyone(self, path: &str) -> Self {
        self.with(path, Rule::Anyone)
    }

    /// Opens a method to every principal.
    pub fn authenticated(self, path: &str) -> Self {
        self.with(path, Rule::Authenticated)
    }

    /// Opens a method to those who meet the requirement.
    pub fn require(self, path: &str, requirement: Requirement) -> Self {
        self.with(path, Rule::Require(requirement))
    }

    fn with(mut self, path: &str, rule: Rule) -> Self {
        Arc::make_mut(&mut self.0).insert(path.into(), rule);
        self
    }
}

impl<S> Layer<S> for MethodGuardLayer {
    type Service = Guard<S>;

    fn layer(&self, inner: S) -> Guard<S> {
        let rules = self.0.clone();
        let check = move |request: &mut http::request::Parts| {
            let (path, caller) = (request.uri.path(), caller_of(&request.extensions));
            match rules.get(path) {
                Some(Rule::Anyone) => Ok(()),
                Some(Rule::Authenticated) => caller.map(drop),
                Some(Rule::Require(requirement)) => caller?.require(requirement),
                None => Err(Refusal::new(Cause::Forbidden)
                    .with_detail(format!(
                        "the method guard has no rule for {}",
                        Excerpt(path)
                    ))
                    .with_principal(caller?)),
            }
        };
        Guard {
            inner,
            check: Arc::new(check),
        }
    }
}
