use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tower_keycloak_core::internal::Excerpt;
use tower_keycloak_core::{Cause, Origin, Principal, Refusal};
use tower_keycloak_roles::{Requirement, Source};

use crate::answers::{Answers, Question};
use crate::authorizer::Decision;
use crate::{Authorizer, Resource, Result};

const MAX_RESOURCE_ID_BYTES: usize = 1024;

/// Checks users' permissions on resources, by asking an [`Authorizer`].
///
/// Guard a route with [`on_path`](Self::on_path) or [`on`](Self::on), or check in a handler with
/// [`require`](Self::require) or [`allows`](Self::allows). It is cheap to clone.
///
/// Requires the `permissions` feature.
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_keycloak::extend::async_trait;
/// use tower_keycloak::permissions::{Authorizer, Permissions, Resource};
/// use tower_keycloak::{Principal, Refusal};
/// use tower_keycloak_testkit::Token;
///
/// struct OwnWorkspace;
///
/// #[async_trait]
/// impl Authorizer for OwnWorkspace {
///     async fn allows(&self, user: &Principal, _: &str, resource: &Resource) -> Result<bool, Refusal> {
///         Ok(resource.id() == user.subject())
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let permissions = Permissions::new(OwnWorkspace).global_admin("platform_admin");
/// let may_read = permissions.on_path("read", "workspace", "id");
/// let app: Router = Router::new().route("/workspaces/{id}", get("secrets").route_layer(may_read));
///
/// let alice = Token::user("alice").principal();
/// assert!(!permissions.allows(&alice, "read", &Resource::new("workspace", "bob")).await?);
/// # Ok(()) }
/// ```
#[doc(alias = "fine-grained authorization", alias = "FGA", alias = "ACL")]
#[derive(Clone)]
#[must_use]
pub struct Permissions {
    authorizer: Arc<dyn Authorizer>,
    global_admin: Option<Arc<Requirement>>,
    answers: Option<Arc<Answers>>,
}

impl Permissions {
    /// Creates a checker that asks this backend. By default it caches nothing, so that every answer
    /// is current, and no role bypasses the backend.
    pub fn new(authorizer: impl Authorizer) -> Self {
        Self {
            authorizer: Arc::new(authorizer),
            global_admin: None,
            answers: None,
        }
    }

    /// Gives users with this realm role every permission on every resource.
    ///
    /// The role is read from each token and never stored. It counts only in tokens from the
    /// application's own realm, so a tenant's realm cannot grant it.
    #[doc(alias = "superuser")]
    pub fn global_admin(mut self, realm_role: &str) -> Self {
        self.global_admin = Some(Arc::new(
            Requirement::any_role([realm_role]).from_source(Source::Realm),
        ));
        self
    }

    /// Caches up to 50,000 answers for this long, which is an hour at most.
    ///
    /// A change made through the same backend value, or a clone of it, takes effect at once. A
    /// change made elsewhere, such as on another replica, takes effect within this time. An answer
    /// is never reused after its token has expired, or after a revocation that affects the token.
    pub fn cache_lifetime(mut self, lifetime: Duration) -> Self {
        let lifetime = lifetime.min(Duration::from_secs(3600));
        self.answers = Some(Arc::new(Answers::lasting(lifetime)));
        self
    }

    /// Returns whether the user has the permission on the resource.
    ///
    /// # Errors
    ///
    /// Fails with 503 if the backend could not answer. With [`Uma`](crate::Uma), it fails with 401
    /// if Keycloak no longer accepts the user's token.
    pub async fn allows(
        &self,
        user: &Principal,
        permission: &str,
        resource: &Resource,
    ) -> Result<bool> {
        Ok(self.decide(user, permission, resource).await? == Decision::Allowed)
    }

    /// Returns the decision about a resource's kind and id, if it takes no call to the authorizer.
    pub(crate) fn decide_now(
        &self,
        user: &Principal,
        permission: &str,
        resource @ (_, id): (&str, &str),
    ) -> Option<Decision> {
        let is_admin = |role: &Arc<Requirement>| *user.origin() == Origin::Own && user.meets(role);
        if self.global_admin.as_ref().is_some_and(is_admin) {
            return Some(Decision::Allowed);
        }
        if !is_storable(id) {
            return Some(Decision::Denied(None));
        }
        let answers = self.answers.as_ref()?;
        let question = Question::new(self.authorizer.generation(), user, permission, resource);
        answers.get(question, user)
    }

    async fn decide(
        &self,
        user: &Principal,
        permission: &str,
        resource: &Resource,
    ) -> Result<Decision> {
        let name = (resource.kind(), resource.id());
        if let Some(decision) = self.decide_now(user, permission, name) {
            return Ok(decision);
        }
        let Some(answers) = &self.answers else {
            return self.authorizer.decide(user, permission, resource).await;
        };
        // Both are taken first, so that a write or a revocation during the call spoils its answer.
        let question = Question::new(self.authorizer.generation(), user, permission, name);
        let asked = user.stamp();
        let answer = self.authorizer.decide(user, permission, resource).await?;
        answers.insert(question, answer, asked);
        Ok(answer)
    }

    /// Returns `Ok` if the user has the permission on the resource.
    ///
    /// # Errors
    ///
    /// Fails with the same 403 as a [`PermissionLayer`](crate::PermissionLayer) if the user lacks
    /// the permission, and otherwise as [`allows`](Self::allows) does.
    pub async fn require(
        &self,
        user: &Principal,
        permission: &str,
        resource: &Resource,
    ) -> Result<()> {
        let Decision::Denied(reason) = self.decide(user, permission, resource).await? else {
            return Ok(());
        };
        let reason = reason.map_or_else(String::new, |reason| format!(": {reason}"));
        Err(Refusal::new(Cause::PermissionDenied)
            .with_message(format!("Requires permission: {permission}"))
            .with_detail(format!(
                "no `{permission}` on the {} {}{reason}",
                resource.kind(),
                Excerpt(resource.id())
            ))
            .with_principal(user))
    }
}

/// Ids come from URLs. One that a backend cannot store cannot name an existing resource.
fn is_storable(id: &str) -> bool {
    (1..=MAX_RESOURCE_ID_BYTES).contains(&id.len()) && !id.contains('\0')
}

pub(crate) fn check_storable(resource: &Resource) -> Result<()> {
    let message = "A resource's id must have 1 to 1,024 bytes, and no NUL";
    is_storable(resource.id())
        .then_some(())
        .ok_or_else(|| Refusal::new(Cause::BadRequest).with_message(message))
}

impl fmt::Debug for Permissions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permissions")
            .field("global_admin", &self.global_admin)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use tower_keycloak_testkit::Token;

    use super::*;

    struct Yes;

    #[async_trait::async_trait]
    impl Authorizer for Yes {
        async fn allows(&self, _: &Principal, _: &str, _: &Resource) -> Result<bool> {
            Ok(true)
        }
    }

    #[tokio::test]
    async fn ids_and_cached_answers_are_bounded() {
        let permissions = Permissions::new(Yes).cache_lifetime(Duration::from_secs(600));
        let user = Token::user("alice").principal();
        let may = async |id: String| {
            permissions
                .allows(&user, "read", &Resource::new("file", id))
                .await
                .unwrap()
        };
        assert!(may("x".repeat(1024)).await && !may("x".repeat(1025)).await);

        for number in 0..60_000 {
            assert!(may(number.to_string()).await);
        }
        // Each shard rounds its part of the capacity up, and they do not fill evenly.
        let kept = permissions.answers.unwrap().len();
        assert!((45_000..50_500).contains(&kept), "{kept}");
    }
}
