use std::collections::HashMap;
use std::sync::Arc;

use tower_keycloak_core::internal::{Excerpt, caller_of};
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_roles::Requirement;
use tower_layer::Layer;

use super::Guard;

/// A guard with a rule for each gRPC method, by the method's path. It goes inside an
/// [`AuthLayer`](crate::AuthLayer).
///
/// A method with no rule is refused, so a new or misspelt method is never left open by accident.
///
/// ```
/// use tower_keycloak::{MethodGuardLayer, roles::Requirement};
///
/// let guard = MethodGuardLayer::new()
///     .anyone("/grpc.health.v1.Health/Check")
///     .authenticated("/notes.Notes/List")
///     .require("/notes.Notes/Add", Requirement::any_role(["editor"]));
/// ```
#[doc(alias = "gRPC", alias = "tonic")]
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
    /// Creates a guard with no rules, which refuses every method.
    pub fn new() -> Self {
        Self::default()
    }

    /// Opens a method to everyone. Callers with no token reach this guard only if the auth layer is
    /// [`optional`](crate::AuthLayer::optional).
    pub fn anyone(self, path: &str) -> Self {
        self.with(path, Rule::Anyone)
    }

    /// Opens a method to every authenticated caller.
    pub fn authenticated(self, path: &str) -> Self {
        self.with(path, Rule::Authenticated)
    }

    /// Opens a method to callers who meet the requirement.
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
